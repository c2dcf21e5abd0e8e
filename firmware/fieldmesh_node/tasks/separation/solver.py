"""Finds the weights that separate a clip, a few samples in each round.

The answer is the most likely de-mixing matrix W within the strongest directions of the covariance: the
one for which mean(phi(y) y') = I, where y = W b. For a peaked source such as speech phi(y) is
y / (1 + |y|), and for a flat one such as a tone it is y^3.

Passes over the samples are all that costs, so there are few: one for the covariance, one for each turn of
a pair of outputs to where their fourth moments say the sources lie, and then Newton steps, pair by pair.
"""

from array import array
from math import atan2, cos, sin, sqrt

from fieldmesh_node import record

# Of the largest eigenvalue: the least gap below the last direction kept, and the least last eigenvalue
# where no direction is dropped. Below them single precision no longer fixes the weights.
LEAST_GAP = 1e-3
LEAST_POWER = 1e-5
FLAT = 2.7  # a fourth moment below this, at unit variance, shows a flat source; noise has 3
FIRMNESS = 5.0  # over the root of the samples: more curvature than two outputs of noise show by chance
LEAST_CURVATURE = 0.1
LONGEST_STEP = 0.3
SMALL_TURN = 0.1  # radians
REST = 1e-4  # a Newton step below this is the last
MOST_SWEEPS = 4
MOST_PASSES = 40
EIGEN_SWEEPS = 6
_MOST_HELD = 200  # floats alive at once in a pass; each takes 20 bytes of a board's heap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator, Iterator, Sequence

    Matrix = list[list[float]]


def block_size(work: int, sensors: int, outputs: int) -> int:
    """Samples per round, such that a Newton pass makes about `work` multiplications in each."""
    return max(4, min(work // (outputs * (sensors + 2 * outputs + 3)), _MOST_HELD // (2 * outputs + 3)))


def covariance_block_size(work: int, sensors: int) -> int:
    return max(4, min(work // (sensors * (sensors + 3) // 2), _MOST_HELD // sensors))


def _dot(one: "Sequence[float]", other: "Sequence[float]") -> float:
    total = 0.0
    for t in range(len(one)):
        total += one[t] * other[t]
    return total


def _zeros(size: int) -> "Matrix":
    return [[0.0] * size for _ in range(size)]


def _turn(rows: "Matrix", i: int, j: int, angle: float) -> None:
    c, s, one, other = cos(angle), sin(angle), rows[i], rows[j]
    for k in range(len(one)):
        one[k], other[k] = c * one[k] + s * other[k], c * other[k] - s * one[k]


def _unit(row: "Sequence[float]") -> "list[float]":
    length = sqrt(_dot(row, row))
    return [value / length for value in row]


class Solver:
    """`weights` has `width` values for each output: rows of unit length, the most peaked source first."""

    def __init__(self, rows: "list[array[int]]", outputs: int, width: int, work: int) -> None:
        self._all_rows, self._outputs, self._width, self._work = rows, outputs, width, work
        self._samples = len(rows[0])
        self._block = block_size(work, len(rows), outputs)
        self.weights = array("f", [0.0] * (outputs * width))
        self.status = 0

    def reset(self) -> None:
        self.status = 0
        for i in range(len(self.weights)):
            self.weights[i] = 0.0

    def run(self, steps: "Sequence[float]") -> "Iterator[bool]":
        """Yields after each round's work whether it has ended. `steps`: a count's worth in each row."""
        self._live = [k for k in range(len(steps)) if steps[k]]
        self._rows = [self._all_rows[k] for k in self._live]
        self._scales = [steps[k] / max(steps) for k in self._live]
        self._means = [sum(row) / self._samples for row in self._rows]
        self._w: "Matrix" = []
        if len(self._live) >= self._outputs:
            yield from self._whiten()
        if self._w:
            yield from self._align()
            self.status = yield from self._refine()
        else:
            self.status = record.UNDETERMINED
        yield True

    def _blocks(self) -> range:
        return range(0, self._samples, self._block)

    def _output(self, weights: "list[float]", first: int) -> "list[float]":
        """A block of the output that has these weights."""
        count = min(self._block, self._samples - first)
        scaled = [weight * scale for weight, scale in zip(weights, self._scales)]
        y = [-_dot(scaled, self._means)] * count
        for weight, row in zip(scaled, self._rows):
            for t in range(count):
                y[t] += weight * row[first + t]
        return y

    def _whiten(self) -> "Iterator[bool]":
        """Sets W to the strongest directions at unit variance, if the clip tells them from the rest."""
        size, outputs = len(self._rows), self._outputs
        self._covariance = covariance = _zeros(size)
        block = covariance_block_size(self._work, size)
        for first in range(0, self._samples, block):
            part = [
                [count - mean for count in row[first : first + block]]
                for row, mean in zip(self._rows, self._means)
            ]
            for i in range(size):
                for j in range(i + 1):
                    covariance[i][j] += _dot(part[i], part[j])
            yield False
        vectors = _zeros(size)
        for i in range(size):
            vectors[i][i] = 1.0
            for j in range(i + 1):
                covariance[i][j] *= self._scales[i] * self._scales[j] / self._samples
                covariance[j][i] = covariance[i][j]

        matrix = [row[:] for row in covariance]
        for _ in range(EIGEN_SWEEPS):  # Jacobi's method
            for i in range(1, size):
                for j in range(i):
                    apart = matrix[i][i] - matrix[j][j]
                    angle = atan2(2 * matrix[i][j] * (-1 if apart < 0 else 1), abs(apart)) / 2
                    _turn(vectors, i, j, angle)
                    _turn(matrix, i, j, angle)
                    c, s = cos(angle), sin(angle)
                    for row in matrix:
                        row[i], row[j] = c * row[i] + s * row[j], c * row[j] - s * row[i]
                yield False
        order = sorted(range(size), key=lambda k: -matrix[k][k])
        power = [matrix[k][k] for k in order] + [0.0]
        if power[outputs - 1] - power[outputs] > (LEAST_GAP if size > outputs else LEAST_POWER) * power[0]:
            self._w = [[value / sqrt(power[p]) for value in vectors[order[p]]] for p in range(outputs)]

    def _align(self) -> "Iterator[bool]":
        """Turns each pair of outputs toward its sources, so that Newton's method starts near them."""
        w, count = self._w, self._samples
        for _ in range(MOST_SWEEPS if len(w) > 2 else 1):
            largest = 0.0
            for i in range(len(w)):
                for j in range(i):
                    # With z = y_i + i y_j: the means of |z|^4, z^4 and |z|^2 z^2.
                    radial = real4 = imag4 = real2 = imag2 = 0.0
                    for first in self._blocks():
                        for a, b in zip(self._output(w[i], first), self._output(w[j], first)):
                            square, real, imag = a * a + b * b, a * a - b * b, 2 * a * b
                            radial += square * square
                            real4 += real * real - imag * imag
                            imag4 += 2 * real * imag
                            real2 += square * real
                            imag2 += square * imag
                        yield False
                    # For sources at an angle t these are (k1 + k2) e^4it and (k1 - k2) e^2it, in kurtoses.
                    total = radial - 8 * count
                    sine = total * imag4 + 2 * real2 * imag2
                    angle = atan2(sine, total * real4 + real2 * real2 - imag2 * imag2) / 4
                    _turn(w, i, j, angle)
                    largest = max(largest, abs(angle))
            if largest < SMALL_TURN:
                break

        fourth, self._sizes = [0.0] * len(w), [0.0] * len(w)
        for first in self._blocks():
            for i in range(len(w)):
                y = self._output(w[i], first)
                self._sizes[i] += sum(map(abs, y)) / count
                y = [value * value for value in y]
                fourth[i] += _dot(y, y) / count
            yield False
        self._flat = [moment < FLAT for moment in fourth]
        for i in range(len(w)):
            gain = fourth[i] ** -0.25 if self._flat[i] else 1.4 / self._sizes[i]  # near mean(phi(y) y) = 1
            w[i] = [gain * value for value in w[i]]

    def _refine(self) -> "Generator[bool, None, int]":
        size, count = self._outputs, self._samples
        damping, earlier = 1.0, 1e30
        for _ in range(MOST_PASSES):
            slope, curve = _zeros(size), _zeros(size)  # sums of phi(y_i) y_j and of phi'(y_i) y_j^2
            self._sizes = [0.0] * size
            for first in self._blocks():
                self._gather(first, slope, curve)
                yield False

            move, firmness = _zeros(size), 1e30
            for i in range(size):
                move[i][i] = (slope[i][i] - count) / (curve[i][i] + count)
                for j in range(i):
                    a, b = curve[i][j] / count, curve[j][i] / count
                    least = (a + b - sqrt((a - b) ** 2 + 4)) / 2  # eigenvalue of [[a, 1], [1, b]]
                    firmness = min(firmness, least)
                    lift = max(0.0, LEAST_CURVATURE - least)
                    a, b = a + lift, b + lift
                    move[i][j] = (b * slope[i][j] - slope[j][i]) / ((a * b - 1) * count)
                    move[j][i] = (a * slope[j][i] - slope[i][j]) / ((a * b - 1) * count)
            length = max(max(map(abs, row)) for row in move)
            if length > earlier:
                damping = max(0.5, 0.7 * damping)
            earlier, share = length, min(damping, LONGEST_STEP / (length + 1e-30))

            before = [_unit(row) for row in self._w]
            columns = list(zip(*self._w))
            self._w = [
                [value - share * _dot(change, column) for value, column in zip(row, columns)]
                for row, change in zip(self._w, move)
            ]
            for old, row in zip(before, self._w):
                length = max(length, max(abs(a - b) for a, b in zip(old, _unit(row))) / share)
            self._publish()
            if length < REST:
                return 0 if firmness > FIRMNESS / sqrt(count) else record.UNDETERMINED
        return record.UNDETERMINED

    def _gather(self, first: int, slope: "Matrix", curve: "Matrix") -> None:
        outputs = [self._output(row, first) for row in self._w]
        squares = [[value * value for value in y] for y in outputs]
        for i, y in enumerate(outputs):
            self._sizes[i] += sum(map(abs, y))
            if self._flat[i]:
                phi = [value * square for value, square in zip(y, squares[i])]
                rise = [3 * square for square in squares[i]]
            else:
                rise = [1 / (1 + abs(value)) for value in y]
                phi = [value * factor for value, factor in zip(y, rise)]
                rise = [factor * factor for factor in rise]
            for j in range(len(outputs)):
                slope[i][j] += _dot(phi, outputs[j])
                curve[i][j] += _dot(rise, squares[j])

    def _publish(self) -> None:
        """Fixes order, scale and sign. A source rises with the sensor that carries most of it."""
        carried = [[_dot(line, row) for line in self._covariance] for row in self._w]
        order = sorted(
            range(self._outputs), key=lambda i: self._sizes[i] / sqrt(_dot(carried[i], self._w[i]))
        )
        for place, i in enumerate(order):
            sign = -1 if max(carried[i]) + min(carried[i]) < 0 else 1
            for k, value in zip(self._live, _unit(self._w[i])):
                self.weights[place * self._width + k] = sign * value
