"""The central answer under Huber's cost."""

import numpy as np

from fieldmesh.arrays import Floats

_MOST_STEPS = 2000


def huber_fit(features: Floats, targets: Floats, width: float) -> Floats | None:
    """The least sum of Huber's cost of the residuals. None if the rows within `width` do not fix it.

    Reweighted least squares finds out which rows those are, and one linear solve is then exact.
    """
    size = features.shape[1]
    residuals: Floats = targets - np.median(targets) * features.any(axis=1)
    for _ in range(_MOST_STEPS):
        roots = np.sqrt(width / np.maximum(np.abs(residuals), width))
        rough = np.linalg.lstsq(features * roots[:, None], targets * roots)[0]
        before, residuals = residuals, targets - features @ rough
        inside = np.abs(residuals) <= width
        if np.linalg.matrix_rank(features[inside]) == size:
            force = features.T @ np.where(inside, targets, np.copysign(width, residuals))
            exact = np.linalg.solve(features[inside].T @ features[inside], force)
            slopes = np.clip(targets - features @ exact, -width, width)
            if np.abs(features.T @ slopes).max() <= 1e-9 * width * np.abs(features).sum():
                return exact
        if np.abs(residuals - before).max() < 1e-12 * width:
            break
    return None
