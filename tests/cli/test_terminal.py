import os
import subprocess
from pathlib import Path

import pytest

from fieldmesh import wording
from support.fleet import FIELDMESH, command


@pytest.mark.parametrize(
    ("encoding", "name", "shown"),
    [("cp1252", "łąka", r"\u0142\u0105ka"), ("ascii", "café", r"caf\xe9"), ("utf-8", "a\udcff", r"a\udcff")],
)
def test_a_name_that_the_output_cannot_hold_is_escaped(tmp_path, encoding, name, shown):
    done = command("init", name, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": encoding})
    assert done.returncode == 0 and shown in done.stdout


def test_printed_commands_can_be_pasted(tmp_path):
    name = "-Ann's $HOME (old) & new"
    hint = command("init", "--", name, cwd=tmp_path).stdout.splitlines()[-2]
    program = wording.command_line(*FIELDMESH[1:], program=FIELDMESH[0])
    pasted = subprocess.run(
        hint.replace("fieldmesh", program, 1), shell=True, cwd=tmp_path, capture_output=True
    )
    assert pasted.returncode == 0, pasted.stderr


def test_windows_gets_double_quotes(monkeypatch):
    path = Path(r"C:\my hall")
    with monkeypatch.context() as patch:
        patch.setattr(os, "name", "nt")
        line = wording.command_line("collect", path, "--port", "COM3", "--out", r"runs\a.run")
    assert line == r'fieldmesh collect "C:\my hall" --port COM3 --out runs\a.run'
