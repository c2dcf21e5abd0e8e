import os

# Small matrices gain nothing from threads, and the test workers would fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]


def _need(found, reason):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return found


@pytest.fixture(scope="session")
def shared():
    """shared("data/intel-lab") is that path in the reference data beside the checkout."""

    def find(relative):
        path = ROOT.parent / "shared" / relative
        _need(path.exists(), f"the reference data ../shared/{relative} is absent")
        return path

    return find


@pytest.fixture(scope="session")
def program():
    """program("micropython") is the path of that program."""
    return lambda name: _need(shutil.which(name), f"{name} is not on PATH")
