"""The node's fit in single precision, against the conditions for a minimum in double precision."""

from array import array

import numpy as np
import pytest

from benchmarks.support import fits
from fieldmesh.design.prediction import FieldModel
from fieldmesh_hil.emulator.narrow import NarrowFirmware
from fieldmesh_node import record
from fieldmesh_node.tasks.field import inverse, robust_fit


def problem(seed, with_ridge):
    random = np.random.default_rng(seed)
    count = int(random.integers(6, 40))
    rank = int(random.integers(1, min(10, count if with_ridge else count // 3) + 1))
    basis = np.column_stack(
        [np.ones(count), random.normal(size=(count, rank - 1)) * 0.7 ** np.arange(rank - 1)]
    )
    ridge = with_ridge * (np.arange(rank) > 0) * 10 ** random.uniform(-3, 0)
    noise = random.uniform(0.5, 2, count)
    model = FieldModel(basis, noise / np.median(noise), np.zeros(count), ridge)
    y = basis @ random.normal(size=rank) + random.normal(0, 0.2, count)
    y[0] += 10 ** random.uniform(0, 6)
    y[1:][random.random(count - 1) < random.choice([0, 0.3])] = np.nan
    return model, y.astype(np.float32).astype(float)


def solved(module, model, y, cost, width):
    turned = model.turned()
    fit = module.Fit(*(array("f", part.ravel()) for part in (turned.basis, turned.noise, turned.ridge)))
    assert fit.hold(array("f", np.nan_to_num(y)), np.flatnonzero(np.isfinite(y)).tolist())
    assert fit.solve(cost, width, 1e-4) == record.SETTLED
    return [fit.value(node) for node in range(len(y))]


@pytest.mark.parametrize("with_ridge", [False, True])
def test_hubers_fit_is_found_with_gaps_and_a_wild_reading(with_ridge):
    narrow = NarrowFirmware().module("fieldmesh_node.tasks.field.robust_fit")
    for seed in range(20):
        model, y = problem(seed, with_ridge)
        expected = fits.huber_fit(model.basis, y, 0.4, model.noise, model.ridge)
        np.testing.assert_allclose(
            solved(narrow, model, y, "huber", 0.4), expected, atol=1e-3, err_msg=str(seed)
        )
        np.testing.assert_allclose(model.fit(y, "huber", 0.4), expected, atol=1e-5, err_msg=str(seed))


def test_a_missing_and_an_outvoted_reading_cost_an_update_each(monkeypatch):
    random = np.random.default_rng(0)
    model = FieldModel.plain(np.column_stack([np.ones(50), random.normal(size=(50, 11))]), np.ones(50))
    y = model.basis @ random.normal(0, 0.1, 12) + random.normal(0, 0.05, 50)
    y[:2] = np.nan, 30.0
    updates, update = [], inverse.Inverse._update
    monkeypatch.setattr(inverse.Inverse, "_build", lambda *_: pytest.fail("the matrix was built"))
    monkeypatch.setattr(inverse.Inverse, "_update", lambda *given: updates.append(given[1]) or update(*given))
    found = solved(robust_fit, model, y, "huber", 1.0)
    np.testing.assert_allclose(found, fits.huber_fit(model.basis, y, 1.0), atol=1e-5)
    assert updates == [0, 1]
