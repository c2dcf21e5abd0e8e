"""Nearly the best weights by L-BFGS, for small networks with too many links for the exact method.

A step costs one eigendecomposition, however many links there are. The rate depends only on the ratio of the
least to the greatest eigenvalue of L = I - W beside the basis, so the search raises a soft minimum of them
against a soft maximum, and L is scaled afterwards.
"""

import numpy as np
from scipy import linalg

from fieldmesh.arrays import Floats
from fieldmesh.design.subspace._problem import WEAK, Infeasible, SubspaceProblem, SubspaceWeights, weakest

_RIDGE = 1e-13
_DRIFT = 1e-13  # the most that LU may differ from zero
_LIFT = 1e3  # moves the basis's own eigenvalues above all the others
_LEAST_SCALE = 1e-4
_COLD_STAGES = ((0.3, 30), (0.1, 60), (0.03, 100), (0.01, 150))  # softness and steps
_WARM_STAGES = ((0.15, 30),)


class _Space:
    """The matrices L that are symmetric and zero off the links, with LU = 0, as vectors of their entries."""

    def __init__(self, problem: SubspaceProblem) -> None:
        self._span = span = problem.span
        size, rank = span.shape
        self._mask = problem.links.toarray() + np.eye(size)
        self._upper = np.flatnonzero(np.triu(self._mask))
        self._norms = np.where(self._upper % (size + 1), 2**0.5, 1.0)
        # The map from M to (mask * (MU' + UM')) U. It is singular, but only where the answer is unaffected.
        gram = np.einsum("ij,ja,ib->iajb", self._mask, span, span, order="C")
        gram[np.arange(size), :, np.arange(size), :] += np.einsum("ij,ja,jb->iab", self._mask, span, span)
        gram = gram.reshape(size * rank, -1)
        self._factor = linalg.cho_factor(gram + _RIDGE * np.eye(len(gram)), check_finite=False)

    def nearest(self, matrix: Floats) -> Floats:
        matrix = matrix * self._mask
        mix = linalg.cho_solve(self._factor, (matrix @ self._span).ravel(), check_finite=False)
        half = mix.reshape(self._span.shape) @ self._span.T
        return np.asarray(matrix - self._mask * (half + half.T))

    def entries(self, matrix: Floats) -> Floats:
        return np.asarray(matrix.take(self._upper) * self._norms)

    def matrix(self, entries: Floats) -> Floats:
        half = np.zeros_like(self._mask)
        half.put(self._upper, entries * self._norms / 2)
        return np.asarray(half + half.T)


def smoothed_weights(problem: SubspaceProblem, near: SubspaceWeights | None = None) -> SubspaceWeights:
    """`near`, the weights of a similar network, shortens the search. A failure here is no proof."""
    from scipy.optimize import minimize

    size, span = problem.size, problem.span
    space = _Space(problem)
    projector = span @ span.T

    def spectrum(laplacian: Floats) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(laplacian + _LIFT * projector)
        return values[: -problem.rank], vectors[:, : -problem.rank]

    def cost(entries: Floats, scale: float, softness: float) -> tuple[float, Floats]:
        values, vectors = spectrum(space.matrix(entries))
        slow, slow_shares = _soft_maximum(-values / scale, softness)
        fast, fast_shares = _soft_maximum(values / 2, softness / 3)
        slopes = fast * fast_shares / 2 - slow_shares / scale
        return slow + fast**2 / 2, space.entries(space.nearest((vectors * slopes) @ vectors.T))

    laplacian = space.nearest(space.nearest(np.eye(size) - (projector if near is None else near.weights)))
    for softness, steps in _COLD_STAGES if near is None else _WARM_STAGES:
        values = np.abs(spectrum(laplacian)[0])
        # The least eigenvalue to expect, once the greatest is 2.
        scale = max(2 * values[0] / (values[-1] or 1.0) if near is None else 1 - near.rate, _LEAST_SCALE)
        options = {"maxfun": steps, "maxiter": steps, "maxcor": 20}
        start = space.entries(laplacian)
        found = minimize(cost, start, (scale, softness), method="L-BFGS-B", jac=True, options=options)
        laplacian = space.nearest(space.nearest(space.matrix(found.x)))
    values, vectors = spectrum(laplacian)
    least, greatest = float(values[0]), float(values[-1])
    slow = 2 * least <= (1 - problem.slowest_rate) * abs(least + greatest)
    if slow or np.abs(laplacian @ span).max() > _DRIFT * greatest:
        raise Infeasible(weakest(vectors[:, 0] ** 2), WEAK)
    weights = np.eye(size) - laplacian * (2 / (least + greatest))
    return SubspaceWeights(weights, (greatest - least) / (greatest + least), "smoothed")


def _soft_maximum(values: Floats, softness: float) -> tuple[float, Floats]:
    """A smooth stand-in for the maximum, and its gradient."""
    shares = np.exp(np.maximum((values - values.max()) / softness, -50))
    return float(values.max() + softness * np.log(shares.sum())), shares / shares.sum()
