"""A mistake in either half of a user's task gets one line, with its file."""

import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fieldmesh_node
from fieldmesh.contract.board_code import check_board_code
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh_cli.main import app
from support.projects import refusal

EXAMPLE = Path(__file__).parents[3] / "examples/own-task"
NODE, HOST = "my_node.py", "my_task.py"


def edited(tmp_path, file, old, new):
    folder = shutil.copytree(EXAMPLE, tmp_path / "own", ignore=shutil.ignore_patterns(".*", "__pycache__"))
    source = (folder / file).read_text()
    assert old in source
    (folder / file).write_text(source.replace(old, new))
    return folder


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        (NODE, "NOTHING = ", "import numpy as np\nNOTHING = ", "line 13: imports numpy"),
        (NODE, "class Task", "class Node", "needs a class Task"),
        (NODE, "def step", "def stop", "no method step()"),
        (NODE, '"limit"]', '"limt"]', "line 19: Task(config) raised KeyError: 'limt'"),
        (NODE, "reading, without, level)", "reading)", "begin() raised TypeError"),
        (NODE, "return 4", "pass", "send() returned None"),
        (NODE, "return 4", "return 8", "payload_bytes is 4"),
        (NODE, "return unchanged", "pass", "step() returned None"),
        (
            NODE,
            "return self.highest, ",
            "return 1, self.highest, ",
            "3 values, but the Blueprint's names has 2",
        ),
        (NODE, "return self.highest, ", "return ", "a list or tuple of numbers"),
        (NODE, "NOTHING else 0", "NOTHING else None", "doubt() returned None"),
        (HOST, "import numpy", "import nompy", "line 3: importing it raised ModuleNotFoundError"),
        (HOST, "class Task(HostTask):", "class Task(HostTask)", "line 16: importing it raised SyntaxError"),
        (HOST, "Settings = Settings", "Settings = dict", "extends fieldmesh.project.Section"),
        (HOST, "return Blueprint", "Blueprint", "plan() returned None"),
        (HOST, "rounds=3 *", "rounds=2.5 *", "whose rounds is a whole number"),
        (HOST, '"my_node.py",', '"my_node",', "whose firmware is"),
        (HOST, '["estimate", "alarm"]', '"estimate"', "whose names is"),
        (HOST, "(Settings).limit", "(Settings)", "whose scalars is"),
        (HOST, 'scalars["limit"]}', 'scalars["limit"], "all": {1}}', "node_params() returned {1}"),
        (HOST, "def central", "def centre", "no method central()"),
        (HOST, "(len(design.network), 1)", "len(design.network)", "shape (3,), and must return None, or"),
    ],
)
def test_design_names_the_file_and_the_mistake(tmp_path, file, old, new, words):
    message = refusal(lambda: make_design(load_project(edited(tmp_path, file, old, new))))
    assert message.startswith(file)
    assert words in message
    assert "\n" not in message


@pytest.mark.parametrize("line", ["check {0}", "design {0}", "emulate {0} --out {0}/a.run", "deploy {0}"])
def test_every_command_tells_it(tmp_path, line):
    folder = edited(tmp_path, NODE, "return self.highest, ", "return 1, self.highest, ")
    port = ["--port", str(tmp_path / "no-board")] if "deploy" in line else []
    error = CliRunner().invoke(app, [word.format(folder) for word in line.split()] + port).exception
    assert isinstance(error, FieldmeshError)
    assert "my_node.py: result() returned 3 values" in str(error)


def test_a_mistake_that_shows_late_is_named_by_the_emulator(tmp_path):
    folder = edited(tmp_path, NODE, "= reading[0] if", "= reading[epoch] if")
    error = CliRunner().invoke(app, ["emulate", str(folder), "--out", str(tmp_path / "a.run")]).exception
    assert str(error).startswith("my_node.py, line 26: begin() raised IndexError")


def test_a_half_that_cannot_bear_a_missing_reading_draws_a_warning(tmp_path):
    folder = edited(tmp_path, NODE, " if reading else NOTHING", "")
    [warning] = make_design(load_project(folder)).warnings
    assert "line 26: begin() raised TypeError" in warning


def test_a_half_that_needs_a_board_is_designed_without_being_run(tmp_path):
    folder = edited(tmp_path, NODE, "NOTHING = ", "import machine\nLED = machine.Pin(2)\nNOTHING = ")
    assert "machine.Pin" in make_design(load_project(folder)).firmware_source


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def late():\n    import statistics", "line 2: imports statistics"),
        ("from __future__ import annotations", "imports __future__"),
        ("from typing import Any", "imports typing"),
        ("from . import helpers", "imports ."),
        ("from fieldmesh.tasks import HostTask", "only on the host"),
        ("import fieldmesh_node.task", "the firmware lacks"),
        ("from collections import defaultdict", "collections.defaultdict"),
        ("import math as m\nm.hypot(1, 2)", "line 2: uses math.hypot"),
        ("match 1:\n    case 1:\n        pass", "MicroPython cannot compile"),
        ("def broken(:", "line 1"),
    ],
)
def test_what_micropython_lacks_is_found(source, words):
    assert words in refusal(lambda: check_board_code("app.py", source))


def test_what_a_board_has_passes():
    check_board_code("app.py", "import utime, dht, mine\nfrom machine import Pin", beside=["mine"])
    check_board_code("app.py", "try:\n    import ulab\nexcept ImportError:\n    ulab = None")
    for path in (Path(fieldmesh_node.__file__).parent / "tasks").glob("*.py"):
        check_board_code(path.name, path.read_text())
