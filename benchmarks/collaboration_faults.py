"""The collaboration task on generated readings that leave its model, judged against the generated truth."""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.support.bounds import Bounds
from fieldmesh.arrays import Floats
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration.accuracy import FusedResults, fused_results_of
from fieldmesh.tasks.collaboration.model import DEVIATION, ESTIMATE
from fieldmesh.tasks.starters import write_csv, write_readings
from fieldmesh_hil.emulator.engines import emulate

HISTORY, EPOCHS, ONSET = 120, 24, 126
WRONG_DEVIATIONS = 5
ON_ALL = ("step", "drift", "all spike", "all stuck", "all copy")
ON_SOME = ("spike", "offset", "sensor drift", "unit", "stuck", "copy", "two offsets", "most offsets")
IN_HISTORY = ("twins", "near twins", "past spike", "past offset")
FAULTS = ("none", *ON_ALL, *ON_SOME, *IN_HISTORY)


def generated(fault: str, seed: int, nodes: int, size: float) -> tuple[Floats, Floats]:
    """Readings and truth. `size` is the fault's, in deviations of a typical sensor's noise."""
    rng, rows = np.random.default_rng(seed), HISTORY + EPOCHS
    correlation, change = rng.choice([0, 0.7, 0.95]), rng.normal(0, rng.choice([1, 3, 10]), rows)
    for row in range(1, rows):
        change[row] = correlation * change[row - 1] + np.sqrt(1 - correlation**2) * change[row]
    since = np.maximum(np.arange(rows) - ONSET + 1, 0)
    change += {"step": size * (since > 0), "drift": size * since / 8}.get(fault, 0)
    noise = rng.normal(size=(rows, nodes)) * rng.uniform(0.7, 1.4, nodes)
    if fault == "near twins":
        noise[:, 1] = noise[:, 0] + 0.2 * noise[:, 1]
    gains, offsets = rng.uniform(0.9, 1.1, nodes), rng.normal(0, 0.5, nodes)
    if fault == "twins":
        gains[:], offsets[:], noise[:, 1] = 1, 0, noise[:, 0]
    readings = 20 + offsets - offsets.mean() + np.outer(change, gains / gains.mean()) + noise
    late, one = readings[ONSET:], slice(0, 1)
    match fault:
        case "spike" | "all spike":
            late[0, one if fault == "spike" else slice(None)] += size
        case "offset" | "two offsets" | "most offsets":
            late[:, : {"offset": 1, "two offsets": 2, "most offsets": nodes // 2 + 1}[fault]] += size
        case "sensor drift":
            late[:, 0] += size * since[ONSET:] / 8
        case "unit":
            late[:, 0] = 1.8 * late[:, 0] + 32
        case "stuck" | "all stuck":
            held = one if fault == "stuck" else slice(None)
            late[:, held] = readings[ONSET - 1, held]
        case "copy" | "all copy":
            late[:, one if fault == "copy" else slice(None)] = late[:, -1:]
        case "past spike":
            readings[50, 0] += 10 * size
        case "past offset":
            readings[rng.integers(30, HISTORY) :, 0] += size
    return readings, 20 + change


def results(
    folder: Path, readings: Floats, truth: Floats, engine: str = "model", **task: object
) -> FusedResults:
    """Designs from the history, and runs the epochs after it. The run is `folder / "faults.run"`."""
    ids = [str(number) for number in range(1, readings.shape[1] + 1)]
    write_csv(folder / "nodes.csv", ["id"], [[name] for name in ids])
    write_readings(folder / "log.csv", ids, readings, 60, digits=3)
    write_readings(folder / "truth.csv", ["value"], truth[:, None], 60, digits=4)
    (folder / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\nloss = 0\n[sensor]\nreplay = "log.csv"\n[task]\n'
        f'kind = "collaboration"\ntruth = "truth.csv"\nlearn_rows = {HISTORY}\nrounds = 4\n'
    )
    project = load_project(folder, {f"task.{key}": value for key, value in task.items()})
    emulate(
        project, make_design(project), folder / "faults.run", engine=engine, first=HISTORY, overwrite=True
    )
    with Run(folder / "faults.run") as run:
        return fused_results_of(run)


def misses(found: FusedResults) -> Floats:
    """Each estimate's distance from the truth, in its own deviations."""
    return np.asarray(np.abs(found.values[:, ESTIMATE] - found.truth[:, 0]) / found.values[:, DEVIATION])


def main(bounds: Bounds, runs: int) -> None:
    print(f"{'fault':14}estimates  marked  wrong  rms miss, in deviations")
    total: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as name:
        for number, fault in enumerate(FAULTS):
            settled, count = [], 0
            for run in range(runs * (4 if fault == "none" else 1)):
                nodes, size = (3, 5, 8, 12)[run % 4], (30, 8, 200)[run % 3]
                nodes = max(nodes, 4) if fault == "near twins" else nodes
                found = results(Path(name), *generated(fault, 1000 * number + run, nodes, size))
                settled += misses(found)[found.settled].tolist()
                count += len(found.settled)
            wrong, rms = (
                int((np.array(settled) > WRONG_DEVIATIONS).sum()),
                np.sqrt(np.mean(np.square(settled))),
            )
            print(f"{fault:14}{count:9}{count - len(settled):8}{wrong:7}{rms:10.2f}", flush=True)
            total.update(estimates=count, wrong=wrong)
            if fault == "none":
                bounds.at_most("the share marked with no fault", 1 - len(settled) / count, 0.005)
    print(f"{total['wrong']} of {total['estimates']:,} estimates were wrong but unmarked.")
    bounds.at_most("the share wrong but unmarked", total["wrong"] / total["estimates"], 0.002)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12, help="for each fault")
    with Bounds() as bounds:
        main(bounds, parser.parse_args().runs)
