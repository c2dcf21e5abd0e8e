"""Designs leave a chip time for its work, and the firmware engine shows when they do not."""

import pytest

from benchmarks.support import sites
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_hil.emulator.radio import RING_OVERHEAD
from fieldmesh_node.frame import EPOCH, PHASE, ROUND, Seal

POSITIONS = sites.grid()


def project_with(folder, method, **overrides):
    sites.write_project(
        folder, POSITIONS, sites.field_readings(POSITIONS), task={"method": method, "rounds": 30}
    )
    (folder / "slow.toml").write_text('version = 1\nchip = "esp32"\nslowness = 8\n')
    return load_project(folder, overrides)


def punctual_share(project, design):
    """Of the frames that two epochs' designed rounds of work should have, those that leave on time."""
    task, timing, sent = task_for(project), design.timing, []
    emulator = Emulator(design, task, task.inputs(project, design))
    seal = Seal(emulator.key, design.id)
    emulator.on_frame = lambda _, node, frame: sent.append((node, seal.open(frame)))
    emulator.run_through(2)
    punctual = sum(
        header[PHASE] - timing.slot_us(design.slots[node]) < 1400
        for node, header in sent
        if header[EPOCH] in (1, 2) and header[ROUND] < timing.rounds
    )
    return punctual / (2 * timing.rounds * len(POSITIONS))


@pytest.mark.parametrize("method", ["sums", "gather"])
def test_slow_chips_are_late_unless_the_design_knows_of_them(tmp_path, method):
    project = project_with(tmp_path, method, **{"board.profile": "slow.toml"})
    assert punctual_share(project, make_design(project)) >= 0.99
    project = project_with(tmp_path, method)
    design = make_design(project)
    assert punctual_share(project, design) >= 0.99
    design.slowness = {"esp32": 8}
    assert punctual_share(project, design) < 0.7


def test_a_period_that_suits_the_radio_but_not_the_chip_is_kept_with_a_warning(tmp_path):
    period_s = round(make_design(project_with(tmp_path, "gather")).timing.epoch_s + 0.1, 1)
    keys = {"sensor.period_s": period_s, "board.profile": "slow.toml"}
    design = make_design(project_with(tmp_path, "gather", **keys))
    assert design.timing.epoch_s == pytest.approx(period_s, rel=1e-4)
    assert any("Set period_s to at least" in warning for warning in design.warnings)


def started(folder):
    project = project_with(folder, "sums")
    design, task = make_design(project), task_for(project)
    emulator = Emulator(design, task, task.inputs(project, design))
    emulator.run_through(0)
    return emulator, emulator.stations[int(design.network.degrees.argmax())]


def test_a_busy_node_loses_the_frames_that_its_ring_cannot_hold(tmp_path):
    emulator, station = started(tmp_path)
    timing, heard, accept = emulator.design.timing, [], station.node.accept
    emulator.run_for(timing.idle_rounds * timing.round_us)
    station.catch_up()
    station.node.accept = lambda header, frame, now: (heard.append(len(frame)), accept(header, frame, now))
    station.busy_until, station.easy_until = emulator.now + 10_000_000, 0
    emulator.run_for(9_000_000)
    station.catch_up()
    assert 4096 - 100 < sum(size + RING_OVERHEAD for size in heard) < 4096


def test_records_reach_a_cable_no_faster_than_it_prints_them(tmp_path):
    emulator, station = started(tmp_path)
    station.node.relay.collect(True, station.node.epoch)
    station.print([bytes(100)] * 700, emulator.now)  # ten seconds' worth
    relayed, take = [], station.node.relay._take
    station.node.relay._take = lambda *batch: (relayed.append(take(*batch)), relayed[-1])[1]
    emulator.run_for(9_000_000)
    assert relayed and not any(relayed)
    emulator.run_for(4_000_000)
    assert any(relayed)
