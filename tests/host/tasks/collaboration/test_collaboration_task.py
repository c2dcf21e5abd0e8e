import csv
import json

import numpy as np
import pytest
from scipy import stats
from scipy.io import loadmat
from typer.testing import CliRunner

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.provision.configs import node_config
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration import Task, starter
from fieldmesh.tasks.starters import write_csv, write_readings
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record
from fieldmesh_node.tasks.collaboration import emulated_noise
from support.stepping import run_kernels

FUSION = 2  # the starter's node "3"
ANALOGUE = {"task.channel": "analogue", "task.energy": 0.5}
ALIKE = {"task.gain": 2, "task.sensor_noise": 25}  # noise enough to cover how the gauges really differ


@pytest.fixture
def gauges(tmp_path):
    starter.write(tmp_path)
    return tmp_path


def run_of(folder, keys=None, **options):
    project = load_project(folder, keys)
    out = folder / f"{len(list(folder.glob('*.run')))}.run"
    emulate(project, make_design(project), out, **options)
    return Run(out)


def generated(folder, nodes, rows):
    """Sensors in a line, whose readings follow the model that the project gives."""
    rng = np.random.default_rng(1)
    ids, gains, noise = (
        [f"n{n}" for n in range(nodes)],
        rng.uniform(0.3, 1, nodes),
        rng.uniform(0.5, 2, nodes),
    )
    truth = rng.normal(size=rows)
    for row in range(1, rows):
        truth[row] = 0.6 * truth[row - 1] + 0.8 * truth[row]
    table = zip(ids, range(nodes), [0] * nodes, gains, noise, rng.uniform(0.3, 1, nodes), strict=True)
    write_csv(folder / "nodes.csv", ["id", "x", "y", "gain", "sensor_noise", "channel_gain"], table)
    readings = np.outer(truth, gains) + rng.normal(size=(rows, nodes)) * noise**0.5
    write_readings(folder / "log.csv", ids, readings, 60, digits=4)
    write_readings(folder / "truth.csv", ["value"], truth[:, None], 60, digits=4)
    (folder / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\nrange_m = 2.5\n[sensor]\nreplay = "log.csv"\n[task]\n'
        'kind = "collaboration"\nsteps = 3\nmean = 0\nvariance = 1\ncorrelation = 0.6\ntruth = "truth.csv"\n'
    )
    return folder


def by_the_book(run, number):
    """Equation (6) on the exported weights and the run's readings, for the block up to epoch `number`."""
    design = {name: np.asarray(value, float) for name, value in Task().provisions(run.design).items()}
    scalars = run.design.blueprint.scalars
    count = number % scalars["steps"] + 1
    signal, noise, received = np.zeros((3, count))
    for k in range(count):
        epoch = run.epoch(number - count + 1 + k)
        without = epoch.without[scalars["fusion"]]
        readings = epoch.readings[:, 0] - design["centres"][k]
        mixture = (design["channel_gains"][k] * (design["senders"] != without)) @ design["weights"][k]
        mixture *= ~np.isnan(readings) & (np.arange(len(readings)) != without)
        signal[k] = mixture @ design["observation_gains"][k]
        noise[k] = mixture**2 @ design["sensor_noise"] + scalars["channel_noise"]
        received[k] = mixture @ np.nan_to_num(readings)
        received[k] += scalars["channel_noise"] ** 0.5 * emulated_noise(scalars["seed"], epoch.number)
    prior = design["prior"][:count, :count]
    estimator = prior * signal @ np.linalg.pinv(np.outer(signal, signal) * prior + np.diag(noise))
    return design["mean"] + estimator @ received, prior - estimator * signal @ prior


def assert_right(run, number):
    estimates, covariance = by_the_book(run, number)
    values = run.epoch(number).values[run.design.blueprint.scalars["fusion"]]
    got = dict(zip(run.design.blueprint.names, values, strict=True))
    revised = [got[f"revised {back} back"] for back in range(len(estimates) - 1, 0, -1)]
    np.testing.assert_allclose([*revised, got["estimate"]], estimates, atol=1e-4)
    assert got["deviation"] ** 2 == pytest.approx(covariance[-1, -1], rel=1e-4)
    assert got["distortion"] == pytest.approx(covariance.trace(), rel=1e-4)


def test_from_init_to_the_report(tmp_path):
    for line in (
        "init {0} --task collaboration",
        "design {0} --export {0}/weights.mat",
        "emulate {0} --out {0}/a.run --epochs 8",
        "export {0}/a.run --out {0}/a.csv",
        "report {0}/a.run --out {0}/a.html --json {0}/a.json",
    ):
        result = CliRunner().invoke(app, [word.format(tmp_path) for word in line.split()])
        assert result.exit_code == 0, (result.output, result.exception)
    assert loadmat(tmp_path / "weights.mat")["weights"].shape == (4, 10, 10)
    assert json.loads((tmp_path / "a.json").read_text())["error"] < 1e-6
    assert "Predicted and observed error" in (tmp_path / "a.html").read_text()
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    estimates = [row for row in rows if row["quantity"] == "estimate"]
    assert [(row["epoch"], row["node"]) for row in estimates] == [(str(e), "3") for e in range(8)]
    truth = np.loadtxt(tmp_path / "truth.csv", delimiter=",", skiprows=1, usecols=1)[:8]
    np.testing.assert_allclose([float(row["value"]) for row in estimates], truth, atol=2.5)


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        ANALOGUE | {"task.senders": [2, 4, 7, 9], "network.loss": 0.4},
        ANALOGUE | ALIKE | {"task.constant": True, "task.method": "ccp", "task.steps": 2},
        ANALOGUE | {"task.outages": "outages.csv", "task.gains": "gains.csv"},
    ],
)
def test_estimates_are_the_papers(gauges, engine, keys):
    write_csv(gauges / "outages.csv", ["step", "from", "to"], [(1, 1, 2), (3, 8, 3)])
    write_csv(gauges / "gains.csv", ["step", "node", "channel_gain"], [(0, 5, 0), (2, 3, -0.5)])
    with run_of(gauges, keys, engine=engine, first=4, epochs=4) as run:  # epoch 5 lacks a reading
        assert run.summary.settled_epochs == 4
        assert run.error < 1e-6
        for number in run.numbers:
            assert_right(run, number)
        if "task.outages" in keys:
            weights = Task().provisions(run.design)["weights"]
            assert (weights[:, 1, 0] == 0).tolist() == [False, True, False, False]
            assert (weights[:, 4].any(axis=1) == 0).tolist() == [True, False, False, False]


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_more_packets_than_a_frame_holds_cross_many_hops(tmp_path, engine):
    keys = {"network.range_m": 4.5, "network.loss": 0.1, "task.steps": 1, "task.fusion": "n0"}
    with run_of(generated(tmp_path, 36, 1), keys, engine=engine) as run:
        assert run.design.blueprint.scalars["chunk_packets"] < 36
        assert run.summary.settled_epochs == 1
        assert_right(run, 0)


def test_a_lone_node_filters_its_own_readings(tmp_path):
    for engine in ("firmware", "model"):
        with run_of(generated(tmp_path, 1, 3), engine=engine) as run:
            assert_right(run, 2)


@pytest.mark.parametrize(("engine", "channel"), [("firmware", "packets"), ("model", "analogue")])
def test_predicted_error_allows_for_lost_packets(tmp_path, engine, channel):
    keys = {"task.channel": channel, "network.loss": 0.6, "task.rounds": 2, "task.fusion": "n1"}
    with run_of(generated(tmp_path, 4, 900), keys, engine=engine) as run:
        distortion = Task().figures(run)["distortion"]
    assert distortion["agrees"]
    # The check has teeth: the figure for no loss lies well outside the same margin.
    assert distortion["observed"] - distortion["designed"] > 3 * distortion["standard_error"]


def test_a_wrong_model_is_found_out(tmp_path):
    with run_of(generated(tmp_path, 4, 300), {"task.variance": 0.1, "task.rounds": 3}, engine="model") as run:
        text, good = Task().findings(run)[0]
    assert "do not follow" in text
    assert not good


def test_emulated_noise_is_standard_normal():
    assert stats.kstest([emulated_noise(5, epoch) for epoch in range(5000)], "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("kind", "keys", "unsettled"),
    [
        ("death", {"node": 8}, {1, 2, 3}),
        ("reboot", {"node": 3, "round": 1}, {2, 3}),
        ("silence", {"node": 5, "epochs": 1}, {1, 2, 3}),
        ("deaf", {"node": 3, "epochs": 1}, {1, 2, 3}),
        ("cut", {"link": [1, 2], "epochs": 1}, {1, 2, 3}),
        ("partition", {"nodes": [1, 6], "epochs": 1}, {1, 2, 3}),
        ("missing", {"node": 4}, set()),
        ("loss", {"share": 0.8, "epochs": 1}, None),
        ("stall", {"node": 3, "rounds": 60}, None),
        ("late", {"share": 0.5}, None),
        ("damage", {"share": 0.3}, None),
    ],
)
def test_every_estimate_is_right_or_marked(gauges, kind, keys, unsettled):
    with run_of(gauges, ANALOGUE, epochs=10, faults=[Fault.of(kind, epoch=1, **keys)]) as run:
        status = {epoch.number: epoch.status[FUSION] for epoch in run.epochs()}
        assert run.summary.wrong == 0
        for number in (number for number in status if status[number] == record.SETTLED):
            assert_right(run, number)
    assert status[9] == record.SETTLED
    assert unsettled is None or {number for number in status if status[number] > 0} == unsettled


def test_a_wild_reading_counts_as_none(gauges):
    wild = run_of(gauges, epochs=2, faults=[Fault.of("stuck", node=4, value=1e20)])
    absent = run_of(gauges, epochs=2, faults=[Fault.of("missing", node=4)])
    with wild, absent:
        assert wild.error < 1e-6
        assert wild.epoch(1).values[FUSION, 0] == absent.epoch(1).values[FUSION, 0]


def test_a_start_within_a_block_is_marked_and_explained(gauges):
    with run_of(gauges, first=2, epochs=3) as run:
        assert [bool(epoch.settled[FUSION]) for epoch in run.epochs()] == [False, False, True]
        assert "multiple of 4" in Task().findings(run)[-1][0]


def test_micropython_gives_the_same_estimates(gauges, program):
    project = load_project(gauges, ANALOGUE)
    design, readings = make_design(project), project.readings.values[0]
    # These nodes read the same in every epoch, which is no fault here.
    design.blueprint.scalars |= {"echo_limit": 10, "frozen_limit": 10, "echo_crowd": 11}
    configs = [node_config(design, Task(), node) for node in range(10)]
    records = run_kernels(program, gauges, configs, readings[:, None].tolist(), epochs=4, loss=0.1)
    [last] = [r for r in records if (r.kind, r.node, r.epoch) == (record.RESULT, FUSION, 3)]

    arrays = Task().provisions(design)
    received = np.einsum(
        "km,kmn,kn->k", arrays["channel_gains"], arrays["weights"], readings - arrays["centres"]
    )
    expected = arrays["mean"] + arrays["estimator"] @ (received + [emulated_noise(0, e) for e in range(4)])
    assert last.status == record.SETTLED
    np.testing.assert_allclose([last.values[0], *last.values[5:8]], expected[::-1], atol=1e-3)


def test_intel_lab(tmp_path, shared):
    lab = shared("data/intel-lab")
    (tmp_path / "fieldmesh.toml").write_text('[task]\nkind = "collaboration"\nlearn_rows = 864\n')
    keys = {"network.nodes": lab / "nodes.csv", "network.links": lab / "links.csv"}
    keys = {key: str(path) for key, path in (keys | {"sensor.replay": lab / "temperature.csv"}).items()}
    keys |= {"network.exclude": [5], "network.min_delivery": 0.25}
    with run_of(tmp_path, keys, engine="model", first=864, epochs=4) as run:
        assert run.summary.settled_epochs == 4
        assert "node 15 are not used" in run.design.warnings[-1]
        epoch = run.epoch(867)
        assert np.nanmax(epoch.values[:, 0]) == pytest.approx(by_the_book(run, 867)[0][-1], abs=1e-4)
        # Over that day, the estimates lie 0.25 rms from the mean of the motes.
        assert np.nanmax(epoch.values[:, 1]) == pytest.approx(0.25, rel=0.2)
        assert np.nanmax(epoch.values[:, 0]) == pytest.approx(np.nanmean(epoch.readings), abs=0.5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"task.fusion": 77}, 'no node "77"'),
        ({"task.senders": [1, "x"]}, 'no node "x"'),
        ({"task.energy": 0}, "no reading can reach"),
        ({"task.method": "ccp"}, "channel_noise above zero"),
        ({"task.truth": "short.csv"}, "has 1 rows and the readings have 120"),
        ({"task.outages": "short.csv"}, "from 0 to 3"),
        ({"task.gains": "short.csv", "task.steps": 6}, "gain is missing for nodes 1, 2"),
        ({"task.gains": "short.csv", "task.steps": 6, "task.gain": 1}, "cannot be fitted"),
        ({"sensor.replay": None, "task.truth": None}, "Set sensor_noise"),
        ({"network.exclude": [1, 2, 4, 5, 6, 7, 8, 9, 10]}, "two or more sensors"),
    ],
)
def test_what_cannot_work_is_refused(gauges, keys, words):
    write_csv(gauges / "short.csv", ["step", "from", "to", "node", "gain", "value"], [(5, 1, 2, 1, 0.5, 3)])
    with pytest.raises(FieldmeshError, match=words):
        make_design(load_project(gauges, keys))


def test_a_table_of_truth_may_run_from_the_newest_row(tmp_path):
    Task().write_starter(tmp_path)
    header, *rows = (tmp_path / "truth.csv").read_text().splitlines()
    (tmp_path / "truth.csv").write_text("\n".join([header, *reversed(rows)]))
    stored = make_design(load_project(tmp_path)).blueprint.arrays["truth"]
    assert stored.tolist() == [float(row.split(",")[1]) for row in rows]
