"""The report's charts of the distance from the central answer."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract.parts import Part
from fieldmesh.report.timeline import Timeline
from fieldmesh.runs import Run

_CEILING = 1e12  # a runaway is drawn here, so that it neither vanishes nor flattens the rest
_MOST_MARKED_EVENTS = 40


def convergence(run: Run, timeline: Timeline) -> Part:
    part = Part(
        "Error against the central answer",
        "The central answer is what one computer would get from all the readings. Each point is the "
        "largest distance of any node from it.",
    )
    tolerance = run.design.blueprint.tolerance
    by_round = _by_round(run)
    if by_round:
        part.figures.append(_chart("By round", "round", by_round, tolerance))
    elif run.about.get("source") == "boards":
        part.text += " Boards log each epoch's result and not its rounds, so there is no chart by round."
    misses = np.array(timeline.misses).reshape(-1, 2)
    if np.isnan(misses).all():
        part.text = "The central answer is unknown for every epoch of this run, so there is nothing to draw."
        return part
    if run.score_stride > 1:
        part.text += f" By epoch, one in {run.score_stride} was compared."
    elif timeline.stride > 1:
        part.text += f" By epoch, each point is the worst of {timeline.stride} epochs."
    part.figures.append(_by_epoch(run, timeline, misses))
    return part


def _drawable(misses: Floats | list[float], tolerance: float) -> Floats:
    """A logarithmic axis has no place for zero or infinity."""
    return np.clip(misses, tolerance * 1e-6, _CEILING)


def _by_round(run: Run) -> list[dict[str, Any]]:
    lines, tolerance = [], run.design.blueprint.tolerance
    for number, steps in run.traces().items():
        central = run.score(run.epoch(number)).central
        # A node that has not begun, or is dead, has no value and no distance.
        gaps = (values[:, : central.shape[1]] - central for _, values in steps)
        misses = [np.fmax.reduce(np.abs(run.task.judged(run.design, number, gap)), axis=None) for gap in gaps]
        if not np.isnan(misses).all():
            name = f"epoch {number}" + (", cold start" if number == run.numbers[0] else "")
            rounds = [done for done, _ in steps]
            lines.append({"x": rounds, "y": _drawable(misses, tolerance), "name": name, "mode": "lines"})
    return lines


def _by_epoch(run: Run, timeline: Timeline, misses: Floats) -> dict[str, Any]:
    tolerance = run.design.blueprint.tolerance
    epochs = [moment.number for moment in timeline.moments]
    styles = (("settled", "#2563eb", "circle"), ("unsettled", "#d97706", "diamond-open"))
    points = [
        {
            "x": epochs,
            "y": _drawable(column, tolerance),
            "name": name,
            "mode": "markers",
            "marker": {"color": colour, "symbol": symbol, "size": 7 if len(epochs) < 200 else 4},
        }
        for column, (name, colour, symbol) in zip(misses.T, styles, strict=True)
        if not np.isnan(column).all()
    ]
    chart = _chart("By epoch", "epoch", points, tolerance)
    chart["layout"]["xaxis"] |= {"tickformat": "d"} | ({"dtick": 1} if epochs[-1] - epochs[0] < 8 else {})
    eventful = sorted({event.epoch for event in run.events()})
    if len(eventful) <= _MOST_MARKED_EVENTS:
        line = {"color": "#94a3b8", "width": 1, "dash": "dot"}
        chart["layout"]["shapes"] = [
            {"type": "line", "x0": epoch, "x1": epoch, "yref": "paper", "y0": 0, "y1": 1, "line": line}
            | {"name": "event", "showlegend": epoch == eventful[0]}
            for epoch in eventful
        ]
    return chart


def _chart(title: str, across: str, traces: list[dict[str, Any]], tolerance: float) -> dict[str, Any]:
    ends = [min(trace["x"][0] for trace in traces), max(trace["x"][-1] for trace in traces)]
    if ends[0] == ends[1]:
        ends = [ends[0] - 0.5, ends[0] + 0.5]
    line = {"color": "#64748b", "dash": "dash", "width": 1}
    limit = {"x": ends, "y": [tolerance] * 2, "name": "tolerance", "mode": "lines", "line": line}
    return {
        "data": [*traces, limit],
        "layout": {
            "title": {"text": title},
            "xaxis": {"title": {"text": across}},
            "yaxis": {"title": {"text": "largest distance"}, "type": "log"},
        },
    }
