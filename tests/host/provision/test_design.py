"""What the host refuses, what it reuses, and what it keeps secret."""

import os

import numpy as np
import pytest

from benchmarks.support import sites
from fieldmesh import FieldmeshError
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.provision import Design, build, design_for, make_design, network_key, node_config
from fieldmesh.tasks.field import common

POSITIONS = sites.grid()
READINGS = sites.field_readings(POSITIONS, epochs=2)


@pytest.fixture
def folder(tmp_path):
    return sites.write_project(tmp_path, POSITIONS, READINGS, task={"standby": False})


def refusal(folder, **overrides):
    with pytest.raises(FieldmeshError) as caught:
        make_design(load_project(folder, {key.replace("__", "."): value for key, value in overrides.items()}))
    assert "fieldmesh.toml" in str(caught.value)
    return str(caught.value)


def test_a_split_network_is_refused_with_the_range_that_joins_it(tmp_path):
    positions = np.array([[0, 0], [5, 0], [10, 0], [40, 0], [45, 0.0]])
    sites.write_project(tmp_path, positions, READINGS[:, :5], task={"basis": "constant"})
    message = refusal(tmp_path)
    assert "nodes 3 and 4 cannot reach the other 3" in message
    assert "range_m to at least 30," in message


def test_a_link_that_is_weak_one_way_is_heard_but_not_relied_on(folder):
    links = [(i, j, 0.05 if (i, j) == (0, 1) else 0.9) for i in range(12) for j in range(12) if i != j]
    (folder / "links.csv").write_text("from,to,delivery\n" + "".join(f"{i},{j},{p}\n" for i, j, p in links))
    overrides = {"network.range_m": None, "network.links": "links.csv", "network.loss": 0.5}
    network = make_design(load_project(folder, overrides)).network
    assert 1 not in network.neighbours(0)
    assert 0 not in network.neighbours(1)
    assert (network.delivery[0, 1], network.delivery[1, 0]) == pytest.approx((0.025, 0.45))


def test_rounds_that_do_not_fit_the_period_are_refused_with_one_that_does(folder):
    message = refusal(folder, sensor__period_s=1, task__method="sums")
    period_s = float(message.split("at least ")[1].split(",")[0])
    timing = make_design(load_project(folder, {"sensor.period_s": period_s, "task.method": "sums"})).timing
    assert timing.work_s < timing.epoch_s == pytest.approx(period_s, rel=1e-4)


def test_too_little_heap_is_refused(folder):
    (folder / "tiny.toml").write_text('version = 1\nchip = "esp32"\nheap_bytes = 20000\n')
    assert "of heap" in refusal(folder, board__profile="tiny.toml")


def test_a_frame_over_250_bytes_is_refused(folder, monkeypatch):
    monkeypatch.setattr(common, "SCALAR_BYTES", 219 - common.CARRIED_BYTES)
    assert "frames of 251 bytes" in refusal(folder)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"task__kind": "feild"}, "Did you mean field"),
        ({"task__basis": "plain"}, "Did you mean plane"),
        ({"task__widht": 2}, "width"),
        ({"task__method": "projection"}, "squared cost"),
        ({"task__sensors": 2}, "rank, 3"),
        ({"sensor__driver": "adc", "sensor__pin": 4}, "32"),
    ],
)
def test_a_bad_setting_is_named(folder, overrides, words):
    assert words in refusal(folder, **overrides)


def test_a_design_needs_no_readings(folder):
    design = make_design(load_project(folder, {"sensor.replay": None, "sensor.driver": "sht3x"}))
    assert design.boards["esp32"]["sensor"]["driver"] == "sht3x"
    assert 0 < design.blueprint.tolerance < 0.05


def test_no_two_nodes_within_two_hops_share_a_slot(tmp_path):
    positions = sites.grid(9, 4)
    sites.write_project(tmp_path, positions, sites.field_readings(positions, 1), task={"method": "gather"})
    slots = make_design(load_project(tmp_path)).slots
    near = (np.linalg.norm(positions[:, None] - positions, axis=2) <= 15).astype(int)
    assert np.array_equal((near @ near > 0) & (slots[:, None] == slots), np.eye(36, dtype=bool))
    assert slots.max() < 30


def test_a_design_is_reused_until_an_input_changes(folder, monkeypatch):
    made = []
    monkeypatch.setattr(build, "make_design", lambda *given: made.append(1) or make_design(*given))
    first = design_for(load_project(folder))
    assert (design_for(load_project(folder)).id, len(made)) == (first.id, 1)
    assert design_for(load_project(folder, {"network.loss": 0.2})).id != first.id
    assert (design_for(load_project(folder)).id, len(made)) == (first.id, 2)
    (folder / "nodes.csv").write_text(
        (folder / "nodes.csv").read_text().replace(str(POSITIONS[5, 0]), "6.001")
    )
    assert design_for(load_project(folder)).id != first.id


def test_a_new_file_in_a_folder_of_readings_is_a_changed_input(folder):
    (folder / "logs").mkdir()
    for node in range(12):
        if node == 11:
            before = design_for(load_project(folder, {"sensor.replay": "logs"}))
        (folder / "logs" / f"{node}.csv").write_text(
            f"time,value\n0,{READINGS[0, node]}\n1,{READINGS[1, node]}\n"
        )
    after = design_for(load_project(folder, {"sensor.replay": "logs"}))
    assert [design.blueprint.arrays["sensing"].sum() for design in (before, after)] == [11, 12]


def test_a_damaged_design_is_reported_and_made_again(folder):
    first = design_for(load_project(folder))
    (stored,) = folder.glob(".fieldmesh/designs/*.npz")
    whole = stored.read_bytes()
    for size in (0, 100, len(whole) - 30):
        with pytest.raises(FieldmeshError, match="damaged"):
            Design.from_bytes(whole[:size], stored)
    stored.write_bytes(whole[:1000])
    project = load_project(folder)
    assert design_for(project).id == first.id
    assert "was damaged" in project.warnings[0]


def test_a_stored_design_gives_the_same_configs(folder):
    project = load_project(folder)
    made, task = make_design(project), task_for(project)
    stored = Design.from_bytes(made.to_bytes(), "memory")
    assert stored.fingerprint() == made.id
    assert all(node_config(stored, task, node) == node_config(made, task, node) for node in range(12))


def test_the_key_is_private_ignored_by_git_and_in_no_run(folder):
    key = network_key(folder)
    assert len(key) == 32
    assert network_key(folder) == key
    assert os.name != "posix" or (folder / "network.key").stat().st_mode & 0o777 == 0o600
    assert "network.key" in (folder / ".gitignore").read_text().split()
    written = sites.emulate(folder, epochs=1).path.read_bytes()
    assert key not in written
    assert key.hex().encode() not in written
    (folder / "network.key").write_text((folder / "network.key").read_text()[:-9])
    with pytest.raises(FieldmeshError, match="not a whole network key"):
        network_key(folder)
