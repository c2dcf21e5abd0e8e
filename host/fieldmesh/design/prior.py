"""The basis with a prior: a Gaussian model of a field, cut down to the few shapes that a node can hold.

Readings are each node's mean, plus a level that is free, plus shapes with standard normal coefficients,
plus an independent error at each node. The shapes lead the covariance of the history, mixed with one that
falls off with distance.
"""

from functools import cached_property

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.prediction import FieldModel

NUGGET = 0.05  # each node's own variance as a share of the field's, where no history tells better
MOST_NODES = 1500  # for a covariance, whose cost grows as the cube
_LEAST_HISTORY_SHARE = 0.1  # of the usual node's readings, below which a node counts as having no history
_IMAGINED_ROWS = 2  # the covariance from distance always counts as much as this many rows
_CENTRING_PASSES = 8
_FILLING_PASSES = 4
_FILLING_RANK = 12


def closeness(positions: Floats | None, count: int) -> Floats:
    """exp(-distance / median distance). Without positions, nodes have nothing in common."""
    from scipy.spatial.distance import cdist  # slow to import, and not needed to read a run

    distances = np.zeros(1) if positions is None else cdist(positions, positions)
    return np.exp(-distances / np.median(distances[distances > 0])) if distances.any() else np.eye(count)


def has_history(history: Floats) -> Bools:
    seen = np.isfinite(history).sum(axis=0)
    return np.asarray(seen >= max(1, _LEAST_HISTORY_SHARE * np.median(seen[seen > 0] if seen.any() else 0)))


class Prior:
    """What a history, which may have no rows, teaches of a field.

    `near` is from `closeness`, or None in a network too large for anything but `means`. `noise` is what the
    user knows of the sensors, and no variance is taken to be below `least`.
    """

    def __init__(self, history: Floats, near: Floats | None, noise: Floats, least: float) -> None:
        self._near, self._noise, self._least = near, noise, least
        self._learned = bool(np.isfinite(history).any())
        self._known = has_history(history) if self._learned else np.ones(len(noise), bool)
        rows = history[:, self._known]
        self._rows = rows[np.isfinite(rows).any(axis=1)]
        self._means, self._rest = _split(self._rows)
        self._shapes: dict[float, tuple[Floats, Floats]] = {}

    @property
    def means(self) -> Floats:
        """How far above the others each node usually reads."""
        return self._for_all(self._means)

    def shapes(self, mix: float, rank: int) -> Floats:
        """The constant and up to `rank` - 1 shapes. `mix` is the share of the covariance from distance."""
        shapes = self._leading(mix)[0][:, : rank - 1]
        return np.column_stack([np.ones(len(self._known)), self._for_all(shapes)])

    def model(self, mix: float, nugget: float, rank: int) -> FieldModel:
        """A node's variance is what the shapes leave of it, plus `nugget` times the mean variance."""
        shapes, diagonal = self._leading(mix)
        own = _own_variances(shapes[:, : rank - 1], diagonal, nugget * self._noise[self._known] ** 2)
        # Of a node with no history, not even the mean is known.
        variances = np.full(len(self._known), max(own.max(), diagonal.mean() + self._means.var()))
        variances[self._known] = own
        usual, basis = np.median(np.sqrt(variances)), self.shapes(mix, rank)
        ridge = np.where(np.arange(basis.shape[1]) > 0, usual**2, 0.0)
        return FieldModel(basis, np.sqrt(variances) / usual, self.means, ridge)

    def _leading(self, mix: float) -> tuple[Floats, Floats]:
        if mix not in self._shapes:
            covariance = self._by_distance
            if self._learned:
                size = max(float(np.diag(self._covariance).mean()), self._least)
                share = max(mix, _IMAGINED_ROWS / (_IMAGINED_ROWS + len(self._rows) ** 1.5))
                covariance = (1 - share) * self._covariance + share * size * covariance
            self._shapes[mix] = _leading_shapes(covariance), np.maximum(np.diag(covariance), self._least)
        return self._shapes[mix]

    @cached_property
    def _by_distance(self) -> Floats:
        """Centred on both sides, with a mean variance of 1."""
        assert self._near is not None
        near = self._near[np.ix_(self._known, self._known)]
        near = near - near.mean(axis=0) - near.mean(axis=1)[:, None] + near.mean()
        return np.asarray(near / max(np.diag(near).mean(), 1e-9))

    @cached_property
    def _covariance(self) -> Floats:
        """By the pairs present, and then with the gaps filled from the model so far."""
        present = np.isfinite(self._rows)
        seen = present.astype(float)
        covariance: Floats = self._rest.T @ self._rest / np.maximum(seen.T @ seen, 1)
        for _ in range(0 if present.all() else _FILLING_PASSES):
            shapes = _leading_shapes(covariance)[:, :_FILLING_RANK]
            own = _own_variances(shapes, np.maximum(np.diag(covariance), self._least), NUGGET / 5)
            basis = np.column_stack([np.ones(len(own)), shapes])
            model = FieldModel(basis, np.sqrt(own), self._means, 1.0 * (np.arange(basis.shape[1]) > 0))
            fits, unsure = model.least_squares(self._rows)
            rest = _split(np.where(present, self._rows, fits))[1]
            covariance = rest.T @ rest / len(rest) + np.diag(((own + unsure) * ~present).mean(axis=0))
        return covariance

    def _for_all(self, values: Floats) -> Floats:
        """Gives the nodes with no history their entries, by ordinary kriging from those that have one."""
        full = np.empty((len(self._known), *values.shape[1:]))
        full[self._known] = values
        if not self._known.all():
            full[~self._known] = values.mean(axis=0) if self._near is None else self._kriging @ values
        return full

    @cached_property
    def _kriging(self) -> Floats:
        assert self._near is not None
        known, count = self._known, int(self._known.sum())
        system, sides = np.ones((count + 1, count + 1)), np.ones((count + 1, len(known) - count))
        system[:count, :count] = self._near[np.ix_(known, known)] + NUGGET * np.eye(count)
        system[count, count], sides[:count] = 0.0, self._near[np.ix_(known, ~known)]
        return np.asarray(np.linalg.solve(system, sides)[:count].T)


def _split(rows: Floats) -> tuple[Floats, Floats]:
    """Each node's mean, and what it and each row's level leave of the readings, with 0 in the gaps."""
    present, values = np.isfinite(rows), np.nan_to_num(rows)
    means = np.zeros(rows.shape[1])
    for _ in range(1 if present.all() else _CENTRING_PASSES):
        levels = (((values - means) * present).sum(axis=1) / present.sum(axis=1))[:, None]
        means = ((values - levels) * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    return means, (values - levels - means) * present


def _leading_shapes(covariance: Floats) -> Floats:
    """The eigenvectors, strongest first, each times the root of its eigenvalue."""
    strengths, shapes = np.linalg.eigh(covariance)
    kept = np.flatnonzero(strengths > 1e-9 * max(strengths[-1], 0.0))[::-1]
    shapes = shapes[:, kept] * np.sqrt(strengths[kept])
    # An eigensolver leaves the signs open, and every machine should design the same network.
    large = np.abs(shapes) > 0.5 * np.abs(shapes).max(axis=0)
    return np.asarray(shapes * np.sign(shapes[large.argmax(axis=0), np.arange(len(kept))]))


def _own_variances(shapes: Floats, diagonal: Floats, nugget: Floats | float) -> Floats:
    return np.asarray(np.maximum(diagonal - (shapes**2).sum(axis=1), 0.0) + nugget * diagonal.mean())
