"""Costs that are not quadratic, and nodes that are active in only some rounds."""

import re

import numpy as np
import pytest

from benchmarks.campaign.trial import draw_site
from benchmarks.support import agreement
from benchmarks.support.agreement import BareNodes, Case, site
from fieldmesh.contract import Inputs
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.provision.configs import node_config
from fieldmesh.runs import Run
from fieldmesh.tasks.starters import write_csv
from fieldmesh_hil.emulator import engines
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record
from support.projects import refusal
from support.stepping import run_tasks

LOSS = {"loss": 0.2}
NAN = np.nan
READINGS = np.array(
    [[20, 21.5, 22, 1e6, 19, 23], [20, NAN, 21, 20.999, -40, 24], [300, 301, 302.5, 303, 299, 304], [NAN] * 6]
)


def huber_by_cvxpy(features, targets, width):
    import cvxpy as cp

    x = cp.Variable(features.shape[1])
    # Pulling a far outlier in changes no Huber fit, and spares the solver its size.
    targets = targets.clip(np.median(targets) - 500, np.median(targets) + 500)
    cost = cp.sum(cp.huber(features @ x - targets, width))
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-12)
    return x.value


@pytest.mark.parametrize(("engine", "method"), [("firmware", "relaxed"), ("model", "amm")])
@pytest.mark.parametrize("keys", [{"cost": "absolute"}, {"cost": "huber", "width": 1.5}], ids=str)
def test_a_robust_average_outvotes_a_faulty_sensor(tmp_path, engine, method, keys):
    history = np.random.default_rng(0).normal(21, 2, (3, 6))
    case = agreement.average(tmp_path, (3, 2), network=LOSS, readings=history, method=method, **keys)
    with case.emulate(engine=engine, inputs=Inputs(READINGS[:, :, None])) as run:
        epochs = list(run.epochs())
        assert (run.summary.settled, run.summary.wrong) == (18, 0)
    for epoch, row in zip(epochs[:3], READINGS, strict=False):
        row = row[np.isfinite(row)]
        answer = huber_by_cvxpy(np.ones((len(row), 1)), row, 1.5)[0] if "width" in keys else np.median(row)
        assert epoch.values[:, 0] == pytest.approx([answer] * 6, abs=case.design.blueprint.tolerance)
    assert (epochs[3].status == record.UNDETERMINED).all()


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_of_equally_good_huber_means_nodes_give_the_middle_one(tmp_path, engine):
    rows = np.array(
        [
            [1, 2, 9, 10, 0, 14],
            [7, 1, NAN, NAN, 4.99, 7.5],  # a stretch of 0.01
            [4.5, 4.5, 4, 9, 9, 30],  # a stretch from 5.5 to 8
            [4.5, 4.5, 4.5, 4.5, 9, 30],  # a wide gap, but one best answer
            [4, 4, 5.96, 5.96, 0, 9],  # all readings are near the width from it, or beyond
            [1, 2, 3, 1e7, 2e7, 3e7],  # a middle that single precision cannot hold
        ]
    )
    case = agreement.average(tmp_path, (3, 2), network=LOSS, readings=rows[:1], cost="huber", width=1.0)
    with case.emulate(engine=engine, inputs=Inputs(rows[:, :, None])) as run:
        assert [epoch.settled.sum() for epoch in run.epochs()] == [6] * 5 + [0] and not run.summary.wrong
        found = np.array([epoch.values[:, 0] for epoch in run.epochs()][:5]).T
    np.testing.assert_allclose(found, [[5.5, 5.995, 6.75, 5, 4.98]] * 6, atol=case.design.blueprint.tolerance)


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_amm_comes_to_rest_at_a_median_on_links_that_lose_nothing(tmp_path, engine):
    drawn = draw_site(tmp_path, "average", 90006)[0]
    assert (drawn.keys["method"], drawn.keys["cost"], drawn.design.network.loss) == ("amm", "absolute", 0)
    engines.emulate(drawn.project, drawn.design, tmp_path / "run", engine=engine, epochs=2)
    with Run(tmp_path / "run") as run:
        for epoch in run.epochs():
            assert epoch.settled.all()
            tolerance = drawn.design.blueprint.tolerance
            np.testing.assert_allclose(epoch.values[:, 0], np.nanmedian(epoch.readings), atol=tolerance)


def test_a_huber_fit_that_too_few_readings_hold_is_marked_and_a_width_is_named(tmp_path):
    keys = {"kind": "regression", "cost": "huber", "features": ["x"], "width": 0.5}
    rows = [[1, 2, 1.2, 2.1], [1, 2, 9, 10]]
    with Case(site(tmp_path, (2, 2), keys, None, rows), None).emulate(engine="model") as run:
        assert run.summary.settled == 4
        width = float(re.search(r"Raise width to (\S+) under", run.task.findings(run)[-1][0])[1])
    with Case(site(tmp_path, (2, 2), keys | {"width": width}, None, rows), None).emulate(
        engine="model"
    ) as run:
        assert run.summary.settled == 8


def test_a_wider_width_is_not_advised_where_no_width_would_do(tmp_path):
    keys = {"kind": "regression", "cost": "huber", "features": ["x"], "rounds": 100}
    with Case(site(tmp_path, (2, 2), keys, None, [[1, 2, 1, 2], [1, NAN, 1, NAN]]), None).emulate(
        engine="model"
    ) as run:
        assert not run.epoch(1).settled.any()
        assert all(good for _, good in run.task.findings(run))


def table(folder, outliers=False, **task):
    """Six nodes with five rows each. The third feature has no effect, and the second a large unit."""
    random = np.random.default_rng(2)
    features = random.normal([5, 100, 0], [1, 20, 1], (30, 3))
    targets = features @ [2, -0.1, 0] + 7 + random.normal(0, 0.3, 30)
    targets[[3, 17]] += outliers * np.array([40, -1e5])
    site(folder, (3, 2), {"kind": "regression", "data": "data.csv"} | task, LOSS)
    write_csv(
        folder / "data.csv",
        ["node", "a", "b", "c", "target"],
        zip(np.arange(30) % 6, *features.T, targets, strict=True),
    )
    return Case(folder, None), features, targets


def outside_fit(features, targets, cost, width=None, penalty=None):
    from sklearn.linear_model import Lasso, Ridge

    if cost == "huber":
        return huber_by_cvxpy(np.column_stack([np.ones(len(features)), features]), targets, width)
    solver = Ridge(penalty) if cost == "ridge" else Lasso(penalty / len(features), tol=1e-12)
    solver.fit(features, targets)
    return np.array([solver.intercept_, *solver.coef_])


COSTS = [{"cost": "huber", "width": 0.4}, {"cost": "ridge", "penalty": 8}, {"cost": "lasso", "penalty": 8}]


@pytest.mark.parametrize("keys", COSTS, ids=lambda keys: keys["cost"])
def test_regression_meets_an_outside_solver_with_and_without_a_node(tmp_path, keys):
    case, features, targets = table(tmp_path, keys["cost"] == "huber", **keys)
    with (
        case.emulate(engine="model", epochs=1) as modelled,
        case.emulate(epochs=2, faults=[Fault.of("death", node=5)]) as run,
    ):
        assert run.summary.wrong == modelled.summary.wrong == 0
        cases = [(modelled.epoch(0), np.ones(30, bool), 6), (run.epoch(1), np.arange(30) % 6 != 5, 5)]
    for epoch, kept, nodes in cases:
        answer = outside_fit(features[kept], targets[kept], **keys)
        assert epoch.settled.sum() == nodes
        np.testing.assert_allclose(epoch.values[:nodes], [answer] * nodes, atol=2e-4)
        assert (epoch.values[:nodes, 3] == 0).all() == (keys["cost"] == "lasso")


def test_the_default_width_is_not_swayed_by_outliers(tmp_path):
    assert 0.25 < table(tmp_path, True, cost="huber")[0].design.blueprint.scalars["width"] < 0.6


def test_ridge_fixes_features_that_copy_each_other(tmp_path):
    site(tmp_path, (2, 1), {"kind": "regression", "data": "data.csv", "cost": "ridge", "penalty": 2})
    (tmp_path / "data.csv").write_text("node,a,b,target\n0,-1,-1,-3\n1,1,1,3\n")
    with Case(tmp_path, None).emulate() as run:
        np.testing.assert_allclose(run.epoch(0).values, [[0, 1, 1]] * 2, atol=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "average", "cost": "absolute"},
        {"kind": "average", "cost": "huber", "active": 0.6, "method": "amm"},
        {"kind": "regression", "cost": "huber", "width": 2, "features": ["x"]},
        {"kind": "regression", "cost": "lasso", "penalty": 0.5, "active": 0.7},
    ],
    ids=lambda keys: f"{keys['kind']}-{keys['cost']}",
)
def test_the_costs_run_under_micropython(program, tmp_path, keys):
    row = np.array([20, 21, 19.5, 24])
    case = Case(site(tmp_path, (2, 2), keys, LOSS, [row - 1]), None)
    configs = [node_config(case.design, task_for(case.project), node) for node in range(4)]
    quiet, doubts, values = run_tasks(program, tmp_path, configs, row[:, None].tolist())
    features = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:, : len(case.design.blueprint.names) - 1]
    width = case.design.blueprint.scalars.get("width")
    answer = [20.5] if keys["cost"] == "absolute" else outside_fit(features, row, keys["cost"], width, 0.5)
    assert all(quiet) and not any(doubts)
    np.testing.assert_allclose(values, [answer] * 4, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "method"),
    [(agreement.average, "amm"), (agreement.regression, "amm"), (agreement.budget, "ddbi-admm")],
)
def test_asynchronous_methods_take_the_same_path_on_both_engines(tmp_path, make, method):
    case, paths = make(tmp_path, (3, 2), method=method), []
    case.project = load_project(tmp_path, {"task.active": {"0": 0.3, "4": 0.5}})
    for engine in ("firmware", "model"):
        with case.emulate(engine=engine, epochs=1) as run:
            assert (run.summary.settled, run.summary.wrong) == (6, 0)
            assert case.miss(run.epoch(0)) < 1e-4
            paths.append([values for _, values in run.traces()[0]])
    shared = min(map(len, paths))  # the kernels serve each other a little longer
    assert shared > 0.6 * max(map(len, paths))
    np.testing.assert_allclose(*(path[:shared] for path in paths), atol=1e-4)


def test_a_node_moves_and_sends_in_its_share_of_the_rounds_only(tmp_path):
    case = agreement.regression(tmp_path, (3, 2), network=LOSS, method="amm", active=0.25)
    nodes, frame, sent = BareNodes(case, loss=0.2), bytearray(250), []
    for _ in range(case.design.timing.rounds):
        before = list(nodes.tasks[2].result())
        nodes.round()
        sent.append(nodes.tasks[2].send(frame, 0) > 0)
        assert sent[-1] or list(nodes.tasks[2].result()) == before
    assert np.mean(sent) == pytest.approx(0.25, abs=0.07)
    assert all(nodes.quiet.values()) and nodes.mse(case.answer(0)) < 1e-7


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"active": 0}, "active"),
        ({"active": {"9": 0.5}}, 'no node "9"'),
        ({"active": 0.5, "method": "sync-amm-1"}, "every node in every round"),
        ({"width": 2}, 'is for cost = "huber"'),
        ({"penalty": 2}, 'is for cost = "ridge"'),
        ({"cost": "lasso"}, "Set penalty"),
        ({"cost": "lasso", "penalty": 1, "features": []}, "no feature"),
        ({"cost": "huber", "method": "bi-admm"}, 'needs "relaxed" or "amm"'),
        ({"cost": "huber", "constraints": "nodes.csv"}, "squared cost only"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(tmp_path, keys, words):
    case = Case(site(tmp_path, (2, 2), {"kind": "regression"}, None, [[1, 2, 3, 5]]), None)
    case.project = load_project(tmp_path, {f"task.{key}": value for key, value in keys.items()})
    assert words in refusal(lambda: case.design)
