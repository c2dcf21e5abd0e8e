"""Writes a run as a tidy CSV: epoch, time, node, quantity, value."""

import csv
import re
from pathlib import Path

import numpy as np

from fieldmesh.project.outputs import replacing
from fieldmesh.runs.reader import Run

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


def as_text(cell: str) -> str:
    """Stops a spreadsheet from running a name such as =A1 as a formula."""
    risky = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if risky else cell


def export_csv(run: Run, path: Path, everything: bool = False) -> int:
    """Returns the number of rows. `everything` adds alarms, central answers and who was left out."""
    design, task, count = run.design, run.task, 0
    names = [as_text(name) for name in design.network.ids]
    # Values print as the shortest text that keeps them: in single precision, unless the task refines them.
    precision = np.float64 if design.blueprint.unnamed else np.float32
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["epoch", "time", "node", "quantity", "value"])
        for epoch in run.epochs():
            time = as_text(epoch.time)
            central = run.score(epoch).central[:, 0] if everything else None
            left_out = set(epoch.without[epoch.settled].tolist())
            for node, name in enumerate(names):
                rows = list(task.quantities(design, epoch, node))
                if central is not None:
                    rows += task.extra_quantities(design, epoch, node)
                    rows += [("central", central[node])] if np.isfinite(central[node]) else []
                    rows += [("left_out", 1)] if node in left_out else []
                writer.writerows(
                    (epoch.number, time, name, as_text(quantity), str(precision(value)))
                    for quantity, value in rows
                )
                count += len(rows)
    return count
