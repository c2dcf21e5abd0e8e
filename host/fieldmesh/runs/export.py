"""Writes a run as a tidy CSV: epoch, time, node, quantity, value."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Epoch
from fieldmesh.project.outputs import replacing
from fieldmesh.runs.reader import Run

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


def as_text(cell: str) -> str:
    """Stops a spreadsheet from running a name such as =A1 as a formula."""
    risky = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if risky else cell


def export_csv(runs: Run | Sequence[Run], path: Path, everything: bool = False) -> int:
    """Returns the number of rows. `everything` adds alarms, central answers and who was left out."""
    count = 0
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["epoch", "time", "node", "quantity", "value"])
        for run in [runs] if isinstance(runs, Run) else runs:
            for row in _rows(run, everything):
                writer.writerow(row)
                count += 1
    return count


def value_text(design: Design, value: float) -> str:
    """The shortest text that keeps a value: in single precision, unless the task refines it."""
    return str(np.float64(value) if design.blueprint.unnamed else np.float32(value))


def _centrals(run: Run, epoch: Epoch) -> dict[str, Floats]:
    scores = {f"central:{quantity}": part.score_within(epoch) for quantity, part in run.parts.items()}
    return {title: each.central[:, 0] for title, each in (scores or {"central": run.score(epoch)}).items()}


def _rows(run: Run, everything: bool) -> Iterator[tuple[int, str, str, str, str]]:
    design, task = run.design, run.task
    names = [as_text(name) for name in design.network.ids]
    for epoch in run.epochs():
        time = as_text(epoch.time)
        centrals = _centrals(run, epoch) if everything else {}
        sets = epoch.settled_sets() if everything else []
        left_out, logged = set().union(*sets), run.logged(epoch.number)
        for node, name in enumerate(names):
            rows = list(task.quantities(design, epoch, node))
            if epoch.volts is not None and np.isfinite(epoch.volts[node]):
                rows.append(("battery", epoch.volts[node]))
            if everything:
                rows += task.extra_quantities(design, epoch, node)
                rows += [
                    (title, values[node]) for title, values in centrals.items() if np.isfinite(values[node])
                ]
                rows += [("left_out", 1)] if node in left_out else []
                if len(sets) > 1 and epoch.status[node] == 0:
                    rows += [(f"without:{design.network.ids[other]}", 1) for other in epoch.left_out(node)]
            for quantity, value in rows:
                yield epoch.number, time, name, as_text(quantity), value_text(design, value)
            for quantity, value in logged.get(node, {}).items():
                yield epoch.number, time, name, f"app {quantity}", str(np.float32(value))
