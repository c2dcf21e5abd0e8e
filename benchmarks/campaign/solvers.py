"""The judges' answers, from numpy and scipy alone. Where many answers are equally good, any is right."""

import itertools
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq, linprog


def _by_value(function):
    """Caches a function of arrays, since most nodes of an epoch ask the same question."""

    @lru_cache(64)
    def cached(*frozen):
        return function(*(np.frombuffer(data).reshape(shape) for data, shape in frozen))

    return lambda *arrays: cached(*((np.asarray(a, float).tobytes(), np.shape(a)) for a in arrays))


@_by_value
def huber(rows, targets, width, ridge):
    """Minimises Huber's cost of the residuals, plus the sum of ridge / 2 times the squared coefficients."""
    weights, penalty = np.ones(len(targets)), np.diag(np.sqrt(ridge))
    for _ in range(5000):
        system = np.vstack([rows * weights[:, None], penalty]), np.append(targets * weights, 0 * ridge)
        model = np.linalg.lstsq(*system)[0]
        residuals = targets - rows @ model
        pulls, inside = np.clip(residuals, -width, width), np.abs(residuals) <= width
        slope = rows.T @ pulls - ridge * model
        # Reweighting only creeps up on the answer. Newton's step lands on it, once the outliers are known.
        exact = model + np.linalg.lstsq(rows[inside].T @ rows[inside] + np.diag(ridge), slope)[0]
        slope = rows.T @ np.clip(targets - rows @ exact, -width, width) - ridge * exact
        if inside.all() or np.abs(slope).max() < 1e-9 * width * np.abs(rows).max():
            return exact
        weights = np.sqrt(width / np.maximum(np.abs(residuals), width))
    return model


def huber_range(rows, targets, width, ridge, row):
    """The least and the greatest `row @ model` among the best models."""
    model = huber(rows, targets, width, ridge)
    residuals = targets - rows @ model
    outside = np.abs(residuals) >= width * (1 - 1e-6)
    fixed, sides = np.vstack([rows[~outside], np.diag(ridge)]), np.sign(residuals[outside])
    room = np.maximum(np.abs(residuals[outside]) - width, 0)
    rules = {"A_ub": sides[:, None] * rows[outside], "b_ub": room, "A_eq": fixed, "b_eq": 0 * fixed[:, 0]}
    return row @ model + _extremes(row, rules | {"bounds": (None, None)})


def absolute_range(rows, targets, row):
    """Likewise for the sum of absolute residuals."""
    count, size = rows.shape
    cost, eye = np.r_[np.zeros(size), np.ones(2 * count)], np.eye(count)
    rules = {"A_eq": np.hstack([rows, eye, -eye]), "b_eq": targets}
    rules["bounds"] = [(None, None)] * size + [(0, None)] * (2 * count)
    least = linprog(cost, **rules).fun
    return _extremes(np.r_[row, np.zeros(2 * count)], rules | {"A_ub": [cost], "b_ub": [least + 1e-6]})


def _extremes(row, rules):
    """NaN if there is no end, since no answer is then right."""
    found = [linprog(sign * row, **rules) for sign in (1, -1)]
    return np.array([each.fun if each.success else np.nan for each in found]) * [1, -1]


@_by_value
def lasso(rows, targets, penalties):
    """Tries every pattern of signs, which is exact, and quick for a few coefficients."""
    models = []
    for signs in map(np.array, itertools.product(*((-1, 0, 1) if each else (1,) for each in penalties))):
        kept, model = rows[:, signs != 0], np.zeros(len(signs))
        pull = kept.T @ targets - (penalties * signs)[signs != 0]
        model[signs != 0] = np.linalg.lstsq(kept.T @ kept, pull)[0]
        models.append(model)
    return min(models, key=lambda each: ((targets - rows @ each) ** 2).sum() / 2 + penalties @ np.abs(each))


@_by_value
def shares(demand, weight, low, high, total, at_most):
    """Each takes what it wants at the one price that meets the total. NaN if none does."""

    def at(price):
        return np.clip(demand - price / weight, low, high)

    if at_most and at(0).sum() <= total:
        return at(0)
    if not low * len(demand) <= total <= high * len(demand):
        return demand * np.nan
    return at(brentq(lambda price: at(price).sum() - total, -1e9, 1e9, xtol=1e-12, maxiter=500))
