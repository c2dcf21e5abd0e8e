"""Does what a page of the manual says, in the working directory, with virtual boards for real ones."""

import os
import re
import shlex
import subprocess
import tempfile
import tomllib
from pathlib import Path

from typer.testing import CliRunner

from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.project.network import Network
from fieldmesh.project.profiles import load_profile
from fieldmesh.project.sensors import sensor_config
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator.faults import read_schedule
from support.boards import wait_for
from support.pages import ROOT
from support.projects import project_of

REAL_PORT = re.compile(r"/dev/(?:tty|cu\.|serial/)[\w./-]*|\bCOM\d+")
_PATIENCE_S = 240


class Reader:
    """`ports` gives a virtual board's port for each real one. `stack` ends what is left running."""

    def __init__(self, ports, stack):
        self._ports, self._stack = ports, stack
        self._names = {"__name__": "__main__"}

    def type(self, command, until=None):
        """With `until`, the command is left running once it has printed that."""
        command = REAL_PORT.sub(lambda port: self._ports[port[0]], command)
        words = shlex.split(command)
        if until:
            self._start(command, until)
        elif words[0] == "fieldmesh":  # in this process, which saves a second of imports
            assert words[1] != "collect" or {"--epochs", "--seconds"} & set(words), "it would never end"
            result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
            assert result.exit_code == 0, result.output
        else:
            done = subprocess.run(
                ["bash", "-c", command], stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE_S
            )
            assert done.returncode == 0, (done.stdout + done.stderr).decode()

    def _start(self, command, until):
        log = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "output")
        with log.open("wb") as output:
            process = subprocess.Popen(
                ["bash", "-c", f"exec {command}"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | {"PYTHONUNBUFFERED": "1"},
            )
        self._stack.callback(process.wait, _PATIENCE_S)
        self._stack.callback(process.terminate)
        wait_for(lambda: process.poll() is not None or until in log.read_text(), timeout_s=_PATIENCE_S)
        assert process.poll() is None, log.read_text()

    def python(self, block):
        assert not REAL_PORT.search(block.text)
        code = compile(block.text, block.place, "exec")
        if block.file:
            _save(block.file, block.text)
        else:
            exec(code, self._names)

    def toml(self, block):
        document = tomllib.loads(block.text)  # the product's own reader also takes what is not TOML
        path = _save(block.file or "example.toml", block.text)
        if "fault" in document:
            assert read_schedule(path, Network.of(load_project(ROOT / "examples/testing")))
        elif "chip" in document:
            load_profile(path.stem if block.file else path, Path())
        else:
            project = load_project(path)
            profile = load_profile(project.settings.board.profile, project.folder)
            if project.settings.sensor.driver:
                sensor_config(profile, project.settings.sensor)
            if "task" in document:
                project.task_settings(task_for(project).Settings)

    def csv(self, block):
        """A link table if it starts with `from`, and otherwise a node table."""
        role = "links" if block.text.startswith("from") else "nodes"
        project = project_of(Path(tempfile.mkdtemp(dir=Path.cwd())), **{role: block.text})
        assert project.links.nnz
        assert not project.warnings


def _save(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path
