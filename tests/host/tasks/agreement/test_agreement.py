"""What average, regression and budget have in common: methods, engines, faults and the real interpreter."""

import numpy as np
import pytest

from benchmarks.support import agreement
from benchmarks.support.agreement import BareNodes
from fieldmesh.contract.lookup import task_for, task_named
from fieldmesh.provision.configs import node_config
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record
from support.stepping import run_tasks

SMALL = (3, 2)
PROBLEMS = {
    "average": agreement.average,
    "regression": lambda *where, **keys: agreement.regression(*where, rows=2, **keys),
    "constrained": agreement.constrained,
    "offsets": agreement.offsets,
    "budget": agreement.budget,
    "exchange": agreement.exchange,
}
NAMED = ["amm", "sync-amm-1", "sync-amm-2", "bi-admm"]
PAIRS = [
    *((problem, "relaxed") for problem in PROBLEMS),
    *((problem, method) for problem in ("average", "regression", "constrained") for method in NAMED),
    ("budget", "ddbi-admm"),
    ("exchange", "ddbi-admm"),
]


@pytest.mark.parametrize(("problem", "method"), PAIRS)
def test_both_engines_take_the_same_path_to_the_outside_answer(tmp_path, problem, method):
    case = PROBLEMS[problem](tmp_path, SMALL, method=method)
    paths = []
    for engine in ("firmware", "model"):
        with case.emulate(engine=engine, epochs=1) as run:
            assert (run.summary.settled, run.summary.wrong) == (6, 0)
            assert case.miss(run.epoch(0)) < 1e-4
            paths.append(np.array([values for _, values in run.traces()[0]]))
    assert np.abs(paths[1][0] - paths[1][-1]).max() > 0.01
    shared = min(map(len, paths))  # the kernels serve each other a little longer
    assert shared > 0.6 * max(map(len, paths))
    np.testing.assert_allclose(*(path[:shared] for path in paths), atol=3e-5)


@pytest.mark.parametrize("method", ["relaxed", "amm"])
def test_values_that_overflow_a_frame_take_turns(tmp_path, method):
    case = agreement.regression(tmp_path, (2, 2), network={"range_m": 2}, size=11, rows=14, method=method)
    assert case.design.blueprint.arrays["rings"].min() > 54
    nodes, model = BareNodes(case), agreement.model_results(case)
    for _ in range(8):
        nodes.round()
        assert np.abs(nodes.misses(next(model))).max() < 1e-5
    assert BareNodes(case, loss=0.3).rounds_to_mse(case.answer(0)) < np.inf


@pytest.mark.parametrize("method", ["sync-amm-1", "sync-amm-2"])
@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_synchronous_forms_own_up_to_what_loss_does_to_them(tmp_path, method, engine):
    case = agreement.average(tmp_path, SMALL, network={"loss": 0.2}, method=method)
    assert "goes wrong when a frame is lost" in case.design.warnings[-1]
    with case.emulate(engine=engine, epochs=1) as run:
        assert run.score(run.epoch(0)).deviation.min() > case.design.blueprint.tolerance
        assert run.summary.settled == 0
        assert run.summary.reasons[record.INEXACT]


@pytest.mark.parametrize(
    ("problem", "method"),
    [("regression", "amm"), ("regression", "relaxed"), ("constrained", "amm"), ("budget", "ddbi-admm")],
)
def test_nodes_that_wake_at_random_and_unequal_rates_need_no_clock(tmp_path, problem, method):
    case = PROBLEMS[problem](tmp_path, (3, 3), method=method)
    nodes, answer = BareNodes(case, loss=0.2, seed=1), case.answer(0)
    rates = np.geomspace(1, 12, 9)[[4, 0, 7, 2, 8, 5, 1, 6, 3]]
    for node in nodes.random.choice(9, 20_000, p=rates / rates.sum()).tolist():
        nodes.wake(node)
        if all(nodes.quiet.values()):
            break
    assert all(nodes.quiet.values())
    assert np.abs(nodes.misses(answer)).max() < case.design.blueprint.tolerance


@pytest.mark.parametrize("problem", PROBLEMS)
def test_no_network_is_quiet_before_it_is_right(tmp_path, problem):
    """On a line, where the slowest mode is slow, and without the kernel's wait for news to spread."""
    case = PROBLEMS[problem](tmp_path, (8, 1), network={"loss": 0.3}, tolerance=0.02)
    nodes, answer = BareNodes(case, loss=0.3), case.answer(0)
    for _ in range(case.design.timing.rounds):
        nodes.round()
        if all(nodes.quiet.values()):
            break
    assert all(nodes.quiet.values())
    assert np.abs(nodes.misses(answer)).max() < 0.02


@pytest.fixture(scope="module", params=PROBLEMS)
def lossy(request, tmp_path_factory):
    return PROBLEMS[request.param](tmp_path_factory.mktemp(request.param), SMALL, network={"loss": 0.1})


def test_a_reboot_and_a_death_are_marked_and_then_ridden_out(lossy):
    faults = [Fault.of("reboot", node=1, epoch=1, round=4), Fault.of("death", node=5, epoch=2, round=4)]
    with lossy.emulate(epochs=5, faults=faults) as run:
        epochs = list(run.epochs())
        assert run.summary.wrong == 0
    assert max(map(lossy.miss, epochs)) < lossy.design.blueprint.tolerance
    assert epochs[0].settled.all()
    assert not epochs[1].settled.any()
    assert epochs[4].settled[:5].all()
    assert (epochs[4].without[:5] == 5).all()


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        ("average", "sync-amm-1"),
        ("average", "relaxed"),
        ("regression", "sync-amm-2"),
        ("offsets", "amm"),
        ("budget", "ddbi-admm"),
        ("exchange", "relaxed"),
    ],
)
def test_every_module_runs_under_micropython(program, tmp_path, problem, method):
    case = PROBLEMS[problem](tmp_path, (2, 2), method=method)
    task = task_for(case.project)
    configs = [node_config(case.design, task, node) for node in range(4)]
    row = task.inputs(case.project, case.design).row(0)
    readings = [None if np.isnan(each).all() else each.tolist() for each in row]
    quiet, doubts, values = run_tasks(program, tmp_path, configs, readings)
    answer = case.answer(0)
    assert all(quiet)
    assert not any(doubts)
    assert np.abs(np.array(values)[:, : answer.shape[-1]] - answer).max() < 1e-4


def test_the_view_draws_what_the_nodes_found(lossy):
    with lossy.emulate(engine="model", epochs=1) as run:
        part, last = run.task.view(run)[0], run.epoch(0).values[:, 0]
    shown = part.figures[0].data[0].y if part.figures else [float(part.table[1][1])]
    np.testing.assert_allclose(shown, last[: len(shown)], atol=1e-4)


def test_a_run_with_nothing_settled_still_has_a_view(lossy):
    with lossy.emulate(epochs=1, faults=[Fault.of("deaf", node=0)]) as run:
        assert run.summary.settled == 0
        assert run.task.findings(run) == []
        assert run.task.view(run)[0].title


@pytest.mark.parametrize("kind", ["average", "regression", "budget"])
def test_the_starter_runs_as_it_is(tmp_path, kind):
    task_named(kind).write_starter(tmp_path)
    case = agreement.Case(tmp_path, None)
    assert case.design.network.loss == 0.1
    assert case.design.warnings == []
    for engine, epochs in (("firmware", 2), ("model", None)):
        with case.emulate(engine=engine, epochs=epochs) as run:
            assert run.summary.unsettled == run.summary.missing == run.summary.wrong == 0
            assert run.error < 1e-3
            assert len(run.task.findings(run)) == 1
            assert all(part.figures for part in run.task.view(run))
