import os

# Small matrices gain nothing from threads, and the test workers would fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks.support.data import absent, data_path

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]


def _need(found, reason):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return found


@pytest.fixture(scope="session")
def shared():
    """shared("data/intel-lab") is that path in the folder of data that docs/data.md describes."""

    def find(relative):
        path = data_path(relative)
        _need(path.exists(), absent(path))
        return path

    return find


@pytest.fixture(scope="session")
def program():
    """program("micropython") is the path of that program."""
    return lambda name: _need(shutil.which(name), f"{name} is not on PATH")
