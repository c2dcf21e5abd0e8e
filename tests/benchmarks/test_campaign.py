"""A few schedules of every task, and proof that the campaign's judges can fail."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.campaign import __main__ as driver
from benchmarks.campaign import clone, solvers, trial
from fieldmesh import FieldmeshError
from fieldmesh_hil.sweep.store import Store

KINDS = {kind: task for task, (_, kinds) in trial.TASKS.items() for kind in kinds}
SLOW = {"huber", "absolute", "lasso", "sums", "algorithm9", "algorithm11", "scheme1", "scheme2", 0.6}


@pytest.mark.parametrize("kind", KINDS)
def test_schedules_leave_nothing_wrong_and_the_judge_finds_what_is_spoilt(tmp_path, kind):
    task, sites = KINDS[kind], (kind(tmp_path, np.random.default_rng(seed)) for seed in range(99))
    quick = (each for each in sites if not each.flaw and SLOW.isdisjoint(each.keys.values()))
    site = next(each for each in quick if "will be marked" not in "".join(each.design.warnings))
    for index in (1, 2, 0):
        run, faults, onset = trial.emulate(site, np.random.default_rng(index), faulty=index > 0)
        with run:
            found, epoch = trial.count(site, run, onset), run.epoch(0)
        assert found["results"] and not found["wrong"] and not found["causeless"], faults
    settled = sum(settled for settled, _ in site.judge(epoch))
    assert settled
    blueprint = site.design.blueprint
    slightly = {"collaboration": 20, "separation": 0.5, "precoding": 1e-3}.get(task, 4 * blueprint.tolerance)
    for error in (np.nan, slightly):
        values = epoch.values.copy()
        values[:, 0] += error
        assert list(site.judge(replace(epoch, values=values))).count((True, False)) == settled


def test_the_judges_solvers_agree_with_cvxpy():
    cp = pytest.importorskip("cvxpy")
    random = np.random.default_rng(0)
    rows, targets, x = random.normal(size=(9, 3)), random.standard_cauchy(9), cp.Variable(3)
    weights, residuals = np.array([0.5, 2, 4]), rows @ x - targets

    def best(cost, *rules):
        cp.Problem(cp.Minimize(cost), list(rules)).solve(cp.CLARABEL)
        return pytest.approx(x.value, abs=1e-4)

    assert solvers.huber(rows, targets, 0.5, weights) == best(
        cp.sum(cp.huber(residuals, 0.5)) + weights @ x**2
    )
    assert solvers.lasso(rows, targets, weights) == best(cp.sum_squares(residuals) / 2 + weights @ cp.abs(x))
    shares = solvers.shares(np.array([1, 0.4, 3]), weights, 0.1, 1.0, 1.6, False)
    assert shares == best(weights @ (x - [1, 0.4, 3]) ** 2, x >= 0.1, x <= 1, cp.sum(x) == 1.6)


def test_where_many_fits_are_best_the_judges_know_their_range():
    rows, targets = np.ones((4, 1)), np.array([0.0, 1, 10, 12])
    assert solvers.huber_range(rows, targets, 2, np.zeros(1), rows[0]) == pytest.approx([3, 8])
    assert solvers.absolute_range(rows, targets, rows[0]) == pytest.approx([1, 10], abs=1e-3)


class ThreeEach:
    """A pool whose sites give three schedules each."""

    def __init__(self):
        self.submitted = []

    def submit(self, number, *_):
        self.submitted.append(number)

    def results(self):
        return ((number, {"counts": {"schedules": 3}}) for number in self.submitted)


def test_a_campaign_runs_just_enough_sites_and_resumes(tmp_path):
    for wanted, new in ((14, [0, 1, 2, 3, 4]), (14, []), (20, [5, 6])):
        pool = ThreeEach()
        found = dict(driver.run(pool, Store(tmp_path / "store"), "field", range(99), wanted))
        assert (pool.submitted, len(found)) == (new, -(-wanted // 3))


def test_a_clusters_job_unpacks_without_a_clone_and_runs_only_on_the_same_code(tmp_path, monkeypatch):
    cloudpickle = pytest.importorskip("cloudpickle")
    job = clone.cluster_job()
    script = "import pickle, sys; job = pickle.load(sys.stdin.buffer); print('unpacked'); job('field', 0)"
    elsewhere = subprocess.run(
        [sys.executable, "-E", "-c", script], input=cloudpickle.dumps(job), cwd=tmp_path, capture_output=True
    )
    assert b"unpacked" in elsewhere.stdout and b"Start every worker anew" in elsewhere.stderr
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(trial, "run_site", lambda *site: site)
    assert job("field", 3) == ("field", 3)
    monkeypatch.setattr(clone, "code_digest", lambda: "another")
    with pytest.raises(FieldmeshError, match="not a clone"):
        job("field", 3)


def test_constraints_that_hold_a_fit_loosely_without_a_node_leave_nothing_wrong(tmp_path):
    site, _ = trial.draw_site(tmp_path, "regression", 6014)
    run, _, _ = trial.emulate(site, trial._random("regression", 6014, 5), faulty=True)
    with run:
        last = run.epoch(4)
        assert (last.without == 3).all() and list(site.judge(last))[:3] == [(True, True)] * 3
