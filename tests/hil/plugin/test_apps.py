"""The worked examples of apps, and an app's faults on virtual boards."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from fieldmesh.fleet import Collector, deploy_boards
from fieldmesh.report.findings import findings
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import project_boards
from support.fleet import small
from support.projects import write

EXAMPLES = Path(__file__).parents[3] / "examples"
TESTS = [
    pytest.param(example, test, id=name)
    for example in ("fan", "chargers")
    for name, test in runpy.run_path(str(EXAMPLES / example / f"test_{example}.py")).items()
    if name.startswith("test_")
]
DRIVING = """\
from machine import PWM, Pin

lamp, fan, calls = Pin(2, Pin.OUT, value=1), PWM(Pin(25)), []

def on_result(result):
    calls.append(result.epoch)
    lamp.toggle()
    fan.duty_u16(int(1024 * result.values["reading"]))
    result.log(calls=len(calls))
"""
FAULTY = """\
import helper

def on_result(result):
    result.log(half=result.values["reading"] / 2)
    if result.node == "b":
        helper.misbehave(result.epoch)
    while (result.node, result.epoch) == ("b", 2):
        helper.time.sleep_ms(100)  # which feeds no watchdog, and leaves the processor to other tests
"""
HELPER = """\
import time

def misbehave(epoch):
    time.sleep_ms(350 * (epoch == 1))
    return 1 / epoch
"""


@pytest.mark.parametrize(("example", "test"), TESTS)
def test_the_examples_pass(mesh, tmp_path, example, test):
    shutil.copytree(EXAMPLES / example, tmp_path / example, ignore=shutil.ignore_patterns(".*", "*.key"))
    test(lambda file, **keys: mesh(tmp_path / example / file, seed=1, **keys))


@pytest.mark.parametrize("backend", ["emulator", "virtual"])
def test_pins_and_logged_values_are_seen_by_node_and_epoch(request, monkeypatch, tmp_path, program, backend):
    program("micropython")
    monkeypatch.setattr(request.config.option, "mesh", backend)
    mesh = request.getfixturevalue("mesh")
    assert mesh.backend == backend
    write(tmp_path / "app.py", DRIVING)
    small(tmp_path, count=2, board='app = "app.py"')
    run = mesh(tmp_path).run(epochs=2)
    assert run.pin(2).tolist() == [[0, 0], [1, 1]]
    assert run.pin(25).tolist() == [[20 / 64, 20.5 / 64], [21 / 64, 21.5 / 64]]
    assert np.isnan(run.pin(4)).all()
    assert run.logged["calls"].tolist() == [[1, 1], [2, 2]]


def test_faults_reach_another_nodes_cable_by_name_and_a_hung_node_comes_back(tmp_path, program):
    program("micropython")
    write(tmp_path / "app.py", FAULTY)
    write(tmp_path / "helper.py", HELPER)
    project, design = small(tmp_path, count=2, board='app = "app.py"\napp_ms = 300')
    path = tmp_path / "a.run"
    with project_boards(project) as boards:
        deploy_boards(project, design, boards.ports, nodes="ab", first=0).check()
        with Collector(project, design, boards.ports[:1], path) as collector, Run(path) as run:
            for _ in range(600):
                collector.pump()
                latest = collector.latest.get(1)
                if latest and latest.epoch > 2 and 1 in run.logged(latest.epoch):
                    break
        assert [board.watchdog_resets for board in boards] == [0, 1]
    notes = "\n".join(collector.notes)
    assert "epoch 0: helper.py, line 5: the app of node b raised ZeroDivisionError" in notes
    assert "epoch 1: app.py, line 3: the app of node b overran" in notes
    assert "epoch 2: app.py, line 3: the app of node b hung" in notes
    with Run(path) as run:
        paused = [fault.epoch for fault in run.app_faults() if fault.kind == "suspended"]
        assert paused == list(range(latest.epoch - 4, latest.epoch))
        assert run.logged(latest.epoch)[1] == {"half": latest.reading / 2}
        assert any("the app hung" in finding.text for finding in findings(run))
