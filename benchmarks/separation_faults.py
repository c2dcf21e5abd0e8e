"""Separation under data faults, judged by the truth: python -m benchmarks.separation_faults [SEEDS]

Each case goes through `design` and the engine `model`. It is wrong if the report calls it verified while
an output's SIR is below 15 dB, and marked without cause if it does not while all are above 20 dB.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.support.bounds import Bounds
from benchmarks.support.separation_faults import FAULTS, Case, case
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh.tasks.separation.quality import recovered_from
from fieldmesh_hil.emulator import engines

METHODS = {
    "clip": {},
    "scheme1": {},
    "scheme2": {"blocks": 60},
    "algorithm9": {"batch": 50, "samples": 15_000},
    "algorithm11": {"blocks": 200},
}
PROJECT = 'network = { nodes = "nodes.csv" }\ntask = { kind = "separation", mixtures = "mixtures.csv" }\n'
VERDICTS = ("right", "marked", "marked without cause", "wrong")


def verdict(folder: Path, made: Case, method: str) -> str:
    (folder / "fieldmesh.toml").write_text(PROJECT)
    (folder / "nodes.csv").write_text("id\n" + "".join(f"{k}\n" for k in range(len(made.mixtures))))
    np.savetxt(folder / "mixtures.csv", made.mixtures.T, "%.12g", ",")
    keys = {"method": method, "sources": made.asked, **METHODS[method]}
    project = load_project(folder, {f"task.{key}": value for key, value in keys.items()})
    engines.emulate(project, make_design(project), folder / "run", engine="model", overwrite=True)
    with Run(folder / "run") as run:
        found = recovered_from(run)
        sir_db = made.sir_db(found.weights) if found else -np.inf
        if run.task.figures(run)["verified"]:
            return "right" if sir_db >= 15 else "wrong"
    return "marked without cause" if sir_db > 20 else "marked"


def main(folder: Path, seeds: int, bounds: Bounds) -> None:
    print(f"{'5 nodes, 2 sources':20}" + "".join(f"{name:>22}" for name in VERDICTS))
    for number, method in enumerate(METHODS):
        counts = Counter[str]()
        for fault in FAULTS:
            for seed in range(number * seeds, (number + 1) * seeds):
                found = verdict(folder, case(fault, 1000 + seed, 5, 2, 2500, flat=method == "clip"), method)
                counts[found] += 1
                if found == "wrong":
                    print(f"  wrong: {method}, {fault}, seed {1000 + seed}")
        print(f"{method:20}" + "".join(f"{counts[name]:22}" for name in VERDICTS))
        bounds.at_most(f"the wrong results of {method}", counts["wrong"], 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Bounds() as bounds:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 2, bounds)
