"""Virtual boards that hold what a release deployed, under a host that designs their project differently."""

import csv
import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh.tasks.field import Task
from fieldmesh_cli.main import app
from fieldmesh_hil.virtual import project_boards
from fieldmesh_node import record
from support.fleet import port_options, status

HERE = Path(__file__).parent
NODES = "abc"


@pytest.fixture(scope="module", params=sorted(HERE.glob("v*/boards")), ids=lambda path: path.parent.name)
def images(request, tmp_path_factory, program):
    """The sample, and each of its boards as an image of the flash."""
    program("micropython")
    sample, trees = request.param, tmp_path_factory.mktemp("trees")

    def fill(name, board):
        for part in ("every", name):
            shutil.copytree(sample / part, trees / name, dirs_exist_ok=True)
        words = [program("mpremote"), "connect", board.port, "cp", "-r", "fieldmesh", "main.py", ":"]
        subprocess.run(words, cwd=trees / name, check=True, capture_output=True, timeout=200)
        return board.save_flash()

    with project_boards(load_project(sample / "project")) as boards, ThreadPoolExecutor() as pool:
        return sample, list(pool.map(fill, NODES, boards))


@pytest.fixture
def site(images, tmp_path, monkeypatch):
    """The boards, running, and their unchanged project as the working directory."""
    sample, flashes = images
    monkeypatch.chdir(shutil.copytree(sample / "project", tmp_path / "project"))
    plan = Task.plan
    monkeypatch.setattr(Task, "plan", lambda *given: replace(plan(*given), rounds=19))
    released = json.loads((sample / "a/fieldmesh/current").read_text())["design"]
    assert design_for(load_project(".")).id != released
    with project_boards(load_project(".")) as boards:
        for board, image in zip(boards, flashes, strict=True):
            board.load_flash(image)
        yield SimpleNamespace(sample=sample, boards=boards, ports=port_options(boards.ports), design=released)


def fieldmesh(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return " ".join(done.output.split())


def restarts(site):
    return [board.resets + board.soft_resets for board in site.boards]


def check_whole_and_right(site, path):
    """The run has every record of the stored logs, and exports the mean of the table's rows."""
    lines = [
        line
        for log in site.sample.glob("?/fieldmesh/history-1/log/*")
        for line in log.read_text().splitlines()
    ]
    logged = [record.Record(record.from_line(line)[1]) for line in lines]
    with Run(path) as run:
        assert (run.design.id, run.design.timing.rounds, run.summary.wrong) == (site.design, 16, 0)
        assert {(e.epoch, e.kind, e.node, e.first) for e in logged} <= {row[:4] for row in run.records()}
    fieldmesh("export", path, "--all", "--out", "export.csv")
    table = list(csv.DictReader(Path("readings.csv").read_text().splitlines()))
    exported = list(csv.DictReader(Path("export.csv").read_text().splitlines()))
    estimates = [row for row in exported if row["quantity"] == "estimate"]
    left_out = {(row["epoch"], row["node"]) for row in exported if row["quantity"] == "left_out"}
    assert len(estimates) >= 27
    for row in estimates:
        source = table[int(row["epoch"]) % len(table)]
        assert row["time"].startswith(source["time"])
        present = [float(source[node]) for node in NODES if (row["epoch"], node) not in left_out]
        assert float(row["value"]) == pytest.approx(sum(present) / len(present), abs=1e-3)


def test_scan_and_collect_disturb_no_board_however_many_designs_came_since(site):
    for rounds in range(20, 30):
        design_for(load_project(".", {"task.rounds": rounds}))
    assert len(list(Path(".fieldmesh/designs").glob("*.npz"))) == 8 + 1
    before = restarts(site)
    assert fieldmesh("scan", *site.ports).count(site.design) == 3

    printed = fieldmesh("collect", ".", *site.ports[:2], "--out", "new.run", "--epochs", 1, "--seconds", 60)
    assert f"The boards run design {site.design}" in printed
    with Run("new.run") as run:
        assert any((epoch.status >= 0).all() for epoch in run.epochs()), "one cable reaches every node"
    shutil.rmtree(".fieldmesh")  # a run brings its own design
    shutil.copy(site.sample / "stored.run", "old.run")
    fieldmesh("collect", ".", *site.ports, "--out", "old.run", "--append", "--seconds", 0)
    check_whole_and_right(site, "old.run")
    assert restarts(site) == before


def test_a_fresh_clone_rebuilds_the_design_once_even_if_it_could_not_deploy(site, monkeypatch):
    def refuse(*given):
        raise FieldmeshError("this release needs more heap.")

    monkeypatch.setattr("fieldmesh.provision.design_for", refuse)
    shutil.rmtree(".fieldmesh")
    Path("network.key").unlink()
    before = restarts(site)
    printed = fieldmesh("collect", ".", *site.ports, "--out", "new.run", "--seconds", 0)
    assert "needs more heap" in printed and "rebuilt from the config of node a" in printed
    check_whole_and_right(site, "new.run")
    fieldmesh("report", "new.run", "--out", "new.html")
    assert "The design was rebuilt" in Path("new.html").read_text()

    after = restarts(site)
    assert after[0] > before[0] and after[1:] == before[1:]
    fieldmesh("collect", ".", *site.ports[:2], "--out", "new.run", "--overwrite", "--seconds", 0)
    assert restarts(site) == after


def test_logs_are_collected_after_the_next_deploy(site):
    fieldmesh("deploy", ".", *site.ports)
    assert status(site.boards[0]).design != site.design
    printed = fieldmesh("collect", ".", *site.ports[:2], "--out", "new.run", "--epochs", 1, "--seconds", 60)
    assert f"--design {site.design}" in printed

    shutil.copy(site.sample / "stored.run", "old.run")
    fieldmesh("collect", ".", *site.ports, "--out", "old.run", "--append")
    check_whole_and_right(site, "old.run")

    shutil.rmtree(".fieldmesh")
    fieldmesh("collect", ".", *site.ports, "--out", "earlier.run", "--design", site.design)
    check_whole_and_right(site, "earlier.run")

    with pytest.raises(FieldmeshError, match="its log holds nothing of 0123456789abcdef"):
        fieldmesh("collect", ".", *site.ports[:2], "--out", "none.run", "--design", "0123456789abcdef")
    assert not Path("none.run").exists()


def test_update_says_that_they_need_one_last_cable(site):
    before = restarts(site)
    with pytest.raises(FieldmeshError, match="needs one last `fieldmesh deploy` by cable"):
        fieldmesh("update", ".", *site.ports[:2])
    assert restarts(site) == before
