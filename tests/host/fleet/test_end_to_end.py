"""From blank boards to estimates, by the commands alone."""

import csv
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.support import sites
from benchmarks.support.data import data_path
from fieldmesh_cli.main import app
from support.boards import wait_for
from support.fleet import FIELDMESH, port_options

MOTES = ["1", "2", "3", "4", "6", "33", "35", "37"]
PROJECT = """
[network]
nodes = "nodes.csv"
{radio}
[sensor]
replay = "temperature.csv"
[task]
kind = "field"
basis = "plane"
"""


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@contextmanager
def virtual(site):
    with subprocess.Popen(
        [*FIELDMESH, "virtual", site, "--ports", site / "ports"], stdout=subprocess.DEVNULL
    ) as process:
        try:
            wait_for((site / "ports").exists, timeout_s=90)
            yield (site / "ports").read_text().split()
        finally:
            process.terminate()


def succeed(*arguments):
    """In this process, which saves importing the mathematics for each command."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def intel_lab(folder):
    places = {row["id"]: [float(row["x"]), float(row["y"])] for row in rows_of(folder / "nodes.csv")}
    return np.array([places[mote] for mote in MOTES]), rows_of(folder / "temperature.csv")[:100]


def generated():
    positions = sites.grid(4, 2) * [0.75, 1]
    values = sites.field_readings(positions, epochs=100)
    return positions, [
        dict(zip(["time", *MOTES], map(str, [k, *row]), strict=True)) for k, row in enumerate(values)
    ]


@pytest.fixture
def eight_motes():
    """Positions and rows of readings: the Intel Lab's where its data is at hand, and else generated ones."""
    folder = data_path("data/intel-lab")
    return intel_lab(folder) if folder.exists() else generated()


def test_eight_blank_boards_match_the_central_fit(eight_motes, program, tmp_path):
    program("micropython")
    positions, readings = eight_motes
    site, project = tmp_path / "site", tmp_path / "project"
    for folder, radio in ((site, "range_m = 12\nloss = 0.1"), (project, 'links = "links.csv"')):
        folder.mkdir()
        (folder / "fieldmesh.toml").write_text(PROJECT.format(radio=radio))
        (folder / "nodes.csv").write_text(
            "id,x,y\n" + "".join(f"{mote},{x},{y}\n" for mote, (x, y) in zip(MOTES, positions, strict=True))
        )
        lines = [",".join(row[key] for key in ["time", *MOTES]) for row in readings]
        (folder / "temperature.csv").write_text("\n".join([",".join(["time", *MOTES]), *lines]))
    run, table = tmp_path / "boards.run", tmp_path / "boards.csv"

    with virtual(site) as ports:
        said = succeed("survey", project, *port_options(ports), "--frames", 80)
        said += succeed("design", project)
        said += succeed("deploy", project, *port_options(reversed(ports)))
        said += succeed("collect", project, "--port", ports[4], "--out", run, "--epochs", 1, "--seconds", 120)
    succeed("export", run, "--out", table)

    in_range = np.linalg.norm(positions[:, None] - positions, axis=2) <= 12
    assert not in_range[4].all(), "some results must need the relay"
    links = {
        (MOTES.index(r["from"]), MOTES.index(r["to"])): float(r["delivery"])
        for r in rows_of(project / "links.csv")
    }
    assert len(links) == 8 * 7
    assert all((share > 0.6) if in_range[pair] else share == 0 for pair, share in links.items())
    assert 0.86 < np.mean([share for share in links.values() if share]) < 0.94

    estimates = {}
    for row in rows_of(table):
        if row["quantity"] == "estimate":
            estimates.setdefault(int(row["epoch"]), {})[row["node"]] = float(row["value"])
    assert len(estimates.get(0, ())) == 8, "the boards began their first epoch together"
    basis = np.column_stack([np.ones(8), positions])
    for epoch, found in estimates.items():
        measured = np.array([float(readings[epoch][mote] or "nan") for mote in MOTES])
        present = np.isfinite(measured)
        central = basis @ np.linalg.lstsq(basis[present], measured[present])[0]
        assert max(abs(value - central[MOTES.index(mote)]) for mote, value in found.items()) < 1e-3

    key = (project / "network.key").read_text().split()[1]
    assert "Deployed design" in said and key not in said
    assert bytes.fromhex(key) not in run.read_bytes()
