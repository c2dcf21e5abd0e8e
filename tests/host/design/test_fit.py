import cvxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from fieldmesh.design.fit import central_fit
from fieldmesh.errors import ArgumentError
from support.layouts import affine, scattered


@pytest.mark.parametrize("cost", ["squared", "absolute", "huber"])
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_cvxpy(cost, seed):
    random = np.random.default_rng(seed)
    basis = affine(scattered(54, seed))
    readings = basis @ [20, 0.1, -0.2] + random.standard_cauchy(54)
    readings[::7] = np.nan
    noise = random.uniform(0.1, 3, 54) if seed % 2 else None
    scale = np.ones(54) if noise is None else noise / np.median(noise)
    present = np.isfinite(readings)
    mix = cvxpy.Variable(3)
    residuals = (readings[present] - basis[present] @ mix) / scale[present]
    rho = {"squared": cvxpy.square, "absolute": cvxpy.abs, "huber": lambda each: cvxpy.huber(each, 0.7)}[cost]
    task = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(rho(residuals))))
    task.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert np.abs(central_fit(basis, readings, cost, 0.7, noise) - basis @ mix.value).max() < 1e-7


@given(st.integers(0, 10_000), st.integers(1, 4), st.sampled_from([0.0, 101325.0]))
def test_tied_readings_on_a_grid(seed, rank, level):
    """Ties make minimisers degenerate or many, so optimality is checked by the cost and the gradient."""
    random = np.random.default_rng(seed)
    count = random.integers(rank, 25)
    basis = np.column_stack([np.ones(count), random.integers(0, 3, (count, rank - 1))])
    readings = random.integers(0, 4, count).astype(float)
    start = random.normal(0, 5, count) + level
    least = -linprog(-readings, A_eq=basis.T, b_eq=np.zeros(rank), bounds=(-1, 1)).fun
    for wanted in (None, start):
        fit = central_fit(basis, readings + level, "absolute", start=wanted) - level
        assert np.abs(readings - fit).sum() == pytest.approx(least, abs=1e-7)
        fit = central_fit(basis, readings + level, "huber", 0.1, start=wanted) - level
        assert np.abs(basis.T @ np.clip(readings - fit, -0.1, 0.1)).max() < 1e-7


@pytest.mark.parametrize(("start", "absolute", "huber"), [(-50, 2, 2.5), (4.2, 4.2, 4.2), (50, 8, 7.5)])
def test_an_even_median_is_the_one_nearest_the_start(start, absolute, huber):
    for cost, expected in (("absolute", absolute), ("huber", huber)):
        fit = central_fit(np.ones(4), [1, 2, 8, 30], cost, 0.5, start=np.full(4, start))
        assert fit == pytest.approx(np.full(4, expected), abs=1e-9)


@pytest.mark.parametrize("outlier", [1e3, 1e30])
def test_the_absolute_cost_sees_through_outliers_at_scale(outlier):
    basis = affine(scattered(10_000))
    field = basis @ [20, 0.01, -0.02]
    readings = np.where(np.arange(10_000) % 10 == 0, outlier, field)
    assert np.abs(central_fit(basis, readings, "absolute") - field).max() < 1e-9


@pytest.mark.parametrize("cost", ["squared", "absolute", "huber"])
def test_readings_that_just_determine_the_field_or_do_not(cost):
    basis = affine(np.array([[0, 0], [1, 0], [2, 0], [1, 1]]))
    assert central_fit(basis, [1, 2, 3, np.nan], cost, 1.0) is None
    assert central_fit(basis, np.full(4, np.nan), cost, 1.0) is None
    assert central_fit(basis, [1, 2, np.nan, 7], cost, 1.0) == pytest.approx([1, 2, 3, 7])
    assert not central_fit(basis, np.zeros(4), cost, 1.0).any()


@pytest.mark.parametrize(
    "change", [{"cost": "cubic"}, {"width": None}, {"noise": [1, 0, 1]}, {"readings": [1, 2]}, {"start": 3}]
)
def test_bad_arguments_are_named(change):
    with pytest.raises(ArgumentError, match=next(iter(change))):
        central_fit(**{"basis": np.ones(3), "readings": [1, 2, 3], "cost": "huber", "width": 1} | change)
