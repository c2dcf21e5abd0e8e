"""Makes a release's samples from generated data. Run it with that release's own interpreter:

    python tests/stored/make.py tests/stored/v2

It adds to the folder, and stops at a sample that exists already.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fieldmesh.fleet import Remote
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_hil.virtual import project_boards

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
SQUARE = "id,x,y\na,0,0\nb,4,0\nc,0,3\nd,4,3.5\n"
REPLAY = '[sensor]\nreplay = "readings.csv"\n'
MIXTURES = 'kind = "separation"\nmixtures = "mixtures.csv"\nsources = 2\nrate_hz = 8000\n'
PRECODING = 'kind = "precoding"\nusers_per_site = 1\ntransmit_antennas = 2\nreceive_antennas = 1\nblock = 8\n'
SENSING = "gain = 1\nsensor_noise = 0.5\nmean = 20\nvariance = 4\ncorrelation = 0.5"

# By sample: its [sensor] section, and the keys of [task].
TASKS = {
    "field-sums": (REPLAY, 'kind = "field"\nbasis = "constant"\ncost = "huber"\nwidth = 0.5\nalarm = 2.0'),
    **{
        f"field-{method}": (REPLAY, f'kind = "field"\nmethod = "{method}"\nrounds = 30')
        for method in ("gather", "projection", "dispo", "edispo")
    },
    **{
        f"average-{method}": (REPLAY, f'kind = "average"\nmethod = "{method}"')
        for method in ("relaxed", "amm", "sync-amm-1", "sync-amm-2")
    },
    "regression": (REPLAY, 'kind = "regression"\nfeatures = ["x"]'),
    "regression-constraints": (REPLAY, 'kind = "regression"\nconstraints = "pairs.csv"'),
    "budget": (REPLAY, 'kind = "budget"\ntotal = 60'),
    "budget-ddbi-admm": (REPLAY, 'kind = "budget"\ntotal = 60\nmethod = "ddbi-admm"'),
    "budget-exchange": ("", 'kind = "budget"\ncosts = "costs.csv"\ntotal = 4'),
    "collaboration": (REPLAY, 'kind = "collaboration"\nsteps = 2\n' + SENSING),
    "precoding": ("", PRECODING),
    "precoding-front-end": ("", PRECODING + 'front_end = "front_end.py"'),
    "separation-clip": ("", MIXTURES + "samples = 1000\nwork = 20000"),
    "separation-scheme1": ("", MIXTURES + 'samples = 200\nmethod = "scheme1"\nblocks = 8'),
    "separation-scheme2": ("", MIXTURES + 'samples = 200\nmethod = "scheme2"\nblocks = 8'),
}
FRONT_END = """from fieldmesh_node.tasks import precoding


class Task(precoding.Task):
    def transmit(self, samples):
        self.peak = max(samples)
"""


def run(program, *words):
    command = [Path(sys.executable).with_name(program), *map(str, words)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def write_project(folder, sensor, task, nodes=SQUARE, network="range_m = 10\nloss = 0.1"):
    random = np.random.default_rng(1)
    ids = [line.partition(",")[0] for line in nodes.splitlines()[1:]]
    readings = (20 + random.normal(size=(5, len(ids)))).round(2)
    readings[1, 1] += 6
    instants = 1000 if "samples = 1000" in task else 200
    mixtures = (random.laplace(size=(instants, 2)) @ [[1, 0.2, 0.7, -0.5], [0.3, 1, -0.6, 0.8]]).round(2)
    costs = [(node, *row, 1 + at) for at, node in enumerate(ids) for row in ((1, 0.2), (0, 1 + at))]
    dated = [(f"2024-03-01T12:0{row}:00", *values) for row, values in enumerate(readings)]
    settings = f'[network]\nnodes = "nodes.csv"\n{network}\n{sensor}[task]\n{task}\n'
    files = {
        "nodes.csv": nodes,
        "readings.csv": table(",".join(["time", *ids]), dated),
        "mixtures.csv": table("a,b,c,d", mixtures),
        "pairs.csv": "from,to,difference,noise\na,b,0.4,0.5\nb,d,-0.2,0.5\nc,d,0.1,0.5\n",
        "costs.csv": table("node,power,water,target", costs),
        "front_end.py": FRONT_END,
    }
    folder.mkdir(parents=True)
    (folder / "fieldmesh.toml").write_text(settings)
    for name in filter(settings.__contains__, files):
        (folder / name).write_text(files[name])


def record_outputs(folder):
    """What this release makes of the folder's run."""
    stored = folder / "stored.run"
    run("fieldmesh", "export", stored, "--all", "--out", folder / "export.csv")
    run("fieldmesh", "report", stored, "--out", "page.html", "--json", folder / "figures.json")


def make_task(folder, design):
    epochs = 1 if design.kind == "separation" else 2
    logging = ["--log-inputs", f"{design.network.ids[0]}={folder / 'node.inputs'}"]
    run("fieldmesh", "emulate", folder, "--out", folder / "stored.run", "--epochs", epochs, *logging)
    record_outputs(folder)
    own = ["--task", folder / design.blueprint.firmware] if design.firmware_source else []
    (folder / "replay.txt").write_text(run("fieldmesh", "replay", folder / "node.inputs", *own))
    shutil.rmtree(folder / ".fieldmesh")


def make_tasks(folder):
    for name, (sensor, task) in TASKS.items():
        write_project(folder / name, sensor, task)
    shutil.copytree(EXAMPLES / "own-task", folder / "own", ignore=shutil.ignore_patterns("[._]*", "test_*"))
    designs = {each: design_for(load_project(each)) for each in sorted(folder.iterdir())}
    for each, design in designs.items():
        make_task(each, design)


def make_sweep(folder):
    write_project(folder, *TASKS["average-relaxed"])
    (folder / "faults.toml").write_text('version = 1\n[[fault]]\nkind = "missing"\nnode = "b"\nepoch = 0\n')
    words = "sweep . --vary network.range_m=1,10 --vary task.method=relaxed,amm --seeds 2 --epochs 1"
    words += " --faults faults.toml --workers 1 --out swept"
    (folder / "command.txt").write_text(words + "\n")
    os.chdir(folder)
    run("fieldmesh", *words.split())
    Path("swept/sweep.html").unlink()


def make_boards(folder):
    """Three boards in a line. Files that all of them have are stored once, in `every`."""
    site = folder / "project"
    task = 'kind = "field"\nbasis = "constant"\nmethod = "gather"\nrounds = 16'
    write_project(site, REPLAY, task, "id,x,y\na,0,0\nb,1,0\nc,2,0\n", "range_m = 1.5")
    with project_boards(load_project(site)) as boards:
        run("fieldmesh", "deploy", site, *(word for port in boards.ports for word in ("--port", port)))
        run(
            "fieldmesh",
            "collect",
            site,
            "--port",
            boards[0].port,
            "--out",
            folder / "stored.run",
            "--epochs",
            2,
        )
        with Remote.open(boards[0].port) as node:
            while node.status().resume < 10:
                time.sleep(0.5)
        for name, board in zip("abc", boards, strict=True):
            (folder / name).mkdir()
            run("mpremote", "connect", board.port, "cp", "-r", ":main.py", ":fieldmesh", folder / name)
    record_outputs(folder)
    for path in [path for path in (folder / "a").rglob("*") if path.is_file()]:
        inner = path.relative_to(folder / "a")
        twins = [folder / name / inner for name in "bc"]
        if all(twin.is_file() and twin.read_bytes() == path.read_bytes() for twin in twins):
            os.renames(path, folder / "every" / inner)
            for twin in twins:
                twin.unlink()
    (site / ".gitignore").unlink()
    (site / ".fieldmesh/designs/.gitignore").unlink()


if __name__ == "__main__":
    samples = Path(sys.argv[1]).resolve()
    makers = {"tasks": make_tasks, "sweep": make_sweep, "boards": make_boards}
    for name in sys.argv[2:] or makers:
        if (samples / name).exists():
            sys.exit(f"{samples / name} exists, and a sample is never made again.")
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)  # so that every path that the release is given is a relative one
            makers[name](Path(name))
            os.chdir(scratch)
            shutil.copytree(name, samples / name, ignore=shutil.ignore_patterns("__pycache__"))
