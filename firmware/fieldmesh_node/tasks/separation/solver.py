"""Finds the weights that separate a clip, a few samples in each round.

The answer is the most likely de-mixing matrix W within the strongest directions of the covariance: the
one for which mean(phi(y) y') = I, where y = W b. For a peaked source such as speech phi(y) is
y / (1 + |y|), and for a flat one such as a tone it is y^3.

Passes over the samples are all that costs, so there are few: one for the covariance, one for each turn of
a pair of outputs to where their fourth moments say the sources lie, and then Newton steps, pair by pair.
A last one gathers the evidence that the outputs are sources.

Each signal is first levelled: divided by the size of what the others do not explain of it. So its unit does
not count, and a sensor that gives only noise stays weak.
"""

from array import array
from math import atan2, cos, sin, sqrt

from fieldmesh_node.tasks.separation import evidence
from fieldmesh_node.tasks.separation.evidence import PARTS, zeros

# Of the largest eigenvalue: the least gap below the last direction kept, and the least last eigenvalue
# where no direction is dropped. Below them single precision no longer fixes the weights.
LEAST_GAP = 1e-3
LEAST_POWER = 1e-5
FLAT = 2.7  # a fourth moment below this, at unit variance, shows a flat source; noise has 3
LEAST_NOISE = 0.01  # of its power: what levelling takes any signal to have, however clean
COPY = 0.99999  # a signal that correlates so well with an earlier one adds nothing
LEAST_CURVATURE = 0.1
LONGEST_STEP = 0.3
SMALL_TURN = 0.1  # radians
REST = 1e-4  # a Newton step below this is the last
FEWEST_SAMPLES = 100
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


def evidence_block_size(work: int, sensors: int, outputs: int) -> int:
    return block_size(work, 4 * sensors + 6, outputs)


def covariance_block_size(work: int, sensors: int) -> int:
    return max(4, min(work // (sensors * (sensors + 3) // 2), _MOST_HELD // sensors))


def _dot(one: "Sequence[float]", other: "Sequence[float]") -> float:
    total = 0.0
    for t in range(len(one)):
        total += one[t] * other[t]
    return total


def _turn(rows: "Matrix", i: int, j: int, angle: float) -> None:
    c, s, one, other = cos(angle), sin(angle), rows[i], rows[j]
    for k in range(len(one)):
        one[k], other[k] = c * one[k] + s * other[k], c * other[k] - s * one[k]


def _unit(row: "Sequence[float]") -> "list[float]":
    length = sqrt(_dot(row, row)) or 1.0
    return [value / length for value in row]


class Solver:
    """`weights` has `width` values for each output: rows of unit length, the most peaked source first.

    They apply to the signals as read. `doubt` is 0, or one of the reasons in `evidence`.
    """

    def __init__(self, rows: "list[array[int]]", outputs: int, width: int, work: int) -> None:
        self._all_rows, self._outputs, self._width, self._work = rows, outputs, width, work
        self._block = block_size(work, len(rows), outputs)
        self.weights = array("f", [0.0] * (outputs * width))
        self.reset()

    def reset(self) -> None:
        self.doubt = 0
        self._published: "Matrix" = []
        for i in range(len(self.weights)):
            self.weights[i] = 0.0

    def run(self, steps: "Sequence[float]", samples: int) -> "Iterator[bool]":
        """Yields after each round's work whether it has ended. `steps`: a count's worth in each row."""
        self._samples, self._steps = samples, steps
        self._live = [k for k in range(len(steps)) if steps[k]]
        self._rows = [self._all_rows[k] for k in self._live]
        self._means = [sum(memoryview(row)[:samples]) / max(1, samples) for row in self._rows]
        self._w: "Matrix" = []
        if len(self._live) >= self._outputs and samples >= FEWEST_SAMPLES:
            yield from self._measure()
            yield from self._level()
            yield from self._whiten()
        if self._w:
            yield from self._align()
            curve = yield from self._refine()
            self.doubt = (yield from self._verify(curve)) if curve else evidence.RESTLESS
        else:
            self.doubt = evidence.FAINT
        yield True

    def source(self, place: int) -> "array[float]":
        """The samples of one output, at unit variance. Empty until there are weights."""
        signal = array("f")
        if self._published:
            for first in self._blocks():
                signal.extend(array("f", self._output(self._published[place], first)))
        return signal

    def _blocks(self) -> range:
        return range(0, self._samples, self._block)

    def _output(self, weights: "list[float]", first: int, count: int = 0) -> "list[float]":
        """A block of the output that has these weights."""
        count = count or min(self._block, self._samples - first)
        scaled = [weight * scale for weight, scale in zip(weights, self._scales)]
        y = [-_dot(scaled, self._means)] * count
        for weight, row in zip(scaled, self._rows):
            for t in range(count):
                y[t] += weight * row[first + t]
        return y

    def _measure(self) -> "Iterator[bool]":
        """Finds the covariance, in counts."""
        size = len(self._rows)
        self._covariance = covariance = zeros(size, size)
        block = covariance_block_size(self._work, size)
        for first in range(0, self._samples, block):
            end = min(first + block, self._samples)
            part = [[count - mean for count in row[first:end]] for row, mean in zip(self._rows, self._means)]
            for i in range(size):
                for j in range(i + 1):
                    covariance[j][i] = covariance[i][j] = covariance[i][j] + _dot(part[i], part[j])
            yield False
        for row in covariance:
            for j in range(size):
                row[j] /= self._samples

    def _scale(self, factors: "list[float]") -> None:
        for i, row in enumerate(self._covariance):
            self._scales[i] *= factors[i]
            for j, factor in enumerate(factors):
                row[j] *= factors[i] * factor

    def _level(self) -> "Iterator[bool]":
        """Sets `_scales`, from counts to levelled signals, and scales the covariance to match."""
        covariance, size = self._covariance, len(self._rows)
        self._scales = [1.0] * size
        self._scale([1 / sqrt(covariance[k][k]) if covariance[k][k] > 1e-9 else 0.0 for k in range(size)])
        self._scale([float(all(abs(value) < COPY for value in covariance[k][:k])) for k in range(size)])
        inverse = [row[:] for row in covariance]
        for k in range(size):
            inverse[k][k] += LEAST_NOISE
        for k, pivot in enumerate(inverse):  # Gauss and Jordan's method, in place
            divisor, pivot[k] = pivot[k], 1.0
            for j in range(size):
                pivot[j] /= divisor
            for row in inverse:
                if row is not pivot:
                    factor, row[k] = row[k], 0.0
                    for j in range(size):
                        row[j] -= factor * pivot[j]
            yield False
        self._scale([sqrt(inverse[k][k]) for k in range(size)])

    def _whiten(self) -> "Iterator[bool]":
        """Sets W to the strongest directions at unit variance, if the clip tells them from the rest."""
        size, outputs, covariance = len(self._rows), self._outputs, self._covariance
        vectors = [[float(i == j) for j in range(size)] for i in range(size)]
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
        self._power = power = [matrix[k][k] for k in order] + [0.0]
        if power[outputs - 1] - power[outputs] > (LEAST_GAP if size > outputs else LEAST_POWER) * power[0]:
            white = [
                [value / sqrt(power[p]) for value in vectors[k]]
                for p, k in enumerate(order)
                if power[p] > LEAST_POWER * power[0]
            ]
            self._w, self._left_out = white[:outputs], white[outputs:]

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

    def _refine(self) -> "Generator[bool, None, Matrix | None]":
        """Returns the means of phi'(y_i) y_j^2 once W is at rest."""
        size, count = self._outputs, self._samples
        damping, earlier = 1.0, 1e30
        for _ in range(MOST_PASSES):
            slope, curve = zeros(size, size), zeros(size, size)  # sums of phi(y_i) y_j and phi'(y_i) y_j^2
            self._sizes = [0.0] * size
            for first in self._blocks():
                self._gather(first, slope, curve)
                yield False

            move = zeros(size, size)
            for i in range(size):
                move[i][i] = (slope[i][i] - count) / (curve[i][i] + count)
                for j in range(i):
                    a, b = curve[i][j] / count, curve[j][i] / count
                    lift = max(0.0, LEAST_CURVATURE - evidence.least_curvature(a, b))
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
                return [[value / count for value in row] for row in curve]
        return None

    def _phi(self, i: int, y: "list[float]") -> "tuple[list[float], list[float]]":
        """phi(y) and phi'(y) for output i."""
        if self._flat[i]:
            return [value * value * value for value in y], [3 * value * value for value in y]
        rise = [1 / (1 + abs(value)) for value in y]
        return [value * factor for value, factor in zip(y, rise)], [factor * factor for factor in rise]

    def _gather(self, first: int, slope: "Matrix", curve: "Matrix") -> None:
        outputs = [self._output(row, first) for row in self._w]
        squares = [[value * value for value in y] for y in outputs]
        for i, y in enumerate(outputs):
            self._sizes[i] += sum(map(abs, y))
            phi, rise = self._phi(i, y)
            for j in range(len(outputs)):
                slope[i][j] += _dot(phi, outputs[j])
                curve[i][j] += _dot(rise, squares[j])

    def _verify(self, curve: "Matrix") -> "Generator[bool, None, int]":
        size, count, w = self._outputs, self._samples, self._w
        found = evidence.Evidence(curve, count, len(self._left_out))
        block = evidence_block_size(self._work, len(self._all_rows), size)
        for part in range(PARTS):
            start, end, slope = part * count // PARTS, (part + 1) * count // PARTS, zeros(size, size)
            # The sums of phi(y_i) with each levelled signal, and of y_i
            heard, totals = zeros(size, len(self._rows)), [0.0] * size
            for first in range(start, end, block):
                self._examine(first, min(block, end - first), found, slope, heard, totals)
                yield False
            toward = [[_dot(row, direction) for direction in self._left_out] for row in heard]
            found.add_part(slope, toward, totals, end - start)
        for i, row in enumerate(w):
            found.overlap[i] = [_dot(row, other) for other in w]
            found.grain[i] = sum((value * scale) ** 2 for value, scale in zip(row, self._scales)) / 12
        return found.doubt(self._power[size - 1], self._power[size], sum(map(bool, self._scales)))

    def _examine(
        self,
        first: int,
        length: int,
        found: evidence.Evidence,
        slope: "Matrix",
        heard: "Matrix",
        totals: "list[float]",
    ) -> None:
        outputs, count = [self._output(row, first, length) for row in self._w], self._samples
        spare = list(map(abs, self._output(self._left_out[0], first, length))) if self._left_out else []
        found.spare_size += sum(spare) / count
        sizes = [[abs(value) for value in y] for y in outputs]
        for i, y in enumerate(outputs):
            phi, rise = self._phi(i, y)
            found.power[i] += _dot(y, y) / count
            found.response[i] += _dot(phi, phi) / count
            found.rise[i] += sum(rise) / count
            found.size[i] += sum(sizes[i]) / count
            found.with_spare[i] += _dot(spare, sizes[i]) / count
            totals[i] += sum(y)
            for j, other in enumerate(outputs):
                slope[i][j] += _dot(phi, other)
                found.together[i][j] += _dot(sizes[i], sizes[j]) / count
            total = sum(phi)
            for k, row in enumerate(self._rows):
                common = _dot(phi, row[first : first + length]) - total * self._means[k]
                heard[i][k] += common * self._scales[k]

    def _publish(self) -> None:
        """Fixes order, scale and sign. A source rises with the sensor that carries most of it."""
        carried = [[_dot(line, row) for line in self._covariance] for row in self._w]
        order = sorted(
            range(self._outputs), key=lambda i: self._sizes[i] / sqrt(_dot(carried[i], self._w[i]))
        )
        finest = min(self._steps[k] for k in self._live)
        units = [scale * (finest / self._steps[k]) for k, scale in zip(self._live, self._scales)]
        self._published = []
        for place, i in enumerate(order):
            sign = -1 if max(carried[i]) + min(carried[i]) < 0 else 1
            row = [sign * value / sqrt(_dot(carried[i], self._w[i])) for value in self._w[i]]
            self._published.append(row)
            for k, value in zip(self._live, _unit([value * unit for value, unit in zip(row, units)])):
                self.weights[place * self._width + k] = value
