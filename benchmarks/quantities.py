"""What two quantities cost beside one, in virtual time: `python -m benchmarks.quantities [NODES...]`.

The firmware engine runs generated readings on a grid that loses 30% of frames, with light sleep. The cost of
one is the mean over the two quantities, each run alone.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.support import sites
from benchmarks.support.bounds import Bounds
from fieldmesh.report.figures import run_figures

GRIDS = {12: (4, 3), 54: (9, 6)}
TASKS = {
    "field, auto": {"method": "auto", "basis": "auto", "alarm": "auto", "cost": "huber"},
    "field, sums": {"method": "sums"},
    "average": {"kind": "average"},
}
FIGURES = {"answer_s": 1.7, "awake_s": 1.7, "airtime_s": 2.0}  # with the bound on each ratio
EPOCHS = 3


def costs(folder, grid, task):
    """By figure: of one quantity, and of two."""
    places = sites.grid(*grid)
    readings = {
        "temperature": sites.field_readings(places, 40),
        "humidity": 3 * sites.field_readings(places, 40, level=16, seed=1),
    }
    sites.write_quantities(
        folder, places, readings, task=task, network={"loss": 0.3}, sensor={"period_s": 300}
    )
    found = []
    for quantity in (*readings, list(readings)):
        with sites.emulate(
            folder, {"sensor.quantity": quantity, "power.sleep": "light"}, epochs=EPOCHS
        ) as run:
            found.append(run_figures(run))
        assert (found[-1]["settled_epochs"], found[-1]["wrong"]) == (EPOCHS, 0), found[-1]
    *alone, both = found
    return {name: (np.mean([each[name] for each in alone]), both[name]) for name in FIGURES}


def main(bounds):
    print(f"{'One, two, ratio':24}" + "".join(f"{name:^22}" for name in FIGURES))
    for nodes in map(int, sys.argv[1:] or GRIDS):
        for title, task in TASKS.items():
            with tempfile.TemporaryDirectory() as folder:
                found = costs(Path(folder), GRIDS[nodes], task)
            cells = (f"{one:8.3f}{two:8.3f}{two / one:6.2f}" for one, two in found.values())
            print(f"{f'{nodes} nodes, {title}':24}" + "".join(cells), flush=True)
            for name, (one, two) in found.items():
                bounds.at_most(
                    f"{name} of two over one, for {nodes} nodes and {title},", two / one, FIGURES[name]
                )


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds)
