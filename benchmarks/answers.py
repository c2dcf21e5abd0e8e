"""How soon the Intel Lab's 52 motes have an answer, and what emulating them costs.

python -m benchmarks.answers [ROWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.support import fits, sites
from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent, data_path
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines

LAB = data_path("data/intel-lab")
FIRST, WIDTH, WITHIN_C = 864, 2.0, 0.01
LEARNED = {"basis": "learned", "rank": 4, "learn_rows": FIRST}
NEAR, MEASURED = {"range_m": 15, "loss": 0.3}, {"links": str(LAB / "links.csv")}
CASES = [  # with the bound on answer_s
    ("auto, 15 m, 30% loss", NEAR, LEARNED | {"method": "auto"}, 1.5),
    ("auto, measured links", MEASURED, LEARNED | {"method": "auto"}, 3),
    ("sums, 15 m, 30% loss, plane", NEAR, {"basis": "plane", "method": "sums", "standby": False}, 15),
]
# What the first release made of a project that names no method: sums, for so many rounds in every epoch.
FULL_ROUNDS = LEARNED | {"method": "sums", "standby": False, "rounds": 636}


def emulated(folder, network, task, rows, period_s=None, **options):
    """The run, and the processor seconds for each of its epochs."""
    settings = {
        "network": {"nodes": str(LAB / "nodes.csv"), "exclude": [5, 15]} | network,
        "sensor": {"replay": str(LAB / "temperature.csv"), "period_s": period_s},
        "task": {"kind": "field", "cost": "huber", "width": WIDTH} | task,
    }
    sites.write_settings(folder, settings)
    project, path = load_project(folder), Path(tempfile.mkdtemp(dir=folder), "lab.run")
    design, began = make_design(project), time.process_time()
    engines.emulate(project, design, path, first=FIRST, epochs=rows, **options)
    return Run(path), (time.process_time() - began) / rows


def worst_miss(run):
    """From an independent fit to the design's basis; infinite if a result is marked or missing."""
    basis = run.design.blueprint.arrays["basis"]
    misses = [
        np.where(
            epoch.settled, epoch.values[:, 0] - fits.huber_fit(basis, epoch.readings[:, 0], WIDTH), np.inf
        )
        for epoch in run.epochs()
    ]
    return np.abs(misses).max()


def main(bounds, folder, rows=96):
    title = f"{rows} consecutive rows"
    print(f"{title:32}{'answer_s':>9}{'round, ms':>10}{'rounds':>8}{'ceiling':>8}{'miss, C':>9}")
    seconds = []
    for title, network, task, most_s in CASES:
        run, each_s = emulated(folder, network, task, rows)
        timing, miss = run.design.timing, worst_miss(run)
        rounds = np.mean([epoch.settled_round.max() for epoch in run.epochs()])
        pace = f"{timing.round_us / 1e3:10.0f}{rounds:8.1f}{timing.rounds:8}"
        print(f"{title:32}{run.answer_s:9.2f}{pace}{miss:9.0e}")
        bounds.at_most(f"{title}: answer_s", run.answer_s, most_s)
        bounds.at_most(f"{title}: the miss", miss, WITHIN_C)
        seconds.append(each_s)

    print(f"\n{'Processor ms for an epoch':32}{'auto':>9}{'636 rounds':>12}{'share':>8}")
    for period_s in (None, 300):
        quick_s = emulated(folder, *CASES[0][1:3], rows, period_s)[1] if period_s else seconds[0]
        full_s = emulated(folder, NEAR, FULL_ROUNDS, max(2, rows // 24), period_s)[1]
        title = f"period_s = {period_s}" if period_s else "no period"
        print(f"{title:32}{1e3 * quick_s:9.0f}{1e3 * full_s:12.0f}{quick_s / full_s:8.3f}")
        bounds.at_most(f"{title}: the time of auto, over that of 636 rounds,", quick_s / full_s, 0.1)

    run = emulated(folder, *CASES[0][1:3], rows, 300, collect_at=0)[0]
    delivered = run.summary.settled / (rows * len(run.design.network))
    print(f"\nCollected at mote 1 every 300 s: {delivered:.2%} of results are settled and delivered.")
    bounds.at_least("the share delivered", delivered, 0.99)


if __name__ == "__main__":
    if not LAB.exists():
        sys.exit(absent(LAB))
    with tempfile.TemporaryDirectory() as root, Bounds() as bounds:
        main(bounds, Path(root), *map(int, sys.argv[1:]))
