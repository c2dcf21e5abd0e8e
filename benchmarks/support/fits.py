"""Central fits written apart from the product, so that no expected value comes from the code under test."""

import numpy as np


def huber_fit(basis, readings, width=np.inf, noise=None, ridge=None):
    """Iteratively reweighted least squares over the readings that are not NaN."""
    present = np.isfinite(readings)
    noise = np.ones(len(readings)) if noise is None else noise
    rows, y = basis[present] / noise[present, None], readings[present] / noise[present]
    weights, model = np.ones(len(y)), np.zeros(basis.shape[1])
    penalty = np.diag(np.zeros(len(model)) if ridge is None else np.sqrt(ridge))
    for _ in range(20_000):
        system = np.vstack([rows * weights[:, None], penalty]), np.append(y * weights, np.zeros(len(model)))
        previous, model = model, np.linalg.lstsq(*system)[0]
        if np.abs(rows @ (model - previous)).max() < 1e-10:
            break
        weights = np.sqrt(np.minimum(1, width / np.maximum(np.abs(y - rows @ model), 1e-300)))
    return basis @ model


def plane(positions):
    return np.column_stack([np.ones(len(positions)), positions])
