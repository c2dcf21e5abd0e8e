"""A sweep's results: one row per combination and seed, and their summary over the seeds."""

import csv
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fieldmesh.project.outputs import replacing
from fieldmesh.runs.export import as_text
from fieldmesh_hil.sweep.grid import spelt

_SUMMED_UP = ("error", "settle_rounds", "airtime_s")
# What a user of each task judges it by, with the title of its plot.
HEADLINES = {
    "distortion_predicted": "Distortion per block that the fusion node predicts",
    "distortion_observed": "Distortion per block against the true values",
    "objective": "Signal power that the precoders deliver",
    "sum_rate": "Sum of the users' rates, in bit/s/Hz",
    "sinr_db_mean": "Mean SINR of the users that get a signal, in dB",
    "sir_db": "SIR of the separated sources, in dB",
    "sinr_db": "SINR of the separated sources, in dB",
}


@dataclass(frozen=True)
class Row:
    values: dict[str, Any]  # of the keys varied
    seed: int
    status: str  # ok, refused or failed
    figures: dict[str, float | None] = field(default_factory=dict)
    reason: str = ""


def measures(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row.figures))


def by_case(rows: Iterable[Row]) -> list[list[Row]]:
    """The rows that differ only in their seed."""
    cases: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        cases.setdefault(tuple(map(spelt, row.values.values())), []).append(row)
    return list(cases.values())


def spread(rows: Iterable[Row], measure: str) -> tuple[float, float, float] | None:
    """The least, the median and the greatest, over the rows that have this measure."""
    given = (row.figures.get(measure) for row in rows)
    values = [value for value in given if value is not None and math.isfinite(value)]
    return (min(values), statistics.median(values), max(values)) if values else None


def summary(rows: Sequence[Row]) -> list[list[str]]:
    """A heading, then one line for each combination, with medians."""
    names = [*_SUMMED_UP, *(name for name in HEADLINES if spread(rows, name))]
    lines = [[*rows[0].values, "seeds run", "epochs converged", *names]]
    for case in by_case(rows):
        ran = [row for row in case if row.status == "ok"]
        settled, epochs = (
            sum(row.figures[name] or 0 for row in ran) for name in ("settled_epochs", "epochs")
        )
        medians = [found and found[1] for found in (spread(ran, name) for name in names)]
        lines.append(
            [
                *map(spelt, case[0].values.values()),
                str(len(ran)) if ran else case[0].status,
                f"{settled} of {epochs}" if ran else "",
                *("" if m is None else f"{m:.3g}" if abs(m) < 100 else f"{m:.0f}" for m in medians),
            ]
        )
    return lines


def troubles(rows: Iterable[Row]) -> list[tuple[str, str, str]]:
    """The combination, status and reason of the points that did not run, without repeats."""
    return list(dict.fromkeys((named(r.values), r.status, r.reason) for r in rows if r.status != "ok"))


def named(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {spelt(value)}" for key, value in values.items())


def write(rows: Sequence[Row], path: Path) -> None:
    names = measures(rows)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*rows[0].values, "seed", "status", *names, "reason"])
        for row in rows:
            values = [as_text(v) if isinstance(v, str) else spelt(v) for v in row.values.values()]
            reason = as_text(" ".join(row.reason.split()))
            writer.writerow([*values, row.seed, row.status, *map(row.figures.get, names), reason])
