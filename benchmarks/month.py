"""How long a generated month of 52 nodes, at one reading in five minutes, takes to open.

One emulated day of the Huber field is repeated thirty times. Times are processor seconds of a new process,
imports included. They are bounded against the time that Python takes just to fetch the run's rows.
"""

import resource
import sqlite3
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.support.bounds import Bounds
from benchmarks.support.networks import site
from fieldmesh.runs import Run, RunWriter
from fieldmesh_hil.emulator.engines import emulate

NODES, PERIOD_S, DAY, DAYS = 52, 300, 288, 30
TASK = 'basis = "plane"\nmethod = "gather"\ncost = "huber"\nwidth = 1.0\nalarm = 6.0'
PAGE = """
import sys
from fieldmesh.live.gateway import Gateway
from fieldmesh.live.sources import Cable
from fieldmesh.live.view import View
from fieldmesh.project import load_project
project = load_project(sys.argv[1])
with Gateway(project, Cable(project, None, []), lambda text: None) as gateway:
    gateway.step()
    page = View().page(gateway.snapshot, "month")
    assert page.explorer["epochs"][-1] - page.explorer["epochs"][0] > 8000 and page.html()
"""


def write_month(folder: Path) -> Path:
    project, design = site(folder, NODES, TASK, 0.3, DAY, f"period_s = {PERIOD_S}")
    emulate(project, design, folder / "day.run", engine="model")
    path = folder / "runs" / f"00001-{design.id}.run"
    with Run(folder / "day.run") as day, RunWriter(path, design, day.task, {"source": "boards"}) as writer:
        for epoch in range(DAY * DAYS):
            writer.add_rows((epoch, *row[1:]) for row in day.rows(epoch % DAY))
            writer.open_epoch(epoch, datetime.fromtimestamp(1.7e9 + epoch * PERIOD_S, UTC).isoformat())
    return path


def processor_s(*words: object) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *map(str, words)], check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def measure(folder: Path, path: Path) -> None:
    started = time.process_time()
    rows = sum(1 for _ in sqlite3.connect(path).execute("SELECT * FROM records"))
    fetch_s = time.process_time() - started
    print(f"{rows:,} records, {path.stat().st_size / 1e6:.0f} MB; fetching them takes {fetch_s:.1f} s")
    report = ("-m", "fieldmesh_cli", "report", path, "--out", folder / "month.html")
    with Bounds() as bounds:
        for name, words, most in (("the live page", ("-c", PAGE, folder), 4), ("report", report, 10)):
            taken_s = processor_s(*words)
            print(f"{name}: {taken_s:.1f} s")
            bounds.at_most(f"{name}, over the time to fetch the rows", taken_s / fetch_s, most)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), write_month(Path(scratch)))
