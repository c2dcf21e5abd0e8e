"""Estimates, deviations and alarms under basis = "auto", against the truth of generated fields."""

import csv
import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.support import sites
from benchmarks.support.estimators import Estimators
from fieldmesh import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs.export import export_csv
from fieldmesh_node import record
from support.boards import run_on_boards

AUTO = {"basis": "auto", "alarm": "auto", "method": "auto", "width": None, "standby": False}
PAST = 90
GRID = sites.grid()


def weather(positions, rows, seed=0):
    """A daily cycle, smooth patches that come and go, an offset for each place, and noise of 0.1."""
    random, count = np.random.default_rng(seed), len(positions)
    near = np.exp(-((cdist(positions, positions) / (0.6 * np.ptp(positions, axis=0).max())) ** 2))
    patches = random.multivariate_normal(np.zeros(count), near, rows, method="eigh")
    level = 20 + 3 * np.sin(np.arange(rows)[:, None] / 4)
    return level + patches + random.normal(0, 0.5, count) + random.normal(0, 0.1, (rows, count))


def scattered(count):
    return np.random.default_rng(count).uniform(0, 5 * count**0.5, (count, 2)).round(2)


def site(folder, positions, readings, **task):
    return sites.write_project(folder, positions, readings, task=AUTO | {"learn_rows": PAST} | task)


def design_of(folder):
    return make_design(load_project(folder))


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def plain_mean_error(rows):
    return rms(rows - rows.mean(axis=1, keepdims=True)) * rows.shape[1] / (rows.shape[1] - 1)


def gappy(past, _):
    past[np.random.default_rng(0).random(past.shape) < 0.4] = np.nan


def stuck(past, _):
    past[20:, 3] = 85.0


def offset_for_a_while(past, _):
    past[40:55, 3] += 4


def newcomer(past, _):
    past[:, 3] = np.nan


def twins(_, positions):
    positions[1::2] = positions[::2]


@pytest.mark.parametrize(
    ("count", "spoil", "learn_rows", "share"),
    [
        (3, None, PAST, 1.0),
        (20, None, PAST, 0.35),
        (20, gappy, PAST, 0.45),
        (20, stuck, PAST, 0.4),
        (20, offset_for_a_while, PAST, 0.35),
        (20, newcomer, PAST, 0.45),
        (20, twins, PAST, 0.35),
        (20, None, 4, 0.9),
        (20, None, 0, 0.9),
    ],
)
def test_a_hidden_node_is_predicted_within_its_deviation(tmp_path, count, spoil, learn_rows, share):
    positions = scattered(count)
    readings = weather(positions, PAST + (100 if count == 3 else 15))
    if spoil:
        spoil(readings[:PAST], positions)
    design, rows = design_of(site(tmp_path, positions, readings, learn_rows=learn_rows)), readings[PAST:]
    nodes = Estimators(design)
    estimates, deviations = nodes.hidden(rows)
    error = rms(rows - estimates)
    assert np.isfinite(estimates).all() and error < share * plain_mean_error(rows)
    assert np.mean(np.abs(rows - estimates) < 2 * deviations) > 0.85 and np.median(deviations) < 2 * error
    assert not nodes.alarms(rows).any()
    if learn_rows == PAST and spoil is not gappy:
        stated = float(design.blueprint.facts["Expected error"].split()[0])
        assert stated == pytest.approx(error, rel=0.4)
    assert ("node 3" in design.blueprint.facts.get("Not learned from", "")) == (
        spoil in (stuck, offset_for_a_while)
    )
    assert ("node 3" in "".join(design.warnings)) == (spoil in (newcomer, stuck))


def test_units_and_offsets_change_nothing(tmp_path):
    readings = weather(GRID, PAST + 3)
    found = [
        Estimators(design_of(site(tmp_path, GRID, shift + scale * readings))).hidden(
            shift + scale * readings[PAST:]
        )
        for scale, shift in [(1, 0), (50, 101_325), (1e-6, 0)]
    ]
    np.testing.assert_allclose((found[1][0] - 101_325) / 50, found[0][0], atol=0.002)
    np.testing.assert_allclose(found[2][0] * 1e6, found[0][0], atol=0.002)
    np.testing.assert_allclose([found[1][1] / 50, found[2][1] * 1e6], [found[0][1]] * 2, rtol=0.02)


def test_without_positions_the_history_serves_and_with_neither_the_constant(tmp_path):
    readings = weather(GRID, PAST + 10)
    for learn_rows in (PAST, 0):
        site(tmp_path, GRID, readings, learn_rows=learn_rows)
        (tmp_path / "nodes.csv").write_text("id\n" + "".join(f"{node}\n" for node in range(12)))
        design = make_design(load_project(tmp_path, {"network.range_m": None}))
        error = rms(readings[PAST:] - Estimators(design).hidden(readings[PAST:])[0])
        assert error < (0.4 if learn_rows else 1.05) * plain_mean_error(readings[PAST:])
    assert design.blueprint.facts["Basis"] == "auto: constant, rank 1"


@pytest.mark.parametrize(
    ("method", "cost"), [("gather", "squared"), ("gather", "absolute"), ("sums", "huber"), (None, "squared")]
)
def test_both_engines_estimate_a_blanked_node_and_accuse_only_the_wrong_one(tmp_path, method, cost):
    truth = weather(GRID, PAST + 4)
    readings = truth.copy()
    readings[PAST:, 2] = np.nan
    readings[PAST + 1 :, 5] += 12
    site(tmp_path, GRID, readings, method=method, cost=cost)
    runs = [sites.emulate(tmp_path, first=PAST, engine=engine) for engine in ("firmware", "model")]
    firmware, model = (np.array([epoch.values for epoch in run.epochs()]) for run in runs)
    assert all(run.summary.settled == 48 and not run.summary.wrong for run in runs)
    np.testing.assert_allclose(firmware, model, rtol=0.01, atol=0.01)
    assert np.argwhere(firmware[..., 2]).tolist() == [[3, 5]]
    assert abs(firmware[0, 2, 0] - truth[PAST, 2]) < 3 * firmware[0, 2, 3]
    export_csv(runs[0], tmp_path / "all.csv", everything=True)
    names = [row["quantity"] for row in csv.DictReader((tmp_path / "all.csv").read_text().splitlines())]
    assert names.count("deviation") == names.count("alarm") == 48


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize("method", ["gather", "sums"])
def test_an_estimate_that_the_readings_barely_fix_is_marked(tmp_path, method, engine):
    # Five nodes lie almost on a line, so only the sixth tells the plane's tilt across it.
    positions = np.array([[0, 0], [2, 0.5], [4, 0], [6, -0.5], [8, 0], [4, 8]])
    readings = 20 + np.random.default_rng(0).normal(0, 0.3, (3, 6))
    readings[1, 5] = readings[2, 0] = np.nan
    site(
        tmp_path,
        positions,
        readings,
        basis="plane",
        cost="squared",
        alarm=None,
        method=method,
        learn_rows=None,
    )
    run = sites.emulate(tmp_path, engine=engine)
    status = np.array([epoch.status for epoch in run.epochs()])
    assert np.argwhere(status == record.UNDETERMINED).tolist() == [[1, 5]]
    # Under sums, so loose a fit is also slow to come to rest at the other nodes.
    assert not status[[0, 2]].any() and (method == "sums" or not status[1, :5].any())
    assert any("barely fix the estimate at node 5" in warning for warning in run.design.warnings)


def test_an_alarm_that_a_warm_place_would_raise_is_counted_and_the_advice_mends_it(tmp_path):
    readings = 20 + np.arange(6)[:, None] / 2 + GRID[:, 0] / 10 + 4 * (np.arange(12) == 5)

    def tried(**task):
        design = design_of(site(tmp_path, GRID, readings, learn_rows=None, **task))
        return int(re.search(r"fire on (\d+) of the 72", design.blueprint.facts["Alarm"])[1]), design.warnings

    fired, (warning,) = tried(basis="plane", width=1.0, alarm=3.0)
    assert fired == 6 and "node 5" in warning
    assert tried(basis="plane", width=1.0, alarm=float(re.search(r"alarm = ([\d.]+)", warning)[1])) == (0, [])
    assert tried() == (0, [])


@pytest.mark.parametrize("alarm", ["auto", 2.0])
def test_the_findings_tell_the_faults_apart(tmp_path, alarm):
    positions = scattered(30)
    readings = weather(positions, PAST + 16)
    later = readings[PAST:]
    later[3:, 1], later[5:14, 2], later[8, 4] = 40.0, later[5:14, 2] - 6, later[8, 4] + 9
    later[:, 3] += np.arange(16)
    run = sites.emulate(site(tmp_path, positions, readings, alarm=alarm), first=PAST, engine="model")
    found = {text.split()[1]: text for text, _ in run.task.findings(run)}
    assert set(found) == set("1234")
    assert "looks wrong: it is stuck at 40 from epoch 93" in found["1"]
    assert re.search(
        r"looks wrong: it has an offset of about [56].* below the field from epoch 95", found["2"]
    )
    assert "looks wrong: it drifts" in found["3"]
    assert "brief spike in epoch 98" in found["4"] and "looks wrong" not in found["4"]


def test_a_network_started_with_no_history_learns_from_its_own_run(tmp_path):
    readings = weather(GRID, 50)
    first = sites.emulate(site(tmp_path / "first", GRID, readings[:40], learn_rows=0), engine="model")
    # The node table has since been put in another order.
    order, rows = np.arange(12)[::-1], readings[40:]
    task = AUTO | {"learn_from": str(first.path)}
    later = sites.write_project(tmp_path, GRID[order], rows[:, order], ids=list(map(str, order)), task=task)
    before = rms(rows - Estimators(first.design).hidden(rows)[0])
    assert rms(rows[:, order] - Estimators(design_of(later)).hidden(rows[:, order])[0]) < 0.75 * before
    sites.write_project(tmp_path, GRID, rows, ids=list("abcdefghijkl"), task=task)
    with pytest.raises(FieldmeshError, match=r"learn_from.*no reading from any node"):
        design_of(tmp_path)


def test_the_automatic_method_is_sums_where_gather_does_not_fit(tmp_path):
    site(tmp_path, GRID, weather(GRID, 5), learn_rows=None)
    assert design_of(tmp_path).blueprint.facts["Method"].startswith("gather, since")
    roomy = design_of(site(tmp_path, GRID, weather(GRID, 5), learn_rows=None, method="sums")).heap_bytes
    (tmp_path / "small.toml").write_text(f'version = 1\nchip = "esp32"\nheap_bytes = {roomy + 500}\n')
    small = make_design(load_project(tmp_path, {"board.profile": "small.toml", "task.method": "auto"}))
    assert small.blueprint.facts["Method"] == "sums, since gather does not fit the boards' memory"


def test_virtual_boards_predict_a_node_that_has_no_reading(tmp_path, program):
    program("micropython")
    positions = scattered(5)
    truth = weather(positions, PAST + 4)
    readings = truth.copy()
    readings[PAST:, 2] = np.nan
    folder = site(tmp_path, positions, readings)
    with run_on_boards(folder, epochs=2, first=PAST) as run:
        deviation = run.design.blueprint.names.index("deviation")
        settled = [epoch for epoch in run.epochs() if epoch.settled[2] and epoch.number < len(truth)]
        assert settled
        for epoch in settled:
            miss = abs(epoch.values[2, 0] - truth[epoch.number, 2])
            assert miss < 3 * epoch.values[2, deviation] < 3 * plain_mean_error(truth)
        assert run.summary.wrong == 0
