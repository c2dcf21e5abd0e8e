"""A small regression with a squared, Huber or absolute cost, and perhaps a ridge, in single precision.

Huber's cost is piecewise quadratic: once it is known which readings lie beyond the width, one linear
system gives the fit. Guessing those readings from the fit before usually ends after a pass or three. Where
too few readings lie within the width for that, slower steps on the cost's gradient take over. The absolute
cost is reached by narrowing the width until it no longer matters.
"""

from array import array

from fieldmesh_node import record
from fieldmesh_node.tasks.field.inverse import MOST_GROWTH, Inverse, add, dot

_GUESSES = 16
_STEPS = 60
_OUTLIER_WEIGHT = 2.0**-10  # outliers have no curvature; a little keeps the Newton system solvable
_HARMLESS_GROWTH = 16  # of rounding errors; beyond it, a fit is refined
_TAME = 5  # the first guess counts no reading as further from the median than this many median distances
_WIDEST = 1e30

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def median(values: "list[float]") -> float:
    values = sorted(values)
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


class Fit:
    """`basis` holds one row per node, flattened; `noises` is each node's relative noise.

    The cost includes half of `ridge` times the square of each coefficient.
    """

    def __init__(self, basis: "array[float]", noises: "array[float]", ridge: "array[float] | None") -> None:
        self._basis, self._noises = basis, noises
        self._rank = rank = len(basis) // len(noises)
        self._ridge = list(ridge) if ridge else [0.0] * rank
        self.inverse = Inverse(basis, noises, ridge)
        self.residuals = array("f", noises)  # of the readings present, each over its noise
        self._slopes = array("f", noises)
        self._model = [0.0] * rank
        self._y: "Sequence[float]" = ()
        self._present: "list[int]" = []
        # While guessing: each reading's part in the right side of the system, and their sum along the basis.
        self._terms: "list[float]" = []
        self._total: "list[float]" = []

    def value(self, node: int) -> float:
        return dot(self._basis, node * self._rank, self._model)

    def hold(self, y: "Sequence[float]", present: "list[int]") -> bool:
        """Takes the readings y[present], and gives `inverse` their weights. False if they fix no fit."""
        self._y, self._present, self._terms = y, present, []
        absent = bytearray(b"\1" * len(self._noises))
        for i in present:
            absent[i] = 0
        self.inverse.reset()
        changes = [(i, 0.0) for i in range(len(absent)) if absent[i]]
        return bool(present) and self.inverse.weigh(changes, 1e-5)

    def solve(self, cost: str, width: float, rest: float) -> int:
        """Fits the readings held to within about `rest`. Returns a status from `record`.

        A second call starts from the first's fit, so take the narrower of two widths first.
        """
        last = width if cost == "huber" else _WIDEST if cost == "squared" else rest / 4
        if not self._terms and not self._start():
            return record.UNDETERMINED
        if cost != "absolute" and self._guess(last):
            return record.SETTLED
        self._terms = []
        width = 8 * median([abs(self.residuals[i]) for i in self._present])
        while True:
            width = max(last, width / 8)
            status = self._descend(width, rest)
            if width == last:
                break
        # Held by fewer readings than its rank, the fit lies on an edge too flat for single precision to
        # tell its ends apart. A median's flat stretch is exactly flat, and any point of it is right.
        held = sum(1 for i in self._present if abs(self.residuals[i]) <= width)
        return record.MOVING if cost == "absolute" and 1 < self._rank > held else status

    def _start(self) -> bool:
        """The least squares fit of the readings with the wild ones drawn in."""
        y, present = self._y, self._present
        changes = [(i, 1.0) for i in present if self.inverse.weights[i] != 1]
        if changes and not self.inverse.weigh(changes, 1e-12):
            return False
        values = [y[i] for i in present]
        middle = median(values)
        reach = _TAME * median([abs(value - middle) for value in values])
        low, high = middle - reach, middle + reach
        self._terms, self._total = [0.0] * len(y), [0.0] * self._rank
        for i in present:
            value, noise = y[i], self._noises[i]
            self._terms[i] = term = (low if value < low else high if value > high else value) / noise / noise
            add(self._total, term, self._basis, i * self._rank)
        self._move_to(self.inverse.times(self._total))
        return True

    def _move_to(self, model: "list[float]") -> None:
        self._model = model
        y, basis, noises, residuals, rank = self._y, self._basis, self._noises, self.residuals, self._rank
        for i in self._present:
            residuals[i] = (y[i] - dot(basis, i * rank, model)) / noises[i]

    def _guess(self, width: float) -> bool:
        """Solves as if the outliers of the fit so far were the last word. True once they are."""
        y, terms, inverse = self._y, self._terms, self.inverse
        for _ in range(_GUESSES):
            changes, same = [], True
            for i in self._present:
                residual, noise = self.residuals[i], self._noises[i]
                inside = -width <= residual <= width
                term = (y[i] / noise if inside else width if residual > 0 else -width) / noise
                if term != terms[i] or inside != inverse.weights[i]:
                    add(self._total, term - terms[i], self._basis, i * self._rank)
                    terms[i], same = term, False
                    if inside != inverse.weights[i]:
                        changes.append((i, float(inside)))
            if (changes and not inverse.weigh(changes, 1e-5)) or inverse.growth >= MOST_GROWTH:
                return False
            if same:
                if inverse.growth > _HARMLESS_GROWTH:
                    self._move_to(self._model)
                    add(self._model, 1.0, inverse.times(self._downhill(width)), 0)
                return True
            direction = inverse.times(self._total)
            add(direction, -1.0, self._model, 0)
            self._go(direction, width)
        return False

    def _go(self, direction: "list[float]", width: float) -> float:
        """Moves the fit that way for as long as the cost falls. Returns the multiple of `direction` gone."""
        basis, noises, slopes, residuals, rank = (
            self._basis,
            self._noises,
            self._slopes,
            self.residuals,
            self._rank,
        )
        for i in self._present:
            slopes[i] = dot(basis, i * rank, direction) / noises[i]
        length = self._search(direction, width)
        add(self._model, length, direction, 0)
        for i in self._present:
            residuals[i] -= length * slopes[i]
        return length

    def _downhill(self, width: float) -> "list[float]":
        """Less the gradient of the cost."""
        total = [-self._ridge[k] * self._model[k] for k in range(self._rank)]
        for i in self._present:
            pull = max(-width, min(width, self.residuals[i])) / self._noises[i]
            add(total, pull, self._basis, i * self._rank)
        return total

    def _descend(self, width: float, rest: float) -> int:
        present, slopes, inverse = self._present, self._slopes, self.inverse
        short = 0
        for step in range(_STEPS):
            wanted = [(i, 1.0 if abs(self.residuals[i]) <= width else _OUTLIER_WEIGHT) for i in present]
            changes = [change for change in wanted if change[1] != inverse.weights[change[0]]]
            if (changes or not step) and not inverse.weigh(changes, 1e-12):
                return record.UNDETERMINED
            length = self._go(inverse.times(self._downhill(width)), width)
            self._move_to(self._model)  # the narrowest widths cannot bear the rounding of many steps
            # One short step may only have settled the inliers, before a long one along a nearly flat edge.
            short = short + 1 if length * max(abs(slopes[i]) for i in present) <= min(rest, width) / 8 else 0
            if short == 3:
                return record.SETTLED
        return record.MOVING

    def _search(self, direction: "list[float]", width: float) -> float:
        """The step length at which the cost stops falling: Newton's method, kept within a bracket."""
        stiff = [self._ridge[k] * direction[k] for k in range(self._rank)]
        ridge_slope, ridge_curvature = dot(stiff, 0, self._model), dot(stiff, 0, direction)
        low, high, length = 0.0, -1.0, 1.0
        for _ in range(_STEPS):
            fall, curvature = -ridge_slope - length * ridge_curvature, ridge_curvature
            for i in self._present:
                slope = self._slopes[i]
                residual = self.residuals[i] - length * slope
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
