"""The separation task from project to sources, on both engines, under faults and on real MicroPython."""

import csv
import json

import numpy as np
import pytest
from scipy.io import wavfile
from typer.testing import CliRunner

from fieldmesh.contract.lookup import task_for
from fieldmesh.provision import node_config
from fieldmesh.tasks.separation.quality import recovered_from
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record
from support.boards import run_on_boards
from support.mixtures import MIXING, bursts, designed, emulated, sir_db, speech, write_project
from support.projects import refusal
from support.stepping import run_tasks

FIRMWARE = {"clip": {"samples": 600}, "scheme1": {"blocks": 70}, "scheme2": {"blocks": 30, "samples": 600}}
GRID_MIXING = np.random.default_rng(0).normal(size=(25, 4))


def command(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_the_starter_goes_from_init_to_sound(tmp_path):
    run = tmp_path / "first.run"
    command("init", tmp_path, "--task", "separation")
    assert "5500 Hz" in command("design", tmp_path)  # 200 samples in a round of 33 ms, less 10%
    command("emulate", tmp_path, "--out", run, "--loss", 0.1)
    command("report", run, "--out", tmp_path / "r.html", "--json", tmp_path / "r.json")
    figures = json.loads((tmp_path / "r.json").read_text())
    assert figures["sir_db"] > 24 > figures["sinr_db"] > 18
    assert (figures["settled"], figures["wrong"]) == (4, 0)
    assert (tmp_path / "r.html").read_text().count("<audio") == 8

    command("export", run, "--out", tmp_path / "out.wav")
    command("export", run, "--out", tmp_path / "out.csv", "--sources")
    rate, both = wavfile.read(tmp_path / "out.wav")
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    assert rate == 8000 and table[-1, 0] == pytest.approx(6 - 1 / rate)
    for k, name in enumerate(["tune", "voice"]):
        truth = wavfile.read(tmp_path / f"{name}.wav")[1]
        for found in (both[:, k], wavfile.read(tmp_path / f"out-{k + 1}.wav")[1], table[:, k + 1]):
            assert abs(np.corrcoef(found, truth)[0, 1]) > 0.99

    command("export", run, "--out", tmp_path / "weights.csv")
    with (tmp_path / "weights.csv").open() as file:
        rows = {row["quantity"]: float(row["value"]) for row in csv.DictReader(file) if row["node"] == "3"}
    weights = np.array([[rows[f"source {p} weight of node {k}"] for k in "1234"] for p in "12"])
    assert sir_db(weights) == pytest.approx(figures["sir_db"], abs=1.5)


@pytest.mark.parametrize("loss", [0, 0.1])
def test_speech_reaches_28_db(shared, tmp_path, loss):
    folder = shared("data/speech")
    truth = [str(folder / "arctic_aew.wav"), str(folder / "libri_3080.wav")]
    write_project(tmp_path, mixtures=None, truth=truth)
    with emulated(
        *designed(tmp_path, network__loss=loss, task__mixing=MIXING.tolist(), task__noise=0.02)
    ) as run:
        assert run.summary.settled == 4
        assert run.task.figures(run)["sir_db"] == pytest.approx(sir_db(recovered_from(run).weights))
        assert sir_db(recovered_from(run).weights) >= 28


@pytest.mark.parametrize("method", FIRMWARE)
def test_loss_changes_nothing_and_the_engines_agree(tmp_path, method):
    network = {"loss": 0.3, "burst": 3}
    project, design = designed(write_project(tmp_path, network=network, method=method, **FIRMWARE[method]))
    values = []
    for engine in ("firmware", "model"):
        with emulated(project, design, engine=engine, epochs=2) as run:
            assert (run.summary.settled, run.summary.wrong) == (8, 0)
            assert sir_db(recovered_from(run).weights) > 18
            values.append(run.epoch(1).values)
    assert values[0] == pytest.approx(values[1], abs=1e-3)


def test_groups_differ_on_a_sparse_network_and_a_node_with_too_few_is_marked(tmp_path):
    mixing = np.random.default_rng(3).normal(size=(6, 3))
    write_project(
        tmp_path, mixing=mixing, noise=1e-3, columns=5, network={"range_m": 1.45}, bits=16, samples=900
    )
    project, design = designed(tmp_path)
    assert any("within reach of node 5 to" in warning for warning in design.warnings)
    with emulated(project, design) as run:
        epoch = run.epoch(0)
        assert epoch.status[4] == record.UNDETERMINED and epoch.settled[1]
        assert not run.summary.wrong
        assert recovered_from(run).demixers[0].node == 1


def test_a_wrong_answer_would_be_caught(tmp_path):
    with emulated(*designed(write_project(tmp_path, samples=600)), engine="model") as run:
        epoch = run.epoch(0)
        weights = epoch.values[:, :8]
        weights[0, :4] *= -1
        weights[1] = np.roll(weights[1], 4)
        weights[2, 0] += 0.003
        assert run.score(epoch).wrong.tolist() == [True, True, True, False]


SCHEDULES = {
    "death": [Fault.of("death", node=2, epoch=0, round=2)],
    "reboot": [Fault.of("reboot", node=1, epoch=1, round=1), Fault.of("stall", node=3, epoch=0, rounds=25)],
    "sensors": [Fault.of("stuck", node=4, value=3.0, epochs=2), Fault.of("missing", node=1, epoch=1)],
    "radio": [
        Fault.of("partition", nodes=[1, 2], epoch=0, epochs=1),
        Fault.of("loss", share=0.3, epoch=1, epochs=1),
        *(Fault.of(kind, share=0.1, epoch=1, epochs=2) for kind in ("duplicate", "late", "damage", "replay")),
        Fault.of("drift", node=2, value=5.0),
    ],
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("method", FIRMWARE)
def test_every_result_is_right_or_marked(tmp_path, method, schedule):
    project, design = designed(write_project(tmp_path, method=method, **FIRMWARE[method]))
    with emulated(project, design, faults=SCHEDULES[schedule], epochs=4) as run:
        assert run.summary.wrong == 0
        assert run.summary.unsettled or schedule == "sensors"
        assert run.epoch(3).settled.sum() >= 3
        assert sir_db(recovered_from(run).weights) > 12


@pytest.mark.parametrize(
    ("number", "keys"),
    [
        *((number, {"batch": 20}) for number in (8, 9, 10, 11, 12)),
        *((13, {"consensus": form}) for form in ("amm", "fusion")),
        *((14, {"consensus": form}) for form in ("amm", "fusion", "averaging")),
    ],
)
def test_the_printed_algorithms_separate_by_name(tmp_path, number, keys):
    noise = 0 if number == 12 else 0.02
    write_project(
        tmp_path, noise=noise, method=f"algorithm{number}", samples=20_000 if number < 13 else 8000, **keys
    )
    with emulated(*designed(tmp_path), engine="model") as run:
        assert (run.summary.settled, run.summary.wrong) == (4, 0)
        assert sir_db(recovered_from(run).weights) > 20


def test_a_consensus_cut_short_is_marked(tmp_path):
    write_project(tmp_path, method="algorithm14", samples=5000, iterations=2)
    with emulated(*designed(tmp_path), engine="model") as run:
        assert set(run.summary.reasons) == {record.INEXACT}
        assert "unsettled" in run.task.findings(run)[0][0]


def test_methods_without_firmware_name_their_engine(tmp_path):
    project, design = designed(write_project(tmp_path, method="algorithm9", samples=200))
    assert "--engine model" in refusal(lambda: emulated(project, design))
    assert "--engine model" in refusal(lambda: node_config(design, task_for(project), 0))
    assert not (tmp_path / "test.run").exists()


def test_algorithm_11_reaches_20_db_on_the_8_neighbour_grid(shared, tmp_path):
    sources = speech(shared("data/speech"))[:4, ::4]
    write_project(tmp_path, sources, GRID_MIXING, columns=5, method="algorithm11", batch=10)
    project, design = designed(tmp_path)
    assert design.network.degrees.max() == 8
    with emulated(project, design, engine="model") as run:
        assert sir_db(recovered_from(run).weights, GRID_MIXING) >= 20
        figures = run.task.figures(run)
    # Each way: 40 links of 1 m and 32 of root 2.
    assert (figures["messages_per_sample"], figures["power_per_sample"]) == (144, 2 * (40 + 32 * 2))


def test_algorithm_12_saves_messages_and_power(tmp_path):
    write_project(
        tmp_path, None, GRID_MIXING[:9, :2], 0, 3, {"range_m": 3}, method="algorithm12", samples=8000
    )
    with emulated(*designed(tmp_path), engine="model") as run:
        figures = run.task.figures(run)
    assert figures["sir_db"] > 20
    assert figures["messages_per_sample"] < 0.8 * 72 and figures["power_saved"] > 0.2


def test_mixtures_come_from_files_per_node_and_from_tables(tmp_path):
    write_project(tmp_path, bursts(length=600))
    signals = wavfile.read(tmp_path / "mixtures.wav")[1]
    for k in range(4):
        wavfile.write(tmp_path / f"mic-{k + 1}.wav", 16_000, signals[:, k].copy())
    table = np.column_stack([np.arange(600) / 16_000, signals[:, ::-1]])
    np.savetxt(tmp_path / "named.csv", table, "%.9g", ",", header="time,4,3,2,1", comments="")
    np.savetxt(tmp_path / "lettered.csv", signals, "%.9g", ";", header="a;b;c;d", comments="")
    np.savetxt(tmp_path / "bare.csv", signals, "%.9g", ",")
    np.savetxt(tmp_path / "ids.csv", signals, "%.9g", ",", header="1,2,3,4", comments="")
    signals = signals - signals.mean(axis=0, dtype=float)
    for name in ("mic-{id}.wav", "named.csv", "lettered.csv", "bare.csv", "ids.csv"):
        blueprint = designed(tmp_path, task__mixtures=name, task__truth=None, task__sources=2)[1].blueprint
        assert blueprint.arrays["mixtures"] == pytest.approx(signals.T, abs=1e-6), name
        assert blueprint.scalars["rate_hz"] == (16_000 if name[0] in "mn" else None)
    fewer = designed(tmp_path, network__exclude=[2])[1].blueprint
    assert fewer.arrays["mixtures"] == pytest.approx(signals.T[[0, 2, 3]], abs=1e-6)


def test_a_replayed_table_with_gaps_separates_without_the_truth(tmp_path):
    sources = bursts(length=900)
    write_project(tmp_path, sources, mixtures=None, truth=None)
    signals = 20 + wavfile.read(tmp_path / "mixtures.wav")[1]
    signals[7, 1] = np.nan
    table = np.column_stack([np.arange(900), signals])
    np.savetxt(tmp_path / "log.csv", table, "%.7g", ",", header="time,1,2,3,4", comments="")
    project, design = designed(tmp_path, sensor__replay="log.csv", task__sources=2)
    with emulated(project, design, engine="model") as run:
        assert run.task.figures(run)["sir_db"] is None
        assert not any(part.audio for part in run.task.view(run))
        assert "rate_hz" in refusal(lambda: run.task.export(run, tmp_path / "out.wav"))
        run.task.export(run, tmp_path / "out.csv")
    found = np.genfromtxt(tmp_path / "out.csv", delimiter=",", skip_header=1)[:, 1:].T
    assert np.isnan(found[:, 7]).all()
    assert np.abs(np.corrcoef(found[:, 8:], sources[:, 8:])[:2, 2:]).max(axis=0).min() > 0.98


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"task__mixtures": None}, "is needed"),
        ({"task__mixtures": "truth.wav"}, "2 signals for 4 nodes"),
        ({"task__truth": None}, "sources = 2"),
        ({"task__sources": 5}, "5 sources cannot be told apart by 4 sensors"),
        ({"task__mixing": [[1, 2]]}, "Keep one"),
        ({"task__mixtures": None, "task__mixing": [[1, 2], [3]]}, "each row needs 2 numbers"),
        ({"task__batch": 5}, "no effect on clip"),
        ({"task__method": "scheme2", "network__range_m": 1.1}, "every node to hear every other"),
        ({"task__method": "algorithm13", "task__consensus": "averaging"}, "only algorithm14"),
        ({"task__method": "algorithm9", "task__samples": 70_000}, "larger batch"),
        ({"task__samples": 7000}, "at most 6000 samples"),
        ({"sensor__driver": "sht3x"}, "same instants"),
        ({"task__method": "algorithm10", "task__blocks": 9, "network__range_m": 1.1}, "Use algorithm11"),
        ({"task__method": "algorithm11", "task__blocks": 9, "task__batch": 60}, "Lower batch"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, keys, words):
    assert words in refusal(lambda: designed(write_project(tmp_path), **keys))


def test_the_design_warns_of_what_will_not_separate(tmp_path):
    def warnings(**keys):
        return " ".join(designed(tmp_path, **keys)[1].warnings)

    write_project(tmp_path, samples=600)
    assert warnings() == ""
    assert "with 3 for 2 sources" in warnings(network__exclude=[4])
    wavfile.write(tmp_path / "late.wav", 16_000, np.roll(wavfile.read(tmp_path / "truth.wav")[1], 5, axis=0))
    assert "instantaneous" in warnings(task__truth="late.wav")
    write_project(tmp_path, mixing=np.array([[1, 1], [1, 0.02], [0.5, 0], [-1, 0.05]]), samples=600)
    assert "Too few sensors hear source 2" in warnings()
    assert "at only node 1" in warnings(task__truth=None, task__sources=2)


@pytest.mark.parametrize("method", FIRMWARE)
def test_micropython_gives_the_central_answer(program, tmp_path, method):
    write_project(tmp_path, network={"loss": 0.2}, method=method, **FIRMWARE[method])
    project, design = designed(tmp_path)
    configs = [node_config(design, task_for(project), node) for node in range(4)]
    clips = design.blueprint.arrays["clips"].reshape(4, -1).tolist()
    quiet, doubts, values = run_tasks(program, tmp_path, configs, clips, loss=0.2)
    assert all(quiet)
    assert not any(doubts)
    with emulated(project, design, engine="model") as run:
        central = run.score(run.epoch(0)).central
    assert np.array(values)[:, :-1] == pytest.approx(central, abs=1e-3)


def test_virtual_boards_separate(program, tmp_path):
    program("micropython")
    write_project(tmp_path, network={"loss": 0.1}, samples=600)
    with run_on_boards(tmp_path) as run:
        assert run.summary.settled >= 4 and not run.summary.wrong
        assert run.task.figures(run)["sir_db"] > 24
