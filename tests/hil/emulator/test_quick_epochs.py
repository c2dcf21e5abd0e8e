"""Epochs that end when their work is done, results for a set of readings, and their way to one cable."""

import csv
from collections import Counter

import numpy as np
import pytest

from benchmarks.campaign import field
from benchmarks.support import fits, sites
from fieldmesh.report.figures import run_figures
from fieldmesh.report.findings import findings
from fieldmesh.runs.export import export_csv
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import config, record
from fieldmesh_node.node import Node

POSITIONS = sites.grid()
READINGS = sites.field_readings(POSITIONS, epochs=12)
PLANE = fits.plane(POSITIONS)
WEST, EAST = (0, 1, 4, 5, 8, 9), (2, 3, 6, 7, 10, 11)
GATHER, SUMS = {"task.method": "gather"}, {"task.method": "sums", "task.standby": False}
PERIODS = [{}, {"sensor.period_s": 20}]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    network = {"loss": 0.3, "range_m": 12}
    task = {"basis": "constant"}
    return sites.write_project(
        tmp_path_factory.mktemp("site"), POSITIONS, READINGS, network=network, task=task
    )


def emulated(folder, overrides, *faults, **options):
    run = sites.emulate(folder, overrides, faults=faults, **options)
    assert field.wrong(run, PLANE[:, :1]) == run.summary.wrong == 0
    return run


class Watch:
    """When each epoch began, when its last result was ready, and how many frames each node sent."""

    def __init__(self):
        self.began, self.ready, self.frames = {}, {}, Counter()

    def __call__(self, emulator):
        self.emulator, keep = emulator, emulator.on_record

        def note(data):
            entry = record.Record(data)
            self.began.setdefault(entry.epoch, emulator.now)
            if entry.kind == record.RESULT:
                self.ready[entry.epoch] = emulator.now + emulator.stations[entry.node].costs.finish_us
            keep(data)

        emulator.on_record = note
        emulator.on_frame = lambda time, sender, frame: self.frames.update([(emulator.epoch, sender)])


@pytest.mark.parametrize("period", PERIODS)
@pytest.mark.parametrize("method", [GATHER, SUMS])
def test_work_ends_well_below_the_ceiling_and_answer_s_is_the_time_that_it_took(folder, method, period):
    run = emulated(folder, method | period, epochs=4, prepare=(watch := Watch()))
    timing = run.design.timing
    assert run.summary.settled == 48
    taken_s = np.mean([watch.ready[epoch] - watch.began[epoch] for epoch in range(4)]) / 1e6
    assert taken_s < 0.7 * timing.work_s
    assert run_figures(run)["answer_s"] == pytest.approx(taken_s, abs=timing.round_us / 1e6)
    pace_s = (watch.began[3] - watch.began[1]) / 2e6
    assert pace_s == pytest.approx(20, rel=1e-3) if period else pace_s < 0.75 * timing.epoch_s


@pytest.mark.parametrize("method", [GATHER, SUMS])
def test_rounds_that_are_named_run_exactly(folder, method):
    run = emulated(folder, method | {"task.rounds": 200}, epochs=2, prepare=(watch := Watch()))
    assert {row[6] for row in run.records() if row[1] == record.HEALTH} == {200}
    assert min(watch.frames[1, node] for node in range(12)) == 200
    assert run.answer_s > run.design.timing.work_s


def test_too_few_named_rounds_mark_results_and_take_nobody_for_dead(folder):
    run = emulated(folder, GATHER | {"task.rounds": 1}, epochs=4)
    assert run.summary.unsettled > 24 and not run.summary.left_out


def test_sums_is_quicker_for_a_multiplier_that_it_keeps_and_a_reboot_leaves_no_bias(tmp_path):
    readings = READINGS[0] + np.random.default_rng(0).normal(0, 0.01, (7, 12))
    sites.write_project(tmp_path, POSITIONS, readings.astype(np.float32), network={"loss": 0.1})
    run = sites.emulate(tmp_path, SUMS, faults=[Fault.of("reboot", node=5, epoch=3, round=2)])
    assert field.wrong(run, PLANE) == 0
    rounds = [epoch.settled_round.max() for epoch in run.epochs()]
    assert not run.epoch(3).settled.any() and run.epoch(6).settled.all()
    assert max(rounds[1:3]) < 0.85 * rounds[0]


@pytest.mark.parametrize("period", PERIODS)
def test_gather_outlives_deaths_soon_stops_waiting_and_takes_the_dead_back(folder, tmp_path, period):
    dead = (1, 6, 7, 11)
    run = emulated(folder, GATHER | period, Fault.of("death", nodes=list(dead), epoch=1, epochs=5))
    alive, ceiling = np.setdiff1d(range(12), dead), run.design.timing.rounds
    for number in range(1, 6):
        epoch = run.epoch(number)
        assert epoch.settled[alive].all() and epoch.settled_sets() == [dead]
        assert (epoch.settled_round.max() == ceiling) == (number < 3)
    assert run.epoch(11).settled.all() and run.epoch(11).settled_sets() == [()]
    assert "without nodes" in " ".join(finding.text for finding in findings(run))
    export_csv(run, tmp_path / "all.csv", everything=True)
    rows = csv.DictReader((tmp_path / "all.csv").read_text().splitlines())
    assert tuple(int(r["node"]) for r in rows if (r["epoch"], r["quantity"]) == ("4", "left_out")) == dead


@pytest.mark.parametrize("period", PERIODS)
def test_each_side_of_a_split_answers_for_its_own_readings_and_says_so(folder, tmp_path, period):
    run = emulated(folder, GATHER | period, Fault.of("partition", nodes=list(WEST), epoch=1, epochs=5))
    assert (run.summary.settled, run.summary.missing) == (144, 0)
    epoch = run.epoch(4)
    assert (epoch.left_out(0), epoch.left_out(3)) == (EAST, WEST)
    assert run.epoch(9).settled_sets() == [()]
    export_csv(run, tmp_path / "all.csv", everything=True)
    rows = csv.DictReader((tmp_path / "all.csv").read_text().splitlines())
    said = {r["quantity"] for r in rows if (r["epoch"], r["node"]) == ("4", "3") and ":" in r["quantity"]}
    assert said == {f"without:{node}" for node in WEST}


@pytest.mark.parametrize("overrides", [GATHER, GATHER | PERIODS[1], SUMS])
def test_one_cable_gets_each_reading_and_result_as_its_node_logged_it(folder, overrides):
    logged = set()

    def tap(emulator):
        take = emulator._take_records
        emulator._take_records = lambda station, records: (
            logged.update(data for data in records if record.Record(data).node == station.index),
            take(station, records),
        )

    run = emulated(folder, overrides, epochs=5, collect_at=0, prepare=tap)
    assert (run.summary.settled, run.summary.scored_epochs) == (60, 5)
    own = {(r.epoch, r.kind, r.node, r.status, r.round) for r in map(record.Record, logged)}
    assert {(*row[:3], row[4], row[6]) for row in run.records()} <= own
    np.testing.assert_array_equal([epoch.readings[:, 0] for epoch in run.epochs()], READINGS[:5])
    assert run.health.epochs[1:].max() < 3 and run.health.epochs[0] == 5


def test_what_cannot_reach_the_cable_is_not_in_the_run(folder):
    run = emulated(folder, GATHER, Fault.of("partition", nodes=list(WEST)), epochs=3, collect_at=0)
    assert all(tuple(np.flatnonzero(epoch.status >= 0)) == WEST for epoch in run.epochs())
    assert "18 of 36 results reached the cable at node 0." in [finding.text for finding in findings(run)]


def test_a_kernel_that_is_restored_knows_the_dead_and_keeps_its_waiting_records(folder):
    emulated(folder, GATHER, Fault.of("death", nodes=[1, 6]), epochs=3, prepare=(watch := Watch()))
    emulator, old = watch.emulator, watch.emulator.stations[3].node
    new = Node(config.decode(emulator.configs[3]), emulator.key, lambda epoch: [20.0], 0, old.resume)
    new.restore(saved := old.save())
    assert len(saved) <= 600 and new.save() == saved
    assert [node for node, missed in enumerate(new.task.save_state()[:12]) if missed] == [1, 6]
    new.relay.collect(True, new.epoch)
    assert [entry.epoch for entry in map(record.Record, new.records) if entry.kind == record.RESULT] == [
        0,
        1,
        2,
    ]


def test_a_project_with_only_a_driver_is_emulated_on_readings_that_are_called_generated(tmp_path):
    sensor = {"replay": None, "driver": "sht3x", "quantity": "humidity"}
    sites.write_project(tmp_path, POSITIONS[:5], READINGS[:, :5], sensor=sensor, task={"method": "auto"})
    run = sites.emulate(tmp_path, epochs=3)
    assert (run.summary.settled, run.summary.wrong) == (15, 0)
    assert np.abs(run.epoch(0).readings - 50).max() < 30
    assert run_figures(run)["readings"] == "generated" and "generated" in findings(run)[0].text
