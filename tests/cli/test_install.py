"""Installed away from the checkout, the package brings all that it needs."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHIPPED = """
import fieldmesh, fieldmesh_node, pathlib, sys
from fieldmesh.shipped import shipped
data = shipped("firmware/main.py"), shipped("boards/esp32c6.toml")
for path in (fieldmesh.__file__, fieldmesh_node.__file__, *data):
    assert pathlib.Path(path).is_file() and pathlib.Path(path).is_relative_to(sys.prefix), path
"""


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="assumes a POSIX virtual environment")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(program, tmp_path, source):
    # Built by this environment's hatchling and run on its dependencies, so that nothing is downloaded.
    pip = (sys.executable, "-m", "pip")
    clone = tmp_path / "clone"
    shutil.copytree(
        ROOT, clone, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests", "build", "fieldmesh-*")
    )
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
    shutil.copy(ROOT / ".gitignore", clone)
    for words in (("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "test")):
        call(program("git"), *words, cwd=clone)
    target = clone if source == "wheel" else f"git+{clone.as_uri()}"
    call(
        *pip,
        "wheel",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--no-cache-dir",
        target,
        cwd=tmp_path,
    )
    shutil.rmtree(clone)

    home = tmp_path / "home"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    call(
        *pip, "--python", python, "install", "--no-deps", "--no-index", *tmp_path.glob("*.whl"), cwd=tmp_path
    )
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    call(python, "-c", SHIPPED, cwd=tmp_path)

    printed = call(home / "bin" / "fieldmesh", "demo", cwd=tmp_path)
    assert "Converged in 72 of 72 epochs" in printed
    assert printed.count("looks wrong") == 1
    assert Path(printed.split("The report is ")[1].strip()).stat().st_size > 100_000
