"""Every sample that make.py had a release write opens whole, and gives the values that the release gave."""

import csv
import gzip
import json
import math
import re
import shutil
from array import array
from importlib.metadata import Distribution
from operator import attrgetter
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fieldmesh.contract.lookup import task_for
from fieldmesh.fleet.roster import Roster
from fieldmesh.project import load_project, settings
from fieldmesh.provision import Design
from fieldmesh.provision.deployed import kept_design
from fieldmesh.provision.rebuild import rebuilt_design
from fieldmesh.runs import Run
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator.firmware_engine import install_task
from fieldmesh_hil.emulator.input_log import InputLog
from fieldmesh_hil.sweep.identity import decisive_settings
from fieldmesh_node import config, record
from fieldmesh_node.node import Node
from fieldmesh_node.sensors import open_sensor

HERE = Path(__file__).parent


def each(pattern):
    found = sorted(HERE.glob(pattern))
    assert found, pattern
    return pytest.mark.parametrize("sample", found, ids=lambda path: path.relative_to(HERE).as_posix())


def fieldmesh(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def copy_of(sample, tmp_path):
    return Path(shutil.copytree(sample, tmp_path / "sample"))


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def holds(now, then):
    """Whether `now` has all that `then` had. It may have more keys."""
    if isinstance(then, dict):
        return isinstance(now, dict) and all(key in now and holds(now[key], then[key]) for key in then)
    if isinstance(then, list):
        return isinstance(now, list) and len(now) == len(then) and all(map(holds, now, then))
    return now == (pytest.approx(then, rel=1e-4, abs=1e-7) if isinstance(then, float) else then)


@each("v*/**/stored.run")
def test_a_run_exports_and_reports_what_its_release_did(sample, tmp_path):
    run = shutil.copy(sample, tmp_path)
    assert fieldmesh("export", run, "--all", "--out", tmp_path / "export.csv").exit_code == 0
    done = fieldmesh("report", run, "--out", tmp_path / "page.html", "--json", tmp_path / "figures.json")
    assert done.exit_code == 0 and "warning" not in done.output

    def values(folder):
        rows = rows_of(folder / "export.csv")
        return {
            (row["epoch"], row["time"], row["node"], row["quantity"]): float(row["value"]) for row in rows
        }

    then, now = values(sample.parent), values(tmp_path)
    assert then and {key: now.get(key) for key in then} == pytest.approx(then, 1e-5, 1e-7, nan_ok=True)
    assert holds(*(json.loads((folder / "figures.json").read_text()) for folder in (tmp_path, sample.parent)))
    assert Path(run).read_bytes() == sample.read_bytes()


@each("v*/tasks/*")
def test_a_stored_config_runs_its_task_through_an_epoch(sample):
    settings = InputLog(sample / "node.inputs").config
    with Run(sample / "stored.run") as run:
        design, reading = run.design, run.epoch(0).readings[0]
    if design.firmware_source:
        install_task(design.blueprint.firmware, design.firmware_source)
    given = None if math.isnan(reading[0]) else array("f", reading)
    node = Node(settings, b"key", lambda epoch: given, 0)
    while not any(data[0] == record.RESULT for data in node.records):
        node.poll(node.deadline)
    results = [record.Record(data) for data in node.records if data[0] == record.RESULT]
    assert sum(len(result.values) for result in results) == len(design.blueprint.names)


@each("v*/tasks/*")
def test_a_design_rebuilt_from_a_stored_config_reads_the_run_alike(sample):
    project = load_project(sample)
    rebuilt = rebuilt_design(project, InputLog(sample / "node.inputs").config)
    with Run(sample / "stored.run") as run, Run(sample / "stored.run", task_for(project)) as again:
        again.design = Design.from_bytes(rebuilt.to_bytes(), "the rebuilt design")
        for name in ("id", "blueprint.names", "timing.epoch_s", "timing.rounds", "boards"):
            assert attrgetter(name)(again.design) == attrgetter(name)(run.design)
        assert (again.summary.settled, again.summary.wrong) == (run.summary.settled, run.summary.wrong)


@each("v*/tasks/*")
def test_an_input_log_replays_or_says_that_another_firmware_made_it(sample):
    own = [path for path in (sample / "my_node.py", sample / "front_end.py") if path.exists()]
    done = fieldmesh("replay", sample / "node.inputs", *(["--task", *own] if own else []))
    if done.exit_code:
        assert done.exit_code == 2 and "Another firmware made this log" in done.output
    else:
        assert done.output.split() == (sample / "replay.txt").read_text().split()


def test_a_changed_kernel_is_not_reported_as_a_fault_of_an_old_node(monkeypatch):
    monkeypatch.setattr(Node, "poll", lambda self, now: None)
    done = fieldmesh("replay", HERE / "v1/tasks/average-relaxed/node.inputs")
    assert done.exit_code == 2 and "First difference" not in done.output
    assert "Another firmware made this log" in done.output and "no fault in the node" in " ".join(
        done.output.split()
    )


@each("v*/sweep")
def test_a_sweep_resumes_without_running_a_point_again(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of(sample, tmp_path))
    # Another release's points are run again by design. This is about all else that names a point.
    monkeypatch.setattr(Distribution, "version", {"v1": "0.1.0"}[sample.parent.name])
    Path("swept/sweep.csv").unlink()
    assert fieldmesh(*Path("command.txt").read_text().split()).exit_code == 0
    assert Path("swept/points.store").read_bytes() == (sample / "swept/points.store").read_bytes()
    assert holds(rows_of(Path("swept/sweep.csv")), rows_of(sample / "swept/sweep.csv"))


def test_a_new_key_renames_a_sweeps_points_only_where_it_is_set():
    class Board(settings.BoardSettings):
        later: int = 0

    class Later(settings.Settings):
        board: Board = Board()
        power: dict[str, str] = {}  # noqa: RUF012

    project = load_project(HERE / "v1/sweep")
    before, written = decisive_settings(project), project.settings.model_dump(exclude_unset=True)
    for added in ({}, {"board": {"later": 1}}, {"power": {"sleep": "deep"}}):
        project.settings = Later(**written | added)
        assert (decisive_settings(project) == before) == (not added)


@each("v*/boards")
def test_a_projects_stored_design_and_roster_open(sample, tmp_path):
    project = load_project(copy_of(sample / "project", tmp_path))
    design = kept_design(project, json.loads((sample / "a/fieldmesh/current").read_text())["design"])
    assert (design.kind, design.network.ids, design.timing.rounds) == ("field", ("a", "b", "c"), 16)
    macs = {"first": "02:fe:5a:00:00:0c", "second": "02:fe:5a:00:00:04"}
    assert Roster(project.folder, project.nodes).assign(macs, {}, {}) == ({"first": "c", "second": "a"}, {})


@each("v*/boards/[abc]")
def test_a_boards_config_and_replay_file_open(sample):
    (stored,), (replay,) = sample.glob("fieldmesh/config-*"), sample.glob("fieldmesh/replay-*")
    assert config.decode(stored.read_bytes()).name == sample.name
    sensor = open_sensor({"driver": "replay", "path": str(replay)})
    expected = [float(row[sample.name]) for row in rows_of(sample.parent / "project/readings.csv")]
    assert [sensor.read(epoch)[0] for epoch in range(len(expected))] == pytest.approx(expected)


def test_no_sample_names_a_folder_of_the_computer_that_made_it():
    for path in filter(Path.is_file, HERE.glob("v*/**/*")):
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".inputs" else path.read_bytes()
        if path.suffix == ".run":
            with Run(path) as run:
                data += repr(run.design).encode()
        assert not re.search(rb"/(tmp|home|work|Users)/", data), path
