"""A sweep's page: each measure against the first key varied, with its spread over the seeds."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fieldmesh.contract.parts import Part, label
from fieldmesh.report.findings import Finding
from fieldmesh.report.page import Page
from fieldmesh_hil.sweep import table
from fieldmesh_hil.sweep.grid import spelt
from fieldmesh_hil.sweep.table import Row

_ALWAYS = table.HEADLINES | {
    "error": "Relative error against the central answer",
    "settled_epochs": "Epochs that converged",
    "settle_rounds": "Rounds needed to settle",
    "airtime_s": "Airtime per node and reading, in seconds",
}
_WHERE_THEY_DIFFER = {
    "deviation": "Largest distance of a settled estimate",
    "rounds": "Rounds that the design gives an epoch",
    "delivery": "Share of frames delivered",
    "wrong": "Settled estimates beyond the tolerance",
    "alarms_nodes": "Nodes that raised an alarm",
    "distortion_designed": "Distortion per block with nothing missing",
    "set_aside_nodes": "Nodes whose readings were set aside",
    "sinr_db_min": "Lowest SINR of a user that gets a signal, in dB",
    "rate_min": "Lowest rate of a user, in bit/s/Hz",
    "unserved_count": "Users whom no transmitter serves",
    "gap": "Share of the optimum that may be missing",
}
# Others say the same.
_NOT_DRAWN = (
    "error_all",
    "settled",
    "unsettled",
    "tolerance",
    "epochs",
    "rate_mean",
    "upper_bound",
    "distortion_blocks",
    "distortion_standard_error",
    "distortion_agrees",
)
_MAY_SPAN_DECADES = ("error", "deviation", "distortion", "objective")
_MOST_LINES = 24
_MOST_LISTED = 1000


def write(rows: Sequence[Row], engine: str, path: Path) -> None:
    keys, seeds = list(rows[0].values), len({row.seed for row in rows})
    counts = Counter(row.status for row in rows)
    findings = [Finding(f"{counts['ok']:,} of {len(rows):,} points ran.", counts["ok"] == len(rows))]
    if wrong := sum(bool(row.figures.get("wrong")) for row in rows):
        findings.append(Finding(f"In {wrong:,} of them, some settled estimate missed the tolerance.", False))
    heading, *lines = table.summary(rows)
    parts = [_charts(rows)] if counts["ok"] else []
    parts.append(_listing("Medians over the seeds", heading, lines))
    if troubles := table.troubles(rows):
        parts.append(_listing("Points that did not run", ["Values", "Status", "Reason"], troubles))
    title = f"Sweep over {', '.join(keys) or 'seeds'}"
    subtitle = f"Emulated with the engine {engine}. Seeds for each combination: {seeds}."
    Page(title, subtitle, findings, parts=parts).write(path)


def _listing(title: str, heading: list[str], lines: Sequence[Sequence[str]]) -> Part:
    text = f"The first {_MOST_LISTED:,} are listed; the CSV has all." if len(lines) > _MOST_LISTED else ""
    return Part(title, text, table=[heading, *map(list, lines[:_MOST_LISTED])])


def _charts(rows: Sequence[Row]) -> Part:
    part = Part(
        "Results", "Each point is the median over the seeds. Its bar runs from the least to the greatest."
    )
    if not rows[0].values:
        rows = [Row({"seed": row.seed}, row.seed, row.status, row.figures) for row in rows]
        part.text = "Each point is one seed."
    across, *others = rows[0].values
    lines: dict[str, list[list[Row]]] = {}
    for case in table.by_case(rows):
        lines.setdefault(table.named({key: case[0].values[key] for key in others}), []).append(case)
    lines = {name: cases for name, cases in lines.items() if any(r.figures for case in cases for r in case)}
    if len(lines) > _MOST_LINES:
        part.text += f" The first {_MOST_LINES} of {len(lines):,} lines are drawn; the CSV has all."
        lines = dict(list(lines.items())[:_MOST_LINES])
    for measure in dict.fromkeys([*_ALWAYS, *table.measures(rows)]):
        found = table.spread(rows, measure)
        if found and (measure in _ALWAYS or (found[0] < found[2] and measure not in _NOT_DRAWN)):
            logarithmic = measure.startswith(_MAY_SPAN_DECADES) and 0 < 20 * found[0] < found[2]
            part.figures.append(_chart(lines, across, measure, logarithmic))
    return part


def _chart(lines: dict[str, list[list[Row]]], across: str, measure: str, logarithmic: bool) -> dict[str, Any]:
    given = [case[0].values[across] for case in next(iter(lines.values()))]
    numeric = all(type(value) in (int, float) for value in given)
    x = given if numeric else [label(spelt(value)) for value in given]
    order = sorted(range(len(x)), key=x.__getitem__) if numeric else range(len(x))
    traces = []
    for name, cases in lines.items():
        spreads = [table.spread(cases[at], measure) for at in order]
        below, above = ([s and abs(s[end] - s[1]) for s in spreads] for end in (0, 2))
        traces.append(
            {
                "name": label(name),
                "x": [x[at] for at in order],
                "y": [s and s[1] for s in spreads],
                "error_y": {"array": above, "arrayminus": below, "thickness": 1.2, "width": 4},
                "mode": "lines+markers" if numeric else "markers",
            }
        )
    layout = {
        "title": {"text": label((_ALWAYS | _WHERE_THEY_DIFFER).get(measure, measure))},
        "xaxis": {"title": {"text": label(across)}, "type": "linear" if numeric else "category"},
        "yaxis": {"title": {"text": label(measure)}}
        | ({"type": "log"} if logarithmic else {"rangemode": "tozero"}),
        "modebar": {"orientation": "v"},  # across the top it would cover the title
        "showlegend": any(lines),
        "scattermode": "overlay" if numeric else "group",
    }
    return {"data": traces, "layout": layout}
