"""How long a generated month of 52 nodes, at one reading in five minutes, takes to open.

One emulated day of the Huber field is repeated thirty times, with every health record, and stored by the
gateway's own code in runs that roll over. Times are processor seconds of a new process, imports included, and
the least of three. They are bounded against the time that Python takes just to fetch the rows.
"""

import os
import resource
import sqlite3
import struct
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.support.bounds import Bounds
from benchmarks.support.networks import site
from fieldmesh.live.archive import Archive
from fieldmesh.live.notices import Notices
from fieldmesh.runs import Run
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_node import record

NODES, PERIOD_S, DAY, DAYS = 52, 300, 288, 30
ROLL_BYTES = 50_000_000  # a month that does not begin with a run of the usual size lies in two
TASK = 'basis = "plane"\nmethod = "gather"\ncost = "huber"\nwidth = 1.0\nalarm = 6.0'
FETCH = """
import pathlib, sqlite3, sys
for path in pathlib.Path(sys.argv[1]).glob("*.run"):
    for row in sqlite3.connect(path).execute("SELECT * FROM records"):
        pass
"""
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


def write_month(folder: Path) -> None:
    project, design = site(folder, NODES, TASK, 0.3, DAY, f"period_s = {PERIOD_S}")
    emulate(project, design, folder / "day.run", engine="model")
    with Run(folder / "day.run") as day:
        notices = Notices(lambda text: None)
        archive = Archive(folder / "runs", project, design, day.task, None, "boards", ROLL_BYTES, notices)
        for epoch in range(DAY * DAYS):
            time = datetime.fromtimestamp(1.7e9 + epoch * PERIOD_S, UTC).isoformat()
            for _, kind, node, first, status, plan, round, data in day.rows(epoch % DAY):
                header = struct.pack(record.HEADER, kind, status, node, epoch, plan, round, first)
                archive.add(header + data, time)
            if epoch % 24 == 0:
                archive.commit()
        archive.close()


def processor_s(folder: Path, *words: object) -> float:
    """With Python's cache of bytecode, as after `pip install`, even where the environment turns that off."""
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *map(str, words)], check=True, stdout=subprocess.DEVNULL, env=cached)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def measure(folder: Path) -> None:
    paths = list((folder / "runs").glob("*.run"))
    rows = sum(sqlite3.connect(path).execute("SELECT count(*) FROM records").fetchone()[0] for path in paths)
    print(f"{rows:,} records, {sum(path.stat().st_size for path in paths) / 1e6:.0f} MB in {len(paths)} runs")
    steps = {
        "fetching the rows": ("-c", FETCH, folder / "runs"),
        "the live page": ("-c", PAGE, folder),
        "report": ("-m", "fieldmesh_cli", "report", folder / "runs", "--out", folder / "month.html"),
    }
    trials = [[processor_s(folder, *words) for words in steps.values()] for _ in range(4)]
    fetch_s, page_s, report_s = least = list(map(min, *trials[1:]))  # the first fills the cache
    for name, taken_s in zip(steps, least, strict=True):
        print(f"{name}: {taken_s:.1f} s, {taken_s / fetch_s:.1f} times the first")
    with Bounds() as bounds:
        bounds.at_most("the live page, over the time to fetch the rows", page_s / fetch_s, 1.8)
        bounds.at_most("report, over the time to fetch the rows", report_s / fetch_s, 3.2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_month(Path(scratch))
        measure(Path(scratch))
