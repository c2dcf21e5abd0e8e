"""The emulated radio, and the kernel's timekeeping and relay on it."""

import gc
import tracemalloc
from random import Random

import numpy as np
import pytest
from scipy import sparse

from benchmarks.support import sites
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.project.network import Network
from fieldmesh.provision import design_for
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_hil.emulator.radio import Radio
from fieldmesh_hil.emulator.station import Station
from fieldmesh_node import record

POSITIONS = sites.grid()
READINGS = sites.field_readings(POSITIONS)


def radio(delivery, burst=None):
    matrix = sparse.csr_array(np.array(delivery, float))
    return Radio(Network(tuple("abc"[: len(delivery)]), None, matrix, matrix > 0, 0, burst), Random(1))


def emulator(folder, seed=0, positions=POSITIONS, **sections):
    project = load_project(
        sites.write_project(folder, positions, sites.field_readings(positions), **sections)
    )
    design, task = design_for(project), task_for(project)
    made, log = Emulator(design, task, task.inputs(project, design), seed), []
    made.on_record = lambda data: log.append(record.Record(data))
    return made, log


def statuses(log, epoch):
    return [entry.status for entry in log if (entry.kind, entry.epoch) == (record.RESULT, epoch)]


@pytest.mark.parametrize(("burst", "outage"), [(None, 1 / 0.7), (10, 10)])
def test_each_direction_has_its_own_delivery_and_outages(burst, outage):
    air = radio([[0, 0.7], [0.2, 0]], burst)
    forth, back = (np.array([bool(air.receivers(sender, 0)) for _ in range(60_000)]) for sender in (0, 1))
    assert (forth.mean(), back.mean()) == pytest.approx((0.7, 0.2), abs=0.02)
    assert (~forth).sum() / (forth[:-1] & ~forth[1:]).sum() == pytest.approx(outage, rel=0.07)


def test_hidden_senders_collide_only_while_their_frames_overlap():
    air = radio([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    assert air.send(0, 20, 0) == 696
    air.send(2, 20, 695)
    assert air.receivers(0, 0) == air.receivers(2, 695) == []
    air.send(0, 20, 1391)
    assert air.receivers(0, 1391) == [1]


def test_a_sender_hears_nothing_and_frames_and_buffers_are_bounded():
    air = radio([[0, 1], [0, 0]])
    air.send(1, 250, 0)
    air.send(0, 20, 100)
    assert air.receivers(0, 100) == []
    with pytest.raises(ValueError, match="250"):
        air.send(0, 251, 10_000)
    station = Station(0, None, None, 0, 0)
    for number in range(40):
        station.buffer(bytes([number]) * 250)
    assert [frame[0] for frame in station.ring] == list(range(4095 // 264))


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_one_seed_gives_one_run(tmp_path, engine):
    sites.write_project(tmp_path, POSITIONS, READINGS[:2], network={"loss": 0.3})
    one, again, other = (
        list(sites.emulate(tmp_path, engine=engine, seed=seed).records()) for seed in (4, 4, 5)
    )
    assert one == again != other


def test_drifting_clocks_keep_their_slots_through_idle_periods_and_tick_wraps(tmp_path):
    network, log = emulator(tmp_path, sensor={"period_s": 300})
    for station in network.stations:
        station.rate = 1 + (50e-6 if station.index % 2 else -50e-6)
    began = []
    network.on_epoch = lambda epoch: began.append(network.now)
    network.run_through(0)
    network.radio.collisions = 0  # while clocks are still being found, frames do collide
    network.run_through(7)
    assert network.now > 2 * 2**30 * 0.9
    assert network.radio.collisions == 0
    assert all(statuses(log, epoch) == [record.SETTLED] * 12 for epoch in range(8))
    np.testing.assert_allclose(np.diff(began), 300e6 / (1 + 50e-6), atol=3000)


@pytest.mark.parametrize("seed", range(4))
def test_nodes_that_boot_minutes_apart_find_one_clock(tmp_path, seed):
    network, log = emulator(tmp_path, seed, network={"loss": 0.2, "range_m": 9}, task={"basis": "constant"})
    random = Random(seed)
    for node in range(12):
        network.add(Fault.of("death", node=node, rounds=random.randrange(1, 3000)))
    network.run_for(3100 * network.design.timing.round_us)
    last = network.epoch + 3
    network.run_through(last)
    assert statuses(log, last) == [record.SETTLED] * 12


def test_epoch_numbers_wrap(tmp_path):
    network, log = emulator(tmp_path)
    for station in network.stations:
        station.resume = 2**30 - 1
    network.run_for(round(3.5e6 * network.design.timing.epoch_s))
    assert statuses(log, 2**30 - 1) == statuses(log, 0) == statuses(log, 1) == [record.SETTLED] * 12


@pytest.mark.parametrize(
    "sections",
    [{}, {"task": {"method": "gather"}}, {"sensor": {"period_s": 30}}],
    ids=["sums", "gather", "idle"],
)
def test_one_cable_gets_every_nodes_records_over_many_lossy_hops(tmp_path, sections):
    sections["task"] = sections.get("task", {}) | {"basis": "constant"}
    network, _ = emulator(
        tmp_path, positions=sites.grid(8, 2), network={"loss": 0.3, "range_m": 9}, **sections
    )
    network.run_through(0)
    cable = network.stations[0].node
    cable.relay.collect(True, cable.epoch)
    collected, written = set(), set()
    attend = network._attend

    def note(station, node, *more):
        (collected if node is cable else written).update(node.records)
        attend(station, node, *more)

    network._attend = note
    network.run_through(10)
    # While nothing changes, health travels in one epoch of eight.
    wanted = {
        data
        for data in written
        if record.Record(data).epoch in ((8,) if data[0] == record.HEALTH else range(2, 9))
    }
    assert len(wanted) == 15 * (2 * 7 + 1)
    assert wanted <= collected

    cable.relay.collect(False, cable.epoch)
    network.run_through(13)
    assert not any(station.node.relay.routed for station in network.stations)


def test_flooded_readings_wait_for_a_host_that_is_away_for_some_epochs(tmp_path):
    network, _ = emulator(
        tmp_path, positions=sites.grid(3, 2), task={"method": "gather"}, sensor={"period_s": 30}
    )
    network.run_through(0)
    cable, collected, attend = network.stations[0].node, [], network._attend

    def note(station, node, *more):
        collected.extend(map(record.Record, node.records if node is cable and cable.relay.collecting else ()))
        attend(station, node, *more)

    network._attend = note
    for listening, last in ((True, 3), (False, 6), (True, 9)):
        cable.relay.collect(listening, cable.epoch)
        network.run_through(last)
    readings = {(entry.epoch, entry.node) for entry in collected if entry.kind == record.READING}
    assert readings >= {(epoch, node) for epoch in range(9) for node in range(1, 6)}


def test_memory_stays_flat_under_hostile_frames(tmp_path):
    network, _ = emulator(tmp_path, positions=sites.grid(3, 2), task={"method": "gather"})
    network.on_record = len
    for kind in ("forge", "foreign", "replay", "damage"):
        network.add(Fault.of(kind, share=0.1))
    network.run_through(24)  # tracing is slow, and six epochs of it see all that a node replaces
    tracemalloc.start()
    held = []
    for last in (30, 60):
        network.run_through(last)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 6000  # the smallest object kept per rejected frame would be 400 kB


def test_two_networks_share_a_channel(tmp_path):
    (one, log), (other, other_log) = (
        emulator(tmp_path / name, task={"width": w}) for name, w in (("a", 1), ("b", 2))
    )
    alone, alone_log = emulator(tmp_path / "a", task={"width": 1})
    for sender, hearer in ((one, other), (other, one)):
        sender.on_frame = lambda _, node, frame, hearer=hearer: hearer._hand_over(
            hearer.stations[node], frame
        )
    other.run_for(3_000_000)  # so that its clock is ahead
    while one.epoch < 2:
        for network in (one, other, alone):
            network.run_for(10_000)
    results = [[(r.node, r.values) for r in each if r.kind == record.RESULT] for each in (log, alone_log)]
    assert results[0] == results[1]
    assert statuses(log, 1) == statuses(other_log, 1) == [record.SETTLED] * 12
    assert all(entry.values[record.FOREIGN] for entry in log if entry.kind == record.HEALTH)
