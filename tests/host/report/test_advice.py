"""Advice works when it is followed."""

import re

import numpy as np
import pytest
from typer.testing import CliRunner

from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.report.findings import findings
from fieldmesh.runs import Run
from fieldmesh.tasks.starters import write_csv, write_readings
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_hil.emulator.faults import Fault
from support.projects import refusal

IDS = list("12345")


def line(folder, task, middle=1.0):
    write_csv(folder / "nodes.csv", ["id"], [[name] for name in IDS])
    links = [(a, a + 1, middle if a == 2 else 1.0) for a in range(1, 5)]
    write_csv(folder / "links.csv", ["from", "to", "delivery"], links + [(b, a, d) for a, b, d in links])
    rng = np.random.default_rng(0)
    write_readings(folder / "log.csv", IDS, rng.normal(20, 3, (20, 1)) + rng.normal(size=(20, 5)), 60)
    (folder / "fieldmesh.toml").write_text(
        f'[network]\nnodes = "nodes.csv"\nlinks = "links.csv"\n[sensor]\nreplay = "log.csv"\n[task]\n{task}\n'
    )
    return folder


def after_the_death_of(node, folder):
    project = load_project(folder)
    emulate(
        project,
        make_design(project),
        folder / "a.run",
        epochs=3,
        faults=[Fault.of("death", node=node, epoch=1)],
    )
    with Run(folder / "a.run") as run:
        return " ".join(finding.text for finding in findings(run))


def test_the_only_path_is_not_to_be_excluded(tmp_path):
    said = after_the_death_of(3, line(tmp_path, 'kind = "average"'))
    assert "only path between nodes 1 and 2 and nodes 4 and 5 leads through node 3" in said
    assert "exclude" not in said


def test_a_node_that_the_task_needs_is_not_to_be_excluded(tmp_path):
    said = after_the_death_of(1, line(tmp_path, 'kind = "collaboration"\nfusion = 1'))
    assert "cannot do without node 1" in said
    assert "exclude" not in said


def test_an_exclusion_that_is_advised_works(tmp_path):
    said = after_the_death_of(5, line(tmp_path, 'kind = "collaboration"\nsenders = [2, 4, 5]'))
    assert 'exclude = ["5"]' in said
    assert len(make_design(load_project(tmp_path, {"network.exclude": ["5"]})).network) == 4


@pytest.mark.parametrize("middle", [0.57, 0.3, 0.419])
def test_the_min_delivery_that_is_advised_joins_the_network(tmp_path, middle):
    line(tmp_path, 'kind = "collaboration"', middle)
    message = refusal(lambda: make_design(load_project(tmp_path, {"network.min_delivery": 0.9})))
    advised = float(re.search(r"min_delivery to ([\d.]+),", message)[1])
    assert middle - 0.01 < advised <= middle
    make_design(load_project(tmp_path, {"network.min_delivery": advised}))


def test_min_delivery_is_not_advised_where_there_is_no_link(tmp_path):
    assert "Lower min_delivery" not in refusal(
        lambda: make_design(load_project(line(tmp_path, 'kind = "average"', 0)))
    )


def test_precoders_too_large_for_a_board_are_exported_and_the_advised_block_fits(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "H.npz", channels=rng.normal(size=(2, 2, 1, 16)) + 0j)
    write_csv(tmp_path / "nodes.csv", ["id"], [["a"], ["b"]])
    (tmp_path / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\n[task]\nkind = "precoding"\nchannels = "H.npz"\npower = 1\n'
        "leakage_limit = 0.1\nnoise = 0.1\nblock = 200\n"
    )
    done = CliRunner().invoke(app, ["design", str(tmp_path), "--export", str(tmp_path / "F.npz")])
    assert "Boards cannot run this design" in done.output
    assert np.load(tmp_path / "F.npz")["precoders"].shape == (2, 2, 16, 1)
    refused = str(
        CliRunner().invoke(app, ["deploy", str(tmp_path), "--port", str(tmp_path / "none")]).exception
    )
    make_design(load_project(tmp_path, {"task.block": int(re.search(r"Set block = (\d+)", refused)[1])}))


def test_weights_are_exported_whatever_the_period(tmp_path):
    line(tmp_path, 'kind = "collaboration"')
    file = tmp_path / "fieldmesh.toml"
    file.write_text(file.read_text().replace("[sensor]", "[sensor]\nperiod_s = 0.1\nstep_s = 60"))
    assert "period_s" in str(CliRunner().invoke(app, ["design", str(tmp_path)]).exception)
    CliRunner().invoke(app, ["design", str(tmp_path), "--export", str(tmp_path / "W.npz")])
    assert np.load(tmp_path / "W.npz")["weights"].shape == (4, 5, 5)
