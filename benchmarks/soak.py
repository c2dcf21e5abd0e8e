"""Thirty days of virtual time at one reading per five minutes, on five nodes with generated readings."""

import gc
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.support.bounds import Bounds
from benchmarks.support.networks import site
from fieldmesh.contract.lookup import task_for
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_node import record

PER_DAY = 288


def main(bounds: Bounds, days: int = 30) -> None:
    with tempfile.TemporaryDirectory() as folder:
        project, design = site(
            Path(folder), 5, 'basis = "constant"', 0.1, PER_DAY, "period_s = 300", degree=3
        )
        task = task_for(project)
        emulator = Emulator(design, task, task.inputs(project, design))
    means = project.readings.values.mean(axis=1)
    seen = {"results": 0, "marked": 0, "error": 0.0, "start": 0, "lag": 0.0}

    def judge(data: bytes) -> None:
        entry = record.Record(data)
        if entry.kind == record.RESULT:
            seen["results"] += 1
            seen["marked"] += entry.status != record.SETTLED
            seen["error"] = np.maximum(seen["error"], abs(entry.values[0] - means[entry.epoch % PER_DAY]))

    def time_epoch(epoch: int) -> None:
        # The network keeps the time of its fastest crystal, so that is what it must not drift from.
        seen["start"] = seen["start"] or emulator.now
        fastest = max(station.rate for station in emulator.stations)
        seen["lag"] = (emulator.now - seen["start"]) * fastest / 1e6 - 300 * epoch

    emulator.on_record, emulator.on_epoch = judge, time_epoch
    print(f"{'day':>4}{'results':>9}{'marked':>8}{'worst error':>13}{'clock off, s':>14}{'live blocks':>13}")
    blocks = []
    for day in np.unique(np.linspace(1, days, 5).round().astype(int)).tolist():
        seen["error"] = 0.0
        emulator.run_through(day * PER_DAY - 1)
        gc.collect()
        row = f"{day:4}{seen['results']:9}{seen['marked']:8}{seen['error']:13.1e}{seen['lag']:14.4f}"
        blocks.append(sys.getallocatedblocks())
        print(f"{row}{blocks[-1]:13}", flush=True)
        bounds.at_most(f"the worst error up to day {day}", seen["error"], 3e-5)
        bounds.at_most(f"the clock's offset on day {day}, in seconds,", abs(seen["lag"]), 0.002)
    bounds.at_least("the number of results", seen["results"], 5 * PER_DAY * days)
    bounds.at_most("the number marked", seen["marked"], 0)
    bounds.at_most("the growth in memory blocks", blocks[-1] - blocks[0], 200)


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds, *map(int, sys.argv[1:]))
