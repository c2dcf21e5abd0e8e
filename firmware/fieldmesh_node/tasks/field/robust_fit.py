"""A small regression with a squared, Huber or absolute cost, in single precision.

Huber's cost is piecewise quadratic, so Newton steps with an exact line search end after a few. The
absolute cost is reached by narrowing the width until it no longer matters.
"""

from array import array

from fieldmesh_node import record

_STEPS = 60
_OUTLIER_WEIGHT = 1e-3  # outliers have no curvature; a little keeps the Newton system solvable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Fit:
    """`basis` holds one row per node, flattened; `noises` is each node's relative noise."""

    def __init__(self, basis: "array[float]", noises: "array[float]") -> None:
        self._basis, self._noises = basis, noises
        self._rank = rank = len(basis) // len(noises)
        self._model = [0.0] * rank
        self._residuals = array("f", [0.0] * len(noises))
        self._slopes = array("f", [0.0] * len(noises))

    def value(self, node: int) -> float:
        return self._along(node, self._model)

    def _along(self, node: int, vector: "list[float]") -> float:
        at = node * self._rank
        total = 0.0
        for k in range(self._rank):
            total += self._basis[at + k] * vector[k]
        return total

    def solve(self, y: "Sequence[float]", present: "list[int]", cost: str, width: float, rest: float) -> int:
        """Fits y[present] to within about `rest`. Returns a status from `record`."""
        self._model = [0.0] * self._rank
        status = self._descend(y, present, 1e30, rest)
        if status == record.UNDETERMINED or cost == "squared":
            return status
        last = width if cost == "huber" else rest / 4
        width = max(abs(self._residuals[i]) for i in present)
        while True:
            width = max(last, width / 8)
            status = self._descend(y, present, width, rest)
            if width == last:
                break
        # Held by fewer readings than its rank, the fit lies on an edge too flat for single precision to
        # tell its ends apart. A median's flat stretch is exactly flat, and any point of it is right.
        held = sum(1 for i in present if abs(self._residuals[i]) <= width)
        return record.MOVING if cost == "absolute" and 1 < self._rank > held else status

    def _descend(self, y: "Sequence[float]", present: "list[int]", width: float, rest: float) -> int:
        residuals, slopes, noises = self._residuals, self._slopes, self._noises
        short = 0
        for _ in range(_STEPS):
            for i in present:
                residuals[i] = (y[i] - self.value(i)) / noises[i]
            direction = self._newton(present, width)
            if direction is None:
                return record.UNDETERMINED
            for i in present:
                slopes[i] = self._along(i, direction) / noises[i]
            length = self._search(present, width)
            for k in range(self._rank):
                self._model[k] += length * direction[k]
            # One short step may only have settled the inliers, before a long one along a nearly flat edge.
            short = short + 1 if length * max(abs(slopes[i]) for i in present) <= min(rest, width) / 8 else 0
            if short == 3:
                return record.SETTLED
        return record.MOVING

    def _newton(self, present: "list[int]", width: float) -> "list[float] | None":
        rank, basis = self._rank, self._basis
        system = [[0.0] * (rank + 1) for _ in range(rank)]
        for i in present:
            residual, noise = self._residuals[i], self._noises[i]
            weight = (1.0 if abs(residual) <= width else _OUTLIER_WEIGHT) / (noise * noise)
            pull = max(-width, min(width, residual)) / noise
            for a, row in enumerate(system):
                entry = basis[i * rank + a]
                row[rank] += entry * pull
                entry *= weight
                for b in range(rank):
                    row[b] += entry * basis[i * rank + b]
        # Positive definite, so elimination needs no pivoting. Rank is judged on the squared cost alone.
        floor = (1e-5 if width >= 1e29 else 1e-12) * max(system[a][a] for a in range(rank))
        for a, pivot in enumerate(system):
            if pivot[a] <= floor:
                return None
            for row in system:
                if row is not pivot:
                    factor = row[a] / pivot[a]
                    for b in range(a, rank + 1):
                        row[b] -= factor * pivot[b]
        return [row[rank] / row[a] for a, row in enumerate(system)]

    def _search(self, present: "list[int]", width: float) -> float:
        """The step length at which the cost stops falling: Newton's method, kept within a bracket."""
        low, high, length = 0.0, -1.0, 1.0
        for _ in range(_STEPS):
            fall = curvature = 0.0
            for i in present:
                slope = self._slopes[i]
                residual = self._residuals[i] - length * slope
                if abs(residual) <= width:
                    fall += slope * residual
                    curvature += slope * slope
                else:
                    fall += slope * (width if residual > 0 else -width)
            if fall > 0:
                low = length
            else:
                high = length
            guess = length + fall / curvature if curvature else -1.0
            if abs(guess - length) <= 1e-5 * length or 0 <= high - low <= 1e-5 * high:
                break
            if guess <= low or 0 <= high <= guess:
                guess = 4 * length if high < 0 else (low + high) / 2
            length = guess
        return length
