"""The precoding task, from a project to its report. Expected samples come from plain matrix products."""

import json

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from benchmarks.support import sites
from fieldmesh.contract.lookup import task_named
from fieldmesh.design import precoders
from fieldmesh.design.precoding import hexagonal_layout
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.report import write_report
from fieldmesh.report.figures import run_figures
from fieldmesh.tasks.precoding.designer import shortfall
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.precoding import Task as NodeTask
from support.projects import refusal

CHANNELS = hexagonal_layout(3, 2, seed=1).channels[:, :5]
LIMITS = {"power": 1.0, "leakage_limit": 1e-4, "noise": 5e-4}


def project(folder, arrays=None, file="channels.npz", network=None, **task):
    (folder / "nodes.csv").write_text("id\nnorth\neast\nwest\n")
    arrays = {"channels": CHANNELS} if arrays is None else arrays
    savemat(folder / file, arrays) if file.endswith(".mat") else np.savez(folder / file, **arrays)
    task = {"kind": "precoding", "channels": file, "block": 8} | LIMITS | task
    network = {"nodes": "nodes.csv", "loss": 0.1} | (network or {})
    sites.write_settings(folder, {"network": network, "task": task})
    return folder


def design_of(folder):
    return design_for(load_project(folder))


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_the_starter_runs_as_it_is(tmp_path, engine):
    task_named("precoding").write_starter(tmp_path)
    with sites.emulate(tmp_path, engine=engine, epochs=2) as run:
        figures = run_figures(run)
    assert run.design.network.loss == 0.1
    assert (figures["settled"], figures["wrong"]) == (14, 0)
    assert figures["error"] < 1e-6
    assert figures["received_power_error"] < 1e-6
    assert figures["gap"] < 1e-4


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_nodes_apply_their_precoders_to_the_users_symbols(tmp_path, engine):
    symbols = np.exp(2j * np.pi * np.random.default_rng(0).random((13, 5, 2)))
    np.savez(tmp_path / "symbols.npz", symbols=symbols)
    folder = project(tmp_path, symbols="symbols.npz", streams=2, recovery="randomisation")
    with sites.emulate(folder, engine=engine) as run:
        run.task.export(run, tmp_path / "blocks.mat")
        beams = run.task.provisions(run.design)["precoders"]
    blocks = loadmat(tmp_path / "blocks.mat")
    samples = np.concatenate(blocks["samples"], axis=1)
    assert np.abs(beams[..., 1]).max() > 0.1
    assert samples[:, :13] == pytest.approx(np.einsum("qiab,tib->qta", beams, symbols), abs=1e-6)
    assert not samples[:, 13:].any()
    assert np.concatenate(blocks["symbols"])[:13] == pytest.approx(symbols, abs=1e-6)


def test_a_reference_case_is_a_channels_file_with_its_own_limits(tmp_path, shared):
    case = dict(np.load(shared("cases/precoding-small.npz")))
    folder = project(tmp_path, case, "case.mat", method="distributed", **dict.fromkeys(LIMITS))
    assert 0.99 * case["optimum"] < design_of(folder).blueprint.arrays["objective"] < case["optimum"]


@pytest.mark.parametrize(
    ("file", "arrays", "keys", "meant"),
    [
        ("h.mat", {"H": CHANNELS.transpose(2, 3, 0, 1)}, {"axes": "rtqi"}, CHANNELS),
        ("h.npz", {"measured": CHANNELS, "when": np.arange(3)}, {}, CHANNELS),
        ("h.npz", {"a": 2 * CHANNELS, "b": CHANNELS}, {"variable": "b"}, CHANNELS),
        ("h.npz", {"H": CHANNELS[:, :, 0]}, {"axes": "QIT"}, CHANNELS[:, :, :1]),
        ("h.mat", {"H": CHANNELS[..., 0]}, {}, CHANNELS[..., :1]),
    ],
)
def test_channel_files(tmp_path, file, arrays, keys, meant):
    design = design_of(project(tmp_path, arrays, file, **keys))
    assert np.array_equal(design.blueprint.arrays["channels"], meant)
    assert any("QIT" in warning for warning in design.warnings) == (meant.shape[3] == 1)


def test_an_excluded_node_takes_its_channels_and_budget_with_it(tmp_path):
    arrays = design_of(project(tmp_path, network={"exclude": ["east"]}, power=[1, 2, 3])).blueprint.arrays
    assert np.array_equal(arrays["channels"], CHANNELS[[0, 2]])
    assert list(arrays["power_limit"]) == [1, 3]


@pytest.mark.parametrize(
    ("arrays", "keys", "words"),
    [
        ({"channels": CHANNELS[:2]}, {}, ["channels.npz", "2 transmitters", "3 nodes"]),
        ({"channels": CHANNELS[:, :, 0]}, {}, ["(3, 5, 4)", "axes"]),
        ({"channels": CHANNELS * np.nan}, {}, ["channels.npz", "finite"]),
        ({"a": CHANNELS, "b": CHANNELS}, {}, ["a (3, 5, 2, 4)", "variable"]),
        ({"channels": CHANNELS, "power": -1}, {"power": None}, ["channels.npz", "power", "negative"]),
        (None, {"leakage_limit": None}, ["leakage_limit", "needed"]),
        (None, {"power": [1, 1]}, ["power", "(3)"]),
        (None, {"streams": 5}, ["streams", "4 transmit antennas"]),
        (None, {"axes": "QQRT"}, ["axes", "QIRT"]),
        (None, {"fronthaul": 1, "noise": None}, ["noise", "above zero"]),
        (None, {"symbols": "channels.npz"}, ["symbols", "(instants, 5, 1)"]),
        (None, {"block": 4000}, ["heap"]),
    ],
)
def test_refusals_name_the_place_and_cause(tmp_path, arrays, keys, words):
    message = refusal(lambda: design_of(project(tmp_path, arrays, **keys)))
    assert all(word in message for word in ["fieldmesh.toml", *words]), message


@pytest.mark.parametrize("keys", [{"alpha": 1e-3, "fronthaul": 2}, {"alpha": 1}, {"noise": None, "block": 2}])
def test_the_report_shows_the_design(tmp_path, keys):
    with sites.emulate(project(tmp_path, **keys), epochs=1) as run:
        write_report(run, tmp_path / "report.html")
        figures = json.loads(json.dumps(run_figures(run), allow_nan=False))
        beams = run.design.blueprint.arrays["precoders"]
    page = (tmp_path / "report.html").read_text()
    for title in ("Who serves whom", "against their limits", "SINR and rate", "Convergence of the design"):
        assert title in page
    silent = np.flatnonzero(~beams.any(axis=(0, 2, 3))).tolist()
    assert figures["unserved"] == silent
    assert ("No transmitter serves" in page) == bool(silent) == ("alpha" in keys)
    assert (figures["received_power_error"] is None) == ("block" in keys)


def test_a_dead_transmitter_does_not_stop_the_others(tmp_path):
    with sites.emulate(project(tmp_path), epochs=3, faults=[Fault.of("death", node="east", epoch=1)]) as run:
        assert run.epoch(2).settled.tolist() == [True, False, True]
        assert run.error < 1e-6
        assert run.silent_at_end() == [1]


@pytest.mark.parametrize("reading", [None, [1.0, 0.0], [1.0, 0.0, float("nan"), 0.0]])
def test_a_missing_or_damaged_block_is_marked_and_never_transmitted(reading):
    sent = []
    params = {"block": 2, "antennas": 1, "streams": 1, "per_round": 1, "used": [0], "weights": [0.0, 2.0]}
    task = NodeTask(Config({f"task.{name}": value for name, value in params.items()}))
    task.transmit = lambda samples: sent.append(list(samples))
    task.begin(0, reading, -1, 0)
    assert [task.step() for _ in range(3)] == [False] * 3
    assert (task.doubt(), sent) == (record.UNDETERMINED, [])
    task.begin(1, [1.0, 0.0, 0.0, 1.0], -1, 0)
    assert [task.step() for _ in range(3)] == [False, True, True]
    assert (task.doubt(), sent) == (0, [[0.0, 2.0, -2.0, 0.0]])


def test_precoders_that_are_not_proven_good_are_not_called_so():
    rng = np.random.default_rng(0)
    channels = rng.normal(size=(2, 3, 1, 3)) + 1j * rng.normal(size=(2, 3, 1, 3))
    stalled, best = (
        precoders(channels, 20.0, 0.1, method=method, noise=0.1, fronthaul=3.0)
        for method in ("cvxpy", "central")
    )
    assert stalled.objective < 0.9 * best.objective
    assert not stalled.converged
    assert "short of the optimum" in shortfall(stalled)[0]
    assert shortfall(best) == []
