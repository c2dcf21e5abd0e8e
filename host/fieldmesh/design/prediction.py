"""Models of a field, and how well each predicts a node's reading from the other nodes'.

A history is an array (rows, nodes) in which NaN is no reading.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.fit import central_fit

OPEN = 1e6  # a variance beyond this, relative to a reading's, means that nothing fixes the estimate
_FOLDS = 3
_NEAREST = 64  # nodes that count in inverse-distance weighting


@dataclass(frozen=True, eq=False)
class FieldModel:
    """Readings are `means` + `basis` @ coefficients + errors whose sizes go as `noise`.

    The fit's cost includes half of `ridge` times the square of each coefficient.
    """

    basis: Floats
    noise: Floats  # with a median of 1
    means: Floats
    ridge: Floats

    @classmethod
    def plain(cls, basis: Floats, noise: Floats, means: Floats | None = None) -> "FieldModel":
        return cls(basis, noise, np.zeros(len(basis)) if means is None else means, np.zeros(basis.shape[1]))

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def fit(self, readings: Floats, cost: str, width: float, start: Floats | None = None) -> Floats | None:
        """As `central_fit`."""
        start = None if start is None else start - self.means
        ridge = self.ridge if self.ridge.any() else None
        fit = central_fit(self.basis, readings - self.means, cost, width, self.noise, start, ridge)
        return None if fit is None else fit + self.means

    def turned(self) -> "FieldModel":
        """The same model, in the coefficients whose normal matrix with every reading is the identity."""
        rows, penalty = self.basis / self.noise[:, None], np.diag(self.ridge)
        ridge, turn = eigh(penalty, rows.T @ rows + penalty)
        return FieldModel(self.basis @ turn, self.noise, self.means, np.where(ridge > 1e-12, ridge, 0.0))

    def least_squares(self, history: Floats) -> tuple[Floats, Floats]:
        """Each row's fit, and its variance in units of that of a reading whose noise is 1."""
        model = self.turned()
        basis, rank = model.basis, self.rank
        weights = np.isfinite(history) / self.noise**2
        products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
        # The small extra ridge leaves an open fit with a vast variance, instead of none.
        inverses = np.linalg.inv((weights @ products).reshape(-1, rank, rank) + np.diag(model.ridge + 1e-12))
        sums = (weights * np.nan_to_num(history - self.means)) @ basis
        fits = self.means + np.einsum("tab,tb->ta", inverses, sums) @ basis.T
        return fits, np.maximum(inverses.reshape(len(history), -1) @ products.T, 0.0)

    def variances(self, present: Bools) -> tuple[Floats, Floats]:
        """Of each node's estimate from the readings `present`: with its own, and without."""
        variance = self.least_squares(np.where(present, 0.0, np.nan)[None])[1][0]
        return variance, variance / self._left(variance, present)

    def misses(self, history: Floats, sensing: Bools) -> tuple[Floats, Floats]:
        """Each reading less what the other sensors' least squares fit predicts, and that fit's variance."""
        fits, variance = self.least_squares(np.where(sensing, history, np.nan))
        left = self._left(variance, sensing & np.isfinite(history))
        return np.where(variance / left < OPEN, (history - fits) / left, np.nan), variance / left

    def _left(self, variance: Floats, present: Bools) -> Floats:
        """The share of a reading's miss that is left as its residual once it has pulled on the fit."""
        return np.where(present, np.maximum(1 - variance / self.noise**2, 1e-12), 1.0)


def folds(history: Floats) -> list[tuple[Floats, Floats]]:
    """(rows to learn from, rows to try on). The latter are stretches, since neighbouring rows are alike."""
    stretches = np.array_split(np.arange(len(history)), min(_FOLDS, len(history)))
    return [(np.delete(history, rows, axis=0), history[rows]) for rows in stretches]


def held_out(learn: Callable[[Floats], FieldModel], history: Floats, sensing: Bools) -> tuple[Floats, Floats]:
    """`misses` for every row, by models that have not seen it. The variances include the reading's own."""
    misses, variances = [], []
    for past, rows in folds(history):
        model = learn(past)
        miss, variance = model.misses(rows, sensing)
        misses.append(miss)
        variances.append(variance + model.noise**2)
    return np.concatenate(misses), np.concatenate(variances)


def mean_misses(history: Floats, sensing: Bools) -> Floats:
    """Each reading less the mean of the other sensors'."""
    ones = np.ones(history.shape[1])
    return FieldModel.plain(ones[:, None], ones).misses(history, sensing)[0]


def inverse_distance_misses(history: Floats, sensing: Bools, positions: Floats, power: float = 2) -> Floats:
    """Each reading less the mean of the other sensors', weighted by a power of their nearness."""
    from scipy.spatial import KDTree  # slow to import, and not needed to read a run

    sensors = np.flatnonzero(sensing)
    distances, nearest = KDTree(positions[sensors]).query(
        positions, range(1, min(_NEAREST, len(sensors)) + 1)
    )
    nearest = sensors[nearest]
    weights = (distances / (distances.max() or 1.0) + 1e-6) ** -power
    weights[nearest == np.arange(len(positions))[:, None]] = 0.0
    present, values = np.isfinite(history), np.nan_to_num(history)
    total, weight = np.zeros((2, *history.shape))
    for others, share in zip(nearest.T, weights.T, strict=True):
        total += share * values[:, others]
        weight += share * present[:, others]
    return np.asarray(history - total / np.where(weight > 0, weight, np.nan))


def root_mean_square(values: Floats, axis: int | None = None) -> Floats:
    """Of the entries that are not NaN; NaN if there are none."""
    count = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.sqrt(np.nansum(values**2, axis=axis) / np.where(count > 0, count, np.nan)))
