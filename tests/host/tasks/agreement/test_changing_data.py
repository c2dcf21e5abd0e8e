"""Readings and tables unlike those that a design has seen, judged by numpy and by closed forms."""

import json
import re

import numpy as np
import pytest

from benchmarks.support import agreement
from benchmarks.support.agreement import Case, site
from fieldmesh.contract import Inputs
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.tasks.starters import write_csv
from fieldmesh_hil.emulator.faults import Fault

LOSS = {"loss": 0.1}
USUAL = np.random.default_rng(0).normal(20, 2, (4, 6))
ONE = np.arange(6) == 4
CHANGED = np.float32(
    [
        USUAL[0] + 273,
        USUAL[1] * 1.8 + 32,
        USUAL[2] * 10,
        USUAL[3] / 1000,
        USUAL[0] + 80 * ONE,
        USUAL[1].repeat(3)[:6],
        np.full(6, -7),
    ]
).astype(float)
PLANE = np.array([[1, node % 3, node // 3] for node in range(6)])


def replay(case, rows, **options):
    return case.emulate(inputs=Inputs(rows[:, :, None]), **options)


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize(("kind", "features"), [("average", PLANE[:, :1]), ("regression", PLANE)])
def test_nodes_follow_a_change_of_level_or_unit_in_the_same_epoch(tmp_path, engine, kind, features):
    case = Case(site(tmp_path, (3, 2), {"kind": kind}, LOSS, USUAL), None)
    with replay(case, CHANGED, engine=engine) as run:
        assert (run.summary.unsettled, run.summary.wrong) == (0, 0)
        for epoch, row in zip(run.epochs(), CHANGED, strict=True):
            fit = features @ np.linalg.lstsq(features, row)[0]
            allowed = min(case.design.blueprint.tolerance, row.std() / 1000 + 1e-9)
            assert np.abs(epoch.values @ features.T - fit).max() < allowed


def test_a_freak_in_the_history_does_not_loosen_the_other_epochs(tmp_path):
    rows = np.vstack([USUAL, USUAL[0] + 1e9 * ONE])
    for kind, keys in (("average", {}), ("regression", {}), ("budget", {"total": 100})):
        case = Case(site(tmp_path / kind, (3, 2), {"kind": kind} | keys, LOSS, rows), None)
        assert case.design.blueprint.tolerance < 0.03
        assert case.design.blueprint.rounds < 500


def test_readings_beyond_single_precision_are_marked_and_the_named_keys_mend_that(tmp_path):
    case = agreement.average(tmp_path, (3, 2), network=LOSS, readings=USUAL)
    rows = USUAL[:1] * 3000
    with replay(case, rows, engine="model") as run:
        assert run.summary.settled == 0
        ((advice, good),) = run.task.findings(run)
    keys = {f"task.{key}": json.loads(value) for key, value in re.findall(r"(\w+) = ([\d.]+)", advice)}
    assert "task.tolerance" in keys and not good
    case = Case(tmp_path, None)
    case.project = load_project(tmp_path, keys)
    with replay(case, rows, engine="model") as run:
        assert run.summary.settled == 6


def test_advice_on_rounds_is_enough(tmp_path):
    keys = {"kind": "budget", "total": 100, "max": 30, "rounds": 50}
    rows = USUAL[:1] + 1000
    with replay(Case(site(tmp_path, (3, 2), keys, LOSS, USUAL), None), rows, engine="model") as run:
        assert run.summary.settled == 0
        rounds = int(re.search(r"Set rounds = (\d+) under", run.task.findings(run)[-1][0])[1])
    with replay(Case(site(tmp_path, (3, 2), keys | {"rounds": rounds}, LOSS, USUAL), None), rows) as run:
        assert run.summary.settled == 6
        assert run.epoch(0).values[:, 0] == pytest.approx(rows[0] - rows.mean() + 100 / 6, abs=0.02)


def test_a_cap_that_the_history_never_reached(tmp_path):
    keys = {"kind": "budget", "total": 900, "at_most": True, "max": 600}
    case = Case(site(tmp_path, (6, 1), keys, LOSS, USUAL), None)
    rows = np.array([[500, 500, 20, 20, 20, 20], [20, 20, 20, 600, 600, 600], [600] * 6], float)
    with replay(case, rows) as run:
        assert run.summary.unsettled == 0
        shares = [epoch.values[:, 0] for epoch in run.epochs()]
    np.testing.assert_allclose(
        shares, [[450, 450, 0, 0, 0, 0], [0, 0, 0, 300, 300, 300], [150] * 6], atol=0.04
    )
    # Rounds for what was never seen give way to a short period.
    usual = make_design(load_project(tmp_path, {"sensor.period_s": 2}))
    assert usual.timing.rounds < case.design.timing.rounds / 2


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_ddbi_admm_comes_to_rest_at_and_near_a_price_of_nothing(tmp_path, engine):
    keys = {"kind": "budget", "method": "ddbi-admm", "total": 120, "at_most": True}
    case = Case(site(tmp_path, (3, 2), keys, {"range_m": 1.5}, USUAL), None)
    rows = np.random.default_rng(1).uniform(5, 35, (8, 6))
    rows *= np.linspace(118, 120.6, 8)[:, None] / rows.sum(axis=1, keepdims=True)
    with replay(case, rows, engine=engine) as run:
        assert run.summary.unsettled == 0
        shares = [epoch.values[:, 0] for epoch in run.epochs()]
    np.testing.assert_allclose(shares, rows - (rows.mean(axis=1, keepdims=True) - 20).clip(0), atol=0.02)


@pytest.mark.parametrize(("engine", "method"), [("firmware", "relaxed"), ("model", "ddbi-admm")])
def test_demands_of_many_times_the_maximum(tmp_path, engine, method):
    keys = {"kind": "budget", "method": method, "total": 80, "max": 30}
    rows = 10.0 * np.array([[120, 70, 2, 1, 150, 170], [90, 2, 40, 130, 65, 2], [2, 1, 2, 150, 60, 100]])
    with replay(Case(site(tmp_path, (3, 2), keys, LOSS, USUAL), None), rows, engine=engine) as run:
        assert run.summary.unsettled == 0
        shares = [epoch.values[:, 0] for epoch in run.epochs()]
    wanted = [[20, 0, 0, 0, 30, 30], [30, 0, 0, 30, 20, 0], [0, 0, 0, 30, 20, 30]]
    np.testing.assert_allclose(shares, wanted, atol=0.02)


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_goods_in_unlike_units(tmp_path, engine):
    alike = agreement.exchange(tmp_path, (2, 2), network=LOSS, total=0)
    units, costs = np.array([1e4, 1, 1e-5]), agreement.exchange_costs(0, 4, 3, 6)
    rows = ([node, *costs[node, row] / [*units, 1]] for node, row in np.ndindex(4, 6))
    write_csv(tmp_path / "costs.csv", ["node", "a", "b", "c", "target"], rows)
    with alike.emulate(engine=engine, epochs=1) as run:
        assert (run.summary.settled, run.summary.wrong) == (4, 0)
        np.testing.assert_allclose(run.epoch(0).values[:, :3] / units, alike.answer(0), atol=1e-4)
        spoilt = run.epoch(0)
        spoilt.values[0, 2] *= 1.1
        assert run.score(spoilt).wrong[0]


def trend(folder, days, **task):
    """Four nodes log Unix time and a target twice a day. One day has another unit, and one a spike."""
    times = 1.8e9 + 10800 * np.arange(8 * days).reshape(days, 8)
    targets = 20 + 2e-5 * (times - 1.8e9) + np.random.default_rng(1).normal(0, 0.1, times.shape)
    targets[2] /= 1000
    targets[3, 5] = 1e6
    site(folder, (2, 2), {"kind": "regression", "data": "data.csv"} | task, LOSS)
    rows = ([day, k % 4, times[day, k], targets[day, k]] for day, k in np.ndindex(times.shape))
    write_csv(folder / "data.csv", ["epoch", "node", "t", "target"], rows)
    return Case(folder, None), times, targets


@pytest.mark.parametrize(("engine", "days"), [("firmware", 5), ("model", 40)])
@pytest.mark.parametrize("tied", [False, True])
def test_every_days_exported_model_predicts_that_day(tmp_path, engine, days, tied):
    """Tied, each node has an intercept of its own, and all share the slope."""
    case, times, targets = trend(tmp_path, days, constraints="ties.csv" if tied else None)
    (tmp_path / "ties.csv").write_text("from,to,from_t,to_t,value\n0,1,1,-1,0\n1,3,1,-1,0\n3,2,1,-1,0\n")
    with case.emulate(engine=engine) as run:
        assert (run.summary.unsettled, run.summary.wrong) == (0, 0)
        rows = agreement.exported(run)
    assert case.design.timing.rounds < 300
    for day in range(days):
        levels = np.tile(np.eye(4), (2, 1)) if tied else np.ones((8, 1))
        features = np.column_stack([levels, times[day] - times[day, 0]])
        wanted = features @ np.linalg.lstsq(features, targets[day])[0]
        found = [
            rows[day, str(k % 4), "intercept"] + rows[day, str(k % 4), "t"] * times[day, k] for k in range(8)
        ]
        assert np.abs(found - wanted).max() < targets[day].std() / 1000


def test_a_model_is_scored_by_its_predictions(tmp_path):
    case, times, _ = trend(tmp_path, 4)
    with case.emulate(engine="model", epochs=1) as run:
        epoch = run.epoch(0)
        epoch.values[0] += [0.01, 0]
        epoch.values[1] += (
            np.array([-times[0, 4], 1]) * 1e-9
        )  # the intercept moves by 1.8, and predictions hardly
        assert run.score(epoch).wrong.tolist() == [True, False, False, False]


def test_tied_offsets_follow_a_reference_that_steps(tmp_path):
    readings = np.full((1, 4), np.nan)
    readings[0, 0] = 20
    site(tmp_path, (2, 2), {"kind": "regression", "constraints": "ties.csv"}, LOSS, readings)
    (tmp_path / "ties.csv").write_text(
        "from,to,from_estimate,to_estimate,value\n1,0,1,-1,2\n2,0,2,-2,1\n3,1,1,-1.01,0\n"
    )
    with Case(tmp_path, None).emulate(epochs=1, faults=[Fault.of("stuck", node=0, value=293)]) as run:
        assert (run.summary.settled, run.summary.wrong) == (4, 0)
        assert run.epoch(0).values[:, 0] == pytest.approx([293, 295, 293.5, 297.95], abs=1e-3)
