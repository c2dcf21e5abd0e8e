"""CPU time and peak memory of reading generated logs of 1 and 10 million readings.

Each log is read in a process of its own. Then come inputs that invite work that grows with the square of
their size, each at two sizes; `--awkward` measures only those.
Needs Linux or macOS, about 400 MB of disk and two minutes.
"""

import argparse
import contextlib
import csv
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.support.bounds import Bounds
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project

NODES = 100
SHAPES = ("wide", "long", "long, day first, decimal commas")
PROJECT = '[sensor]\nreplay = "logs"\n'


def one_log(text: str) -> dict[str, str]:
    return {"logs/a.csv": text}


def rows(count: int, form: str) -> str:
    return "".join(form.format(row) + "\n" for row in range(count))


# The files of a project, for a size of 10,000 or 100,000.
AWKWARD: dict[str, Callable[[int], dict[str, str]]] = {
    "a nearly empty column": lambda n: one_log("time,a,b,event\n" + rows(n, "{},1,2,") + f"{n},1,2,Logged\n"),
    "a column of dashes": lambda n: one_log("time,a,b\n" + rows(n, "{},1,-")),
    "short rows": lambda n: one_log("time,a,b\n0,1,2\n" + rows(n, "1{},1")),
    "comments and empty lines": lambda n: one_log(rows(n, "# {}\n") + "time,a\n0,1\n"),
    "many columns": lambda n: one_log(
        "time"
        + rows(n // 50, ",t{0}:temp,t{0}:rh").replace("\n", "")
        + "\n"
        + rows(3, "{}" + ",1,2" * (n // 50))
    ),
    "many files with one quirk": lambda n: {
        f"logs/{i}.csv": "time,temp,rh\n0,-999,1\n1,2\n" for i in range(n // 200)
    },
    "ids inside file names": lambda n: (
        {f"logs/data_{i}_0.csv": "time,v\n0,1\n" for i in range(n // 200)}
        | {
            "nodes.csv": "id\n" + rows(n // 200, "{}"),
            "fieldmesh.toml": PROJECT + '[network]\nnodes = "nodes.csv"\n',
        }
    ),
    "a cell of digits": lambda n: one_log("time,a\n0,1\n1," + "1" * n + "x\n"),
    "a cell of spaces": lambda n: one_log("time,a\n0,1\n1,1" + " " * n + "x\n"),
    "an id of zeros": lambda n: one_log("time,node,value\n0," + "0" * n + "x,1\n"),
    "empty lines in the project file": lambda n: (
        one_log("time,a\n0,1\n") | {"fieldmesh.toml": "\n" * n + "#\n" + PROJECT}
    ),
}


def write_log(path: Path, shape: str, readings: int) -> None:
    rng = np.random.default_rng(1)
    start = np.datetime64("2024-01-13T00:00:00")
    with path.open("w") as file:
        header = "time," + ",".join(map(str, range(NODES))) if shape == "wide" else "time,node,value"
        file.write((header.replace(",", ";") if shape == SHAPES[2] else header) + "\n")
        for epoch in range(readings // NODES):
            values = [f"{value:.3f}" for value in rng.normal(20, 3, NODES).tolist()]
            values[epoch % NODES] = ""
            if shape == "wide":
                file.write(f"{start + 300 * epoch},{','.join(values)}\n")
                continue
            # Each node reports at a second of its own, so no two rows share a time.
            stamps = (start + 300 * epoch + np.arange(NODES)).astype(str).tolist()
            if shape == SHAPES[2]:
                stamps = [f"{s[8:10]}/{s[5:7]}/{s[:4]} {s[11:]}" for s in stamps]
            text = "".join(f"{stamps[node]},{node},{values[node]}\n" for node in range(NODES))
            file.write(text.replace(",", ";").replace(".", ",") if shape == SHAPES[2] else text)


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(folder: str) -> None:
    before, started = peak_mb(), time.process_time()
    readings = load_project(folder).readings
    assert readings is not None
    print(time.process_time() - started, peak_mb() - before, readings.values.size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=1_000_000, help="in the smaller log")
    parser.add_argument("--awkward", action="store_true", help="leave out the large logs")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    with Bounds() as bounds:
        if not options.awkward:
            compare(options.readings, bounds)
        compare_awkward(bounds)


def reading_s(files: dict[str, str]) -> float:
    """The time to read a project, or to refuse it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "logs").mkdir()
        for name, text in ({"fieldmesh.toml": PROJECT} | files).items():
            Path(folder, name).write_text(text)
        started = time.process_time()
        with contextlib.suppress(FieldmeshError):
            assert load_project(folder).readings is not None
        return time.process_time() - started


def compare_awkward(bounds: Bounds) -> None:
    print(f"{'input':<34}{'CPU s':>8}{'ten times the size':>20}{'ratio':>8}")
    for title, files in AWKWARD.items():
        small, large = reading_s(files(10_000)), reading_s(files(100_000))
        print(f"{title:<34}{small:>8.3f}{large:>20.3f}{large / small:>7.1f}x", flush=True)
        bounds.at_most(f"{title}: the time at ten times the size", large / small, 25)


def plain_split_s(log: Path) -> float:
    """The time for the csv module merely to split the file into cells: a yardstick of this machine."""
    started = time.process_time()
    with log.open(newline="") as file:
        for _ in csv.reader(file):
            pass
    return time.process_time() - started


def compare(fewer: int, bounds: Bounds) -> None:
    print(f"{'shape':<32}{'readings':>12}{'file MB':>9}{'CPU s':>8}{'peak MB':>9}{'time':>7}{'memory':>8}")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        Path(folder, "fieldmesh.toml").write_text('[sensor]\nreplay = "log.csv"\n')
        for shape in SHAPES:
            first = None
            for readings in (fewer, 10 * fewer):
                write_log(log, shape, readings)
                output = subprocess.check_output(
                    [sys.executable, "-m", "benchmarks.reading", "--measure", folder]
                )
                seconds, memory, size = map(float, output.split())
                assert size == readings
                first = first or (seconds, max(memory, 1))
                print(
                    f"{shape:<32}{readings:>12,}{log.stat().st_size / 1e6:>9.0f}{seconds:>8.1f}{memory:>9.0f}"
                    f"{seconds / first[0]:>6.1f}x{memory / first[1]:>7.1f}x",
                    flush=True,
                )
                title = f"{shape}, {readings:,} readings"
                bounds.at_most(f"{title}: the time over a plain split's", seconds / plain_split_s(log), 60)
                bounds.at_most(f"{title}: the time over the smaller log's", seconds / first[0], 25)
                bounds.at_most(f"{title}: MB", memory, 50 + 200 * readings / 1e6)


if __name__ == "__main__":
    main()
