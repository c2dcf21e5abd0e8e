import csv
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.provision.key import network_key
from fieldmesh.runs import Run
from fieldmesh.tasks.field import starter
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_hil.sweep import grid, plot
from fieldmesh_hil.sweep.bundle import Packer
from fieldmesh_hil.sweep.driver import sweep
from fieldmesh_hil.sweep.pools import Failure, LocalPool
from fieldmesh_hil.sweep.store import Store
from fieldmesh_hil.sweep.table import Row
from support.boards import wait_for

VARY = {"network.loss": [0.1, 0.3], "network.range_m": [15, 2]}  # 2 m splits the network
HOW = {"seeds": range(2), "epochs": 2}

# The first worker to score a point while TRAP is set leaves its id there, and waits to be killed.
OWN_TASK = """
import os, time
from fieldmesh.tasks import field

class Task(field.Task):
    def plan(self, project, network, progress):
        assert project.resolve("extra.txt").read_text() == "named only here"
        assert not (project.folder / "network.key").exists()
        return super().plan(project, network, progress)

    def figures(self, run):
        try:
            os.symlink(str(os.getpid()), os.environ["TRAP"])
        except (KeyError, FileExistsError):
            return {"own": 7}
        time.sleep(600)
"""


def make_project(root):
    """Its files lie in its folder, above it, and at an absolute path."""
    folder = root / "hall"
    folder.mkdir(parents=True)
    starter.write(folder, columns=3, rows=3, epochs=3)
    (folder / "nodes.csv").rename(root / "nodes.csv")
    (folder / "temperature.csv").rename(root / "temperature.csv")
    (folder / "own.py").write_text(OWN_TASK)
    (folder / "extra.txt").write_text("named only here")
    path = folder / "fieldmesh.toml"
    text = path.read_text().replace('"nodes.csv"', '"../nodes.csv"').replace('"field"', '"own.py"')
    path.write_text(text.replace('"temperature.csv"', f'"{root / "temperature.csv"}"'))
    return folder


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A project, and the folder of its sweep by the command."""
    root = tmp_path_factory.mktemp("sweep")
    project = make_project(root)
    network_key(project)
    vary = ["--vary", "network.loss=0.1,0.3", "--vary", "network.range_m=15,2"]
    command = ["fieldmesh", "sweep", project, *vary, "--seeds", "2", "--epochs", "2", "--workers", "2"]
    done = subprocess.run([*command, "--out", root / "out"], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "4 of 4" in done.stdout and "network is split" in done.stderr
    return project, root / "out"


def test_each_row_is_what_emulate_gives_or_a_refusal(local, tmp_path):
    folder, out = local
    rows = rows_of(out / "sweep.csv")
    assert [(r["network.loss"], r["network.range_m"], r["seed"], r["status"]) for r in rows] == [
        (loss, range_m, seed, status)
        for loss in ("0.1", "0.3")
        for range_m, status in (("15", "ok"), ("2", "refused"))
        for seed in "01"
    ]
    assert rows[2]["reason"].startswith("fieldmesh.toml, override of network.range_m: the network is split")
    assert rows[4]["delivery"] != rows[5]["delivery"] and rows[5]["own"] == "7"

    folder = make_project(tmp_path)
    project = load_project(folder, {"network.loss": 0.3})
    emulate(project, design_for(project), tmp_path / "one.run", seed=1, epochs=2)
    with Run(tmp_path / "one.run") as run:
        assert float(rows[5]["delivery"]) == run.health.delivery.mean()
        assert run.health.delivery.mean() == pytest.approx(0.7, abs=1.4 / run.health.rounds.sum() ** 0.5)
        assert int(rows[5]["settle_rounds"]) == run.summary.settle_rounds


def test_it_resumes_after_an_interruption_and_a_torn_line(local, tmp_path):
    project, out = local

    def interrupt(what, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(project, VARY, tmp_path, workers=1, progress=interrupt, **HOW)
    store = tmp_path / "points.store"
    store.write_bytes(store.read_bytes()[:-9])
    warnings = []
    assert sweep(project, VARY, tmp_path, workers=1, warn=warnings.append, **HOW).reused == 2
    assert (tmp_path / "sweep.csv").read_text() == (out / "sweep.csv").read_text()
    assert len(warnings) == 1 and "damaged" in warnings[0]
    assert sweep(project, VARY, tmp_path, **HOW).reused == 8


def test_changed_inputs_are_not_served_from_the_store(local, tmp_path):
    class Started(Exception):
        pass

    def reused(folder, **changes):
        def stop(what, done, total):
            raise Started(done)

        try:
            return sweep(folder, VARY, tmp_path / "out", progress=stop, **HOW | changes).reused
        except Started as started:
            return started.args[0]

    project, out = local
    shutil.copytree(project.parent, tmp_path, dirs_exist_ok=True)
    assert reused(project, seeds=range(3)) == 8
    assert reused(project, engine="model") == reused(project, epochs=1) == 0
    extra = project / "extra.txt"
    try:
        extra.write_text("changed")
        assert reused(project) == 0
    finally:
        extra.write_text("named only here")
    assert reused(project) == len(rows_of(out / "sweep.csv"))


def test_a_cluster_with_no_shared_disk_loses_a_worker_and_gives_the_same_table(local, tmp_path):
    project, trap = make_project(tmp_path / "user"), tmp_path / "trap"
    network_key(project)
    on_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    on_loopback += ["--scheduler-file", address := tmp_path / "scheduler.json"]

    with ThreadPoolExecutor(1) as thread, ExitStack() as stack:

        def start(*words):
            environment = os.environ | {"TRAP": str(trap), "TMPDIR": str(tmp_path)}
            command = [sys.executable, "-m", "dask", *words, *on_loopback]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = {w.pid: w for w in (start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2))}
        wait_for(lambda: address.exists() and address.read_text().endswith("}"), timeout_s=180)

        def remove_the_project(what, done, total):  # called before any job is sent
            shutil.rmtree(project.parent, ignore_errors=True)

        scheduler = json.loads(address.read_text())["address"]
        running = thread.submit(
            sweep, project, VARY, tmp_path / "out", scheduler=scheduler, progress=remove_the_project, **HOW
        )
        wait_for(lambda: trap.is_symlink() or running.done(), timeout_s=180)
        workers[int(os.readlink(trap))].kill()
        outcome = running.result(timeout=300)
    assert outcome.table.read_text() == (local[1] / "sweep.csv").read_text()


def test_a_scheduler_that_does_not_answer_is_named(tmp_path):
    import dask

    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(FieldmeshError, match="no Dask scheduler answers"):
            address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
            sweep(make_project(tmp_path), {}, tmp_path, scheduler=address)


def test_a_local_job_outlives_its_worker_and_a_deadly_one_fails_alone(tmp_path):
    pool, mark = LocalPool(1), str(tmp_path / "died")
    pool.submit("once", exec, f"import os\nif not os.path.exists({mark!r}): os.mkdir({mark!r}); os._exit(1)")
    pool.submit("always", os._exit, 1)
    pool.submit("raises", int, "x")
    pool.submit("fine", abs, -3)
    try:
        results = dict(pool.results())
    finally:
        pool.close()
    assert results["once"] is None and os.path.exists(mark) and results["fine"] == 3
    assert isinstance(results["always"], Failure) and "died" in results["always"].reason
    assert results["raises"].reason.startswith("ValueError")


def test_the_key_is_never_packed_whatever_names_it(tmp_path):
    folder = make_project(tmp_path)
    secret = network_key(folder).hex().encode()
    shutil.copy(folder / "network.key", folder / "basis.csv")
    (folder / "diary.txt").write_text("not an input")
    bundle, moved = Packer().pack(load_project(folder, {"task.basis": "basis.csv"}))
    inside = {"hall/fieldmesh.toml", "hall/own.py", "hall/extra.txt"}
    assert set(bundle.files) == {"nodes.csv", "temperature.csv", *inside}
    assert not any(secret in data for data in bundle.files.values())
    assert moved == {"sensor.replay": "../temperature.csv"}


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"network.los": [0.1]}, {}, "Did you mean"),
        ({"task.methd": ["sums"]}, {}, "unknown key"),
        ({"network.loss": []}, {}, "not 0"),
        ({}, {"workers": 2, "scheduler": ""}, "Leave one out"),
        ({}, {"engine": "model", "faults": "faults.toml"}, "no frames"),
    ],
)
def test_mistakes_stop_it_before_anything_is_written(tmp_path, vary, options, message):
    with pytest.raises(FieldmeshError, match=message):
        sweep(make_project(tmp_path), vary, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_other_files_and_later_stores_are_left_alone(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(FieldmeshError, match="exists already"):
        sweep(make_project(tmp_path), {}, tmp_path)
    for text, message in (("fieldmesh-sweep 2\n", "Upgrade"), ("mine", "not a sweep's store")):
        (tmp_path / "points.store").write_text(text)
        with pytest.raises(FieldmeshError, match=message):
            Store(tmp_path / "points.store")
        assert (tmp_path / "points.store").read_text() == text


def test_the_plot_shows_medians_and_ranges(tmp_path):
    figures = {"epochs": 1, "settled_epochs": 1}
    errors = {0.3: [4.0, 1.0, 2.0], 0.1: [5.0, None, 7.0]}
    rows = [
        Row({"network.loss": loss, "task.basis": "<b>.csv"}, seed, "ok", figures | {"error": error})
        for loss, each in errors.items()
        for seed, error in enumerate(each)
    ]
    plot.write(rows, "model", tmp_path / "plot.html")
    first = re.search(r'"application/json">(.*?)</script>', (tmp_path / "plot.html").read_text("utf-8"))
    (line,) = json.loads(first[1])["data"]
    assert (line["x"], line["y"], line["name"]) == ([0.1, 0.3], [6, 2], "task.basis = &lt;b&gt;.csv")
    assert np.array_equal([line["error_y"]["arrayminus"], line["error_y"]["array"]], [[1, 1], [1, 2]])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:0.3:0.1", [0.0, 0.1, 0.2, 0.3]),
        ("1:3, 8,.5", [1, 2, 3, 8, 0.5]),
        ('sums,"a,b.csv",default,"default",true', ["sums", "a,b.csv", None, "default", True]),
        ('[],[5,"007"],007,2026-01-01', [[], [5, "007"], "007", "2026-01-01"]),
    ],
)
def test_values_are_read_as_typed(text, values):
    assert repr(grid.parse([f"task.key={text}"])) == repr({"task.key": values})


@pytest.mark.parametrize("text", ["loss=1", "a.b", "a.b=", "a.b=1,,2", "a.b=[1", "a.b=0:1:0", "a.b=0:0.5"])
def test_bad_values_are_refused(text):
    with pytest.raises(FieldmeshError, match="--vary"):
        grid.parse([text])


@given(st.text("01.:,-[]{}\"'= ex\n", max_size=12))
def test_any_text_gives_values_or_a_refusal(text):
    try:
        assert grid.parse([f"a.b={text}"])["a.b"]
    except FieldmeshError as error:
        assert str(error).startswith("--vary")
