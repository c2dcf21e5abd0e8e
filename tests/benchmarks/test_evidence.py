"""The judges and bounds behind the manual's figures can fail, and every benchmark stands on its own."""

import ast
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.support import agreement
from benchmarks.support.bounds import Bounds
from benchmarks.support.data import data_path

ROOT = Path(__file__).resolve().parents[2]
SOURCES = sorted((ROOT / "benchmarks").rglob("*.py"))
SPOILT = [np.nan, np.inf, 1000.0]


def spoilt(epoch, value):
    values = epoch.values.copy()
    values[3, 0] = value
    assert epoch.settled[3]
    return replace(epoch, values=values)


def test_the_judge_of_agreement_finds_a_spoilt_result(tmp_path):
    case = agreement.average(tmp_path, (2, 2))
    with case.emulate(engine="model", epochs=1) as run:
        assert case.miss(run.epoch(0)) < 1e-4
        for value in SPOILT:
            assert case.miss(spoilt(run.epoch(0), value)) > 900


@pytest.mark.parametrize(
    ("check", "value"), [("at_most", 3), ("at_least", 1), ("at_most", np.nan), ("at_least", np.nan)]
)
def test_a_missed_bound_ends_the_benchmark_with_its_name(check, value):
    with Bounds() as bounds:
        getattr(bounds, check)("the error", 2, 2)
    with pytest.raises(SystemExit, match=f"Missed: the error is {value}, "), Bounds() as bounds:
        getattr(bounds, check)("the error", value, 2)


def test_one_setting_says_where_the_data_lies(tmp_path, monkeypatch):
    monkeypatch.setenv("FIELDMESH_DATA", str(tmp_path))
    assert data_path("data/speech") == tmp_path.resolve() / "data/speech"
    monkeypatch.delenv("FIELDMESH_DATA")
    assert data_path("cases") == (ROOT.parent / "shared").resolve() / "cases"


def test_no_benchmark_reaches_into_the_tests():
    """Not even inside a function, or by putting their folder on the path."""
    ours = {"tests", *(path.stem for path in (ROOT / "tests").iterdir())} - {"benchmarks"}
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            assert not ours & {name.split(".")[0] for name in names}, f"{path}:{node.lineno}"
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert "tests" not in node.value.split("/"), f"{path}:{node.lineno}"
    assert "PYTHONPATH" not in (ROOT / "Makefile").read_text()


def test_every_benchmark_imports_where_the_tests_are_not_on_the_path():
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in SOURCES
        if not path.stem.endswith(("_guest", "__init__"))  # guests run under MicroPython
    ]
    subprocess.run([sys.executable, "-E", "-c", f"import {', '.join(modules)}"], cwd=ROOT, check=True)
