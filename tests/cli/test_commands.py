"""The command as a user meets it: in a process of its own."""

import csv
import json
import signal
import sqlite3
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from benchmarks.support import sites
from support.boards import wait_for


def fieldmesh(*words, cwd):
    command = [sys.executable, "-m", "fieldmesh_cli", *map(str, words)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)


def refused(*words, cwd):
    done = fieldmesh(*words, cwd=cwd)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    assert fieldmesh("init", "hall", cwd=folder).returncode == 0
    done = fieldmesh(
        "emulate", "hall", "--out", "a.run", "--loss", 0.3, "--first", 18, "--epochs", 3, cwd=folder
    )
    assert "Sensor 7 looks wrong" in done.stdout, done.stderr
    return folder


def test_from_init_to_the_report(started):
    assert fieldmesh("export", "a.run", "--out", "a.csv", cwd=started).returncode == 0
    rows = list(csv.DictReader((started / "a.csv").read_text().splitlines()))
    assert {(row["epoch"], row["time"]) for row in rows} == {
        (str(h), f"2026-06-01T{h}:00:00") for h in (18, 19, 20)
    }
    assert fieldmesh("report", "a.run", "--out", "a.html", "--json", "a.json", cwd=started).returncode == 0
    figures = json.loads((started / "a.json").read_text())
    assert figures["error"] < 1e-4
    assert figures["alarms"] == {"7": 1}  # the third odd reading in a row raises it
    assert figures["delivery"] == pytest.approx(0.7, abs=0.05)  # three standard errors of 700 frames


def test_design_exports_weights_that_keep_the_basis(started):
    assert "Rate" in fieldmesh("design", "hall", "--export", "w.npz", cwd=started).stdout
    saved = np.load(started / "w.npz")
    weights = np.diag(saved["own_weights"])
    weights[saved["link_to"], saved["link_from"]] = saved["link_weights"]
    np.testing.assert_allclose(weights @ saved["basis"], saved["basis"], atol=1e-6)


def test_nothing_is_overwritten_unasked(started):
    before = (started / "a.run").read_bytes()
    assert "--overwrite" in refused("emulate", "hall", "--out", "a.run", cwd=started)
    assert "is a run" in refused("report", "a.run", "--out", "a.run", cwd=started)
    assert "already holds" in refused("init", "hall", cwd=started)
    assert "rows 0 to 71" in refused(
        "emulate", "hall", "--out", "a.run", "--overwrite", "--first", 72, cwd=started
    )
    assert (started / "a.run").read_bytes() == before


def test_bad_input_gets_one_message(started):
    assert "nowhere" in refused("design", "nowhere", cwd=started)
    assert "--loss 0.3" in refused("emulate", "hall", "--out", "b.run", "--loss", 30, cwd=started)
    assert "not a Fieldmesh run" in refused("export", "hall/nodes.csv", "--out", "x.csv", cwd=started)


def test_a_schedule_of_faults_is_read_from_a_file(started):
    (started / "faults.toml").write_text('[[fault]]\nkind = "death"\nnode = 4\nepoch = 1\nround = 0\n')
    done = fieldmesh(
        "emulate", "hall", "--out", "f.run", "--epochs", 4, "--faults", "faults.toml", cwd=started
    )
    assert "did without node 4 in 3 epochs" in done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_an_interrupted_run_is_readable(tmp_path, how):
    positions = sites.grid()
    sites.write_project(
        tmp_path,
        positions,
        sites.field_readings(positions, 500),
        task={"basis": "constant", "cost": "squared"},
    )
    command = [sys.executable, "-m", "fieldmesh_cli", "emulate", ".", "--out", "long.run"]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=restore)

    def epochs_stored():
        try:
            with sqlite3.connect(f"file:{tmp_path / 'long.run'}?mode=ro", uri=True) as database:
                return database.execute("SELECT count(*) FROM records WHERE kind = 2").fetchone()[0] // 12
        except sqlite3.OperationalError:
            return 0

    wait_for(lambda: epochs_stored() >= 2 or process.poll() is not None, timeout_s=200)
    done = max(2, epochs_stored())
    process.send_signal(getattr(signal, how))
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    assert fieldmesh("export", "long.run", "--out", "long.csv", cwd=tmp_path).stderr == ""
    assert 12 * done <= (tmp_path / "long.csv").read_text().count("estimate") < 12 * 500


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["export", "a.run", "--out", "."], "it is a folder"),
        (["export", "a.run", "--out", "x" * 300], "Check the path"),
        (["export", "a.run", "--out", "hall/temperature.csv"], "is an input of the project"),
        (["report", "a.run", "--out", "same", "--json", "./same"], "both name"),
    ],
)
def test_outputs_that_cannot_be_written(started, words, message):
    assert message in refused(*words, cwd=started)


def test_help_cuts_no_summary_short(tmp_path):
    assert "..." not in fieldmesh("--help", cwd=tmp_path).stdout.partition("Commands:")[2]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fieldmesh_cli", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "typer" in imported
    assert not any(name in imported for name in ("cvxpy", "plotly", "scipy", "dask"))


def test_the_version_is_that_of_the_package():
    declared = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["version"]
    done = subprocess.run(["fieldmesh", "--version"], capture_output=True, text=True, check=True)
    assert done.stdout == f"fieldmesh {declared}\n"
