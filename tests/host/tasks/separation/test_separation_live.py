"""Separation of live samples: from a recording in the emulator, and from a pin on virtual boards."""

import math
import time

import numpy as np
import pytest

from fieldmesh.fleet import collect_run
from fieldmesh.runs import Run
from fieldmesh.tasks.separation.quality import recovered_from
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.virtual.pins import Pins
from support.boards import deployed
from support.mixtures import MIXING, bursts, designed, emulated, mixed, sir_db, write_project
from support.projects import refusal

ADC = {"sensor__driver": "adc", "sensor__pin": 34}
LATER = MIXING[[2, 0, 3, 1]]
SOURCES = bursts(length=1200)


def live(folder, **keys):
    """Two epochs' worth, with another mixing in the second."""
    write_project(folder, network={"loss": 0.1}, mixtures="m.csv", truth=None, samples=600)
    signals = np.hstack([mixed(SOURCES[:, :600]), mixed(SOURCES[:, 600:], LATER)])
    np.savetxt(folder / "m.csv", 1.5 + signals.T / 10, "%.6f", ",")
    return designed(folder, **ADC, task__sources=2, **keys)


def weights(run, epoch):
    return run.epoch(epoch).values[0, :8].reshape(2, 4)


def test_each_epoch_learns_anew_from_samples_of_the_same_instants(tmp_path):
    times, stations = [[] for _ in range(4)], []

    def watch(emulator):
        stations.extend(emulator.stations)
        for station, taken in zip(stations, times, strict=True):

            def boot(read, now, resume, taken=taken, boot=station.boot):
                return boot(lambda epoch: taken.append(emulator.now) or read(epoch), now, resume)

            station.boot = boot

    project, design = live(tmp_path)
    with emulated(project, design, prepare=watch) as run:
        assert (run.summary.settled, run.summary.wrong, run.summary.scored_epochs) == (8, 0, 2)
        assert sir_db(weights(run, 0)) > 22 and sir_db(weights(run, 1), LATER) > 22
        assert run.task.figures(run)["verified"] and run.task.view(run)
        assert recovered_from(run).sources.shape == (2, 600)
    assert np.ptp(times, axis=0).max() < 1000
    assert 1e6 / np.diff(times[0][:600]).mean() == pytest.approx(
        design.blueprint.scalars["rate_hz"], rel=1e-3
    )
    separated = [stations[2].node.task.separated(source) for source in (0, 1)]
    assert np.abs(np.corrcoef(separated, SOURCES[:, 600:])[:2, 2:]).max(axis=0).min() > 0.98


def test_instants_that_a_node_missed_are_left_out_and_a_dead_sensor_is_done_without(tmp_path):
    faults = [Fault.of("stall", node=2, epoch=0, round=100, rounds=30), Fault.of("missing", node=3, epoch=1)]
    with emulated(*live(tmp_path), faults=faults) as run:
        assert (run.summary.settled, run.summary.wrong) == (8, 0)
        assert run.epoch(0).values[:, -2] == pytest.approx(570, abs=2)
        assert sir_db(weights(run, 0)) > 22 and sir_db(weights(run, 1), LATER) > 20


def test_the_rate_is_stated_and_more_is_refused(tmp_path):
    project, design = live(tmp_path, task__rate_hz=5)
    highest = math.floor(1e7 / design.timing.round_us) / 10
    assert f"the highest is {highest:g} Hz" in design.blueprint.facts["Sample rate"]
    assert 5 <= design.blueprint.scalars["rate_hz"] < 7.5
    assert f"{highest:g} Hz" in refusal(lambda: live(tmp_path, task__rate_hz=highest + 1))
    assert "only the default" in refusal(lambda: live(tmp_path, task__method="scheme1"))
    with emulated(project, design, engine="model") as run:
        assert (run.summary.settled, run.summary.wrong) == (8, 0)


def test_virtual_boards_separate_the_voltages_on_their_pins(program, tmp_path, monkeypatch):
    def read_microvolts(pins, gpio):
        now = 2 * math.pi * time.monotonic()
        sources = math.sin(2.3 * now), math.sin(1.37 * now)
        return round(1e6 * (1.5 + 0.4 * MIXING[round(pins.volts[gpio])] @ sources))

    program("micropython")
    monkeypatch.setattr(Pins, "read_microvolts", read_microvolts)
    write_project(tmp_path, mixtures=None, truth=None, samples=300)
    with (tmp_path / "fieldmesh.toml").open("a") as file:
        file.write('sources = 2\n[sensor]\ndriver = "adc"\npin = 34\n')
    with deployed(tmp_path) as (project, design, boards):
        for row, board in enumerate(boards):
            board.set_voltage(34, row)  # tells the function above which mixture this pin has
        collect_run(project, design, boards.ports[:1], tmp_path / "boards.run", seconds=120, epochs=1)
    with Run(tmp_path / "boards.run") as run:
        found = recovered_from(run)
        assert found.settled and sir_db(found.weights) > 20
        assert run.task.findings(run) and run.task.view(run)
        assert "only weights" in refusal(lambda: run.task.export(run, tmp_path / "out.csv"))
