"""The inverse of a fit's normal matrix, kept up to date as readings come and go.

The matrix is the ridge plus, for each node, weight * row row' / noise^2. The host turns the basis so that
this is the identity when every weight is 1. A reading that is missing or outvoted then costs one update of
rank one, and the matrix is built only where that would be dearer or would lose too many digits.
"""

from array import array

MOST_GROWTH = 1000  # of rounding errors, by updates, before the inverse is built afresh

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def dot(values: "Sequence[float]", at: int, vector: "list[float]") -> float:
    """The product of `vector` with as many of `values`, from `at` on."""
    total = 0.0
    for entry in vector:
        total += values[at] * entry
        at += 1
    return total


def add(vector: "list[float]", factor: float, values: "Sequence[float]", at: int) -> None:
    """Adds to `vector` a multiple of as many of `values`, from `at` on."""
    for k in range(len(vector)):
        vector[k] += factor * values[at + k]


class Inverse:
    """`ridge` is None for a basis that the host has not turned, as in the first release's configs."""

    def __init__(self, basis: "array[float]", noises: "array[float]", ridge: "array[float] | None") -> None:
        self._basis, self._noises, self._ridge = basis, noises, ridge
        self._rank = len(basis) // len(noises)
        self._rows: "list[list[float]]" = []
        self.weights = array("f", noises)
        self.growth = 0.0  # the factor by which rounding errors may have grown
        self.reset()

    def reset(self) -> None:
        """Gives every node the weight 1."""
        self._rows = [[0.0] * self._rank for _ in range(self._rank)]
        for k in range(self._rank):
            self._rows[k][k] = 1.0
        for node in range(len(self.weights)):
            self.weights[node] = 1.0
        self.growth = 1e30 if self._ridge is None else 1.0

    def times(self, values: "Sequence[float]", at: int = 0) -> "list[float]":
        return [dot(values, at, row) for row in self._rows]

    def variance(self, node: int) -> float:
        """Of the fit at a node, in units of the variance of a reading whose noise is 1."""
        at = node * self._rank
        return dot(self._basis, at, self.times(self._basis, at))

    def weigh(self, changes: "list[tuple[int, float]]", least_pivot: float) -> bool:
        """Gives some nodes new weights. False if the matrix is then singular, and the inverse of no use."""
        updating = self.growth < MOST_GROWTH and 4 * len(changes) < len(self.weights) + 2 * self._rank
        for node, weight in changes:
            updating = updating and self._update(node, weight - self.weights[node])
            self.weights[node] = weight
        return updating or self._build(least_pivot)

    def _update(self, node: int, change: float) -> bool:
        """Sherman and Morrison's formula."""
        at = node * self._rank
        change /= self._noises[node] ** 2
        column = self.times(self._basis, at)
        divisor = 1 + change * dot(self._basis, at, column)
        if divisor * MOST_GROWTH < 1:
            return False
        change /= -divisor
        for k, row in enumerate(self._rows):
            add(row, change * column[k], column, 0)
        self._note_growth()
        return self.growth < MOST_GROWTH

    def _note_growth(self) -> None:
        # No eigenvalue is below 1, so this is at least the largest.
        self.growth = max(self.growth, 1 + sum(row[k] - 1 for k, row in enumerate(self._rows)))

    def _build(self, least_pivot: float) -> bool:
        rank, basis = self._rank, self._basis
        self.growth = 1e30
        self._rows = rows = [[0.0] * (k + 1) for k in range(rank)]
        for node, weight in enumerate(self.weights):
            if weight:
                weight /= self._noises[node] ** 2
                at = node * rank
                for k in range(rank):
                    add(rows[k], weight * basis[at + k], basis, at)
        for k, row in enumerate(rows):
            row.extend([below[k] for below in rows[k + 1 :]])
            row[k] += self._ridge[k] if self._ridge else 0.0
        # Gauss and Jordan's elimination, in place. The matrix is positive definite, so it needs no pivoting.
        floor = least_pivot * max(rows[k][k] for k in range(rank))
        for k, row in enumerate(rows):
            pivot, row[k] = row[k], 1.0
            if pivot <= floor:
                return False
            row[:] = [entry / pivot for entry in row]
            for other in rows:
                if other is not row:
                    factor, other[k] = other[k], 0.0
                    add(other, -factor, row, 0)
        if self._ridge is not None:
            self.growth = 1.0
            self._note_growth()
        return True
