"""The command `update` on virtual boards, which run what reaches their flash."""

import json
import signal
import socket
import subprocess
from contextlib import ExitStack, closing

import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import deploy_boards
from fieldmesh.fleet.update.line import CableLine
from fieldmesh.fleet.update.outcome import UNDONE, UPDATED
from fieldmesh.fleet.update.rollout import Rollout
from fieldmesh.live.bulletin import read_bulletin
from fieldmesh.runs.joined import open_histories
from fieldmesh_cli.update import update as update_command
from fieldmesh_hil.virtual import project_boards
from support.boards import wait_for
from support.fleet import FIELDMESH, command, small, status

SENSOR = """
class Sensor:
    def __init__(self, settings):
        pass

    def read(self):
        return {"temperature": 31.5}
"""
APP = "def on_result(result):\n    result.log(twice=2 * result.values.get('estimate', 0))\n"
BROKEN_ON_BOARDS = "import sys\nif sys.implementation.name == 'micropython':\n    1 / 0\n"


def test_a_sensor_file_and_an_app_reach_every_board_through_serve_despite_ctrl_c(mesh):
    folder, runs = mesh.project.folder, mesh.project.folder / "runs"

    def latest():
        with open_histories([runs]) as histories:
            run = histories[-1]
            return run.design.id, [run.logged(epoch.number) for epoch in run.epochs()]

    with ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen([*FIELDMESH, *map(str, words)], text=True, stdout=-1, stderr=-2)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        gateway = start("serve", folder, "--port", mesh.boards.ports[0], "--http", 0)
        (folder / "air.py").write_text(SENSOR)
        (folder / "app.py").write_text(APP)
        assert any("Collecting through node a" in line for line in gateway.stdout)
        _, design = small(folder, sensor='driver = "air.py"\nperiod_s = 3', board='app = "app.py"')

        wait_for((runs / "serve.json").exists)
        port, _ = read_bulletin(runs).hatch
        with socket.create_connection(("127.0.0.1", port)) as stranger:
            stranger.sendall(json.dumps(["0" * 32, "about"]).encode() + b"\n")
            assert stranger.recv(100) == b"", "without the secret there is no answer"

        first = start("update", folder)
        assert any(line.startswith("Sending") for line in first.stdout)
        first.send_signal(signal.SIGINT)
        said = first.stdout.read()
        assert first.wait() == 1 and "no node has been switched" in said and "Traceback" not in said

        done = command("update", folder)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Going on with" in done.stdout and f"{design.id} runs on 3 of 3 nodes" in done.stdout
        wanted = {node: {"twice": 63.0} for node in range(3)}
        wait_for(lambda: (found := latest())[0] == design.id and wanted in found[1])
        gateway.terminate()
        assert "The cable is lost" not in gateway.stdout.read()
        with open_histories([runs]) as histories:
            assert min(epoch.number for epoch in histories[-1].epochs() if epoch.settled.all()) <= 1
    assert [board.resets for board in mesh.boards] == [2] * 3


def test_sleeping_boards_undo_an_app_that_cannot_load_and_then_take_a_sound_one(tmp_path, program):
    program("micropython")
    asleep = '\n[power]\nsleep = "deep"\nbattery_mah = 2500'
    sensor = 'replay = "readings.csv"\nperiod_s = 8'
    project, old = small(tmp_path, 2, sensor, asleep)

    def update(app, port):
        (tmp_path / "app.py").write_text(app)
        project, design = small(tmp_path, 2, sensor, 'app = "app.py"' + asleep)
        with closing(CableLine(port)) as line:
            return design, Rollout(project, design).run(line)

    with project_boards(project, loss=0.1) as boards:
        deploy_boards(project, old, boards.ports).check()
        wait_for(lambda: status(boards[0]) and boards[1].asleep)
        _, outcome = update(BROKEN_ON_BOARDS + APP, boards.ports[0])
        assert list(outcome.states.values()) == [UNDONE] * 2
        assert "app.py failed to load: ZeroDivisionError" in outcome.problems[0]
        design, outcome = update(APP, boards.ports[1])
        assert list(outcome.states.values()) == [UPDATED] * 2
        assert [status(board).design for board in boards] == [design.id] * 2


def test_boards_with_too_little_memory_pause_for_the_update_and_then_measure_again(tmp_path, program):
    program("micropython")
    project, old = small(tmp_path, 2)
    with project_boards(project, heap_kb=150) as boards:
        deploy_boards(project, old, boards.ports).check()
        project, design = small(tmp_path, 2, rows=5)
        with closing(CableLine(boards.ports[0])) as line:
            outcome = Rollout(project, design).run(line)
        assert list(outcome.states.values()) == [UPDATED] * 2
        assert outcome.warnings[0].startswith("Nodes a, b: too little memory")
        wait_for(lambda: all(status(board).since is not None for board in boards))


def test_without_a_port_or_a_gateway_it_says_so(tmp_path):
    small(tmp_path)
    with pytest.raises(FieldmeshError, match="--port PORT"):
        update_command(tmp_path)
