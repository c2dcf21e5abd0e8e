"""Tells without the truth whether outputs are the sources, by estimating what else is in each.

Four things leak into an output: chance, in a clip of this length; a mixing that differs between parts of
the clip; whatever lies in the directions that whitening left out; and the pull of the sensors' noise.
docs/tasks/separation.md gives the reasoning.
"""

from math import sqrt

# Why outputs cannot be vouched for
FAINT = 1  # fewer directions stand out than there should be sources
RESTLESS = 2  # Newton's method did not come to rest
GAUSSIAN = 3  # two outputs are too like Gaussian noise for so few samples
CHANGING = 4  # the parts of the clip call for different weights
CROWDED = 5  # there are more sources than outputs
NOISY = 6  # an output is mostly the sensors' noise, or their spikes
NO_SPARE = 7  # there is no sensor beyond one for each output

PARTS = 8  # stretches of time, which are compared with each other
MOST_LEAK = 0.025  # of an output's power: 16 dB
FIRMNESS = 5.0  # over the root of the samples: more curvature than two outputs of noise show by chance
_PLAIN = 0.15  # an output whose `shape` is below this may be Gaussian
_SPIKY = 30  # and one above this has nearly all its power in a few samples
_GAUSSIAN_SIZE = 0.7979  # the mean of |r| at unit variance; by chance it is off by 0.21 / root(samples)
_SHARED = 2.0  # a direction of one sensor's own noise has a levelled power of at most 1
_SHARED_SIGNAL = 1.3  # so less than that shows a source, in a direction that is not Gaussian

TYPE_CHECKING = False
if TYPE_CHECKING:
    Matrix = list[list[float]]


def zeros(rows: int, columns: int) -> "Matrix":
    return [[0.0] * columns for _ in range(rows)]


def least_curvature(a: float, b: float) -> float:
    """The smaller eigenvalue of [[a, 1], [1, b]]."""
    return (a + b - sqrt((a - b) ** 2 + 4)) / 2


class Evidence:
    """Means over a clip of `count` samples, in which y is the outputs and mean(phi(y_i) y_i) = 1.

    `curve` holds the means of phi'(y_i) y_j^2. The solver fills in the rest.
    """

    def __init__(self, curve: "Matrix", count: int) -> None:
        size = len(curve)
        self._curve, self._count = curve, count
        self._scatter = zeros(size, size)
        # Per output, the means of y^2, phi(y)^2, phi'(y) and |y|.
        self.power, self.response, self.rise, self.size = zeros(4, size)
        self.together = zeros(size, size)  # the means of |y_i y_j|
        self.toward = zeros(size, 0)  # the means of phi(y_i) r, for each direction r left out, whitened
        self.spare_size = 0.0  # the mean of |r| for the strongest of them
        self.overlap = zeros(size, size)  # W W' on levelled signals
        self.grain = [0.0] * size  # the power that rounding the samples puts into each output

    def add_part(self, slope: "Matrix", count: int) -> None:
        """Notes the Newton step that one part alone asks for. `slope`: its sums of phi(y_i) y_j."""
        for i, row in enumerate(self._curve):
            for j, a in enumerate(row):
                b = self._curve[j][i]
                move = (b * slope[i][j] - slope[j][i]) / (max(a * b - 1, 1e-3) * count)
                self._scatter[i][j] += move * move * count / self._count

    def doubt(self, weakest: float, beyond: float, sensors: int) -> int:
        """0, or why not. `weakest` and `beyond` are the levelled powers of the last direction kept and the
        first left out. `sensors` counts those with a signal of their own."""
        gaussian = abs(self.spare_size - _GAUSSIAN_SIZE) < 0.5 / sqrt(self._count)
        if beyond > max(_SHARED if gaussian else _SHARED_SIGNAL, weakest / 50):
            return CROWDED
        for i, power in enumerate(self.power):
            shape = abs(power * self.rise[i] - 1)  # 0 for a Gaussian
            if self.grain[i] > power / 4:
                return FAINT
            if shape > _SPIKY:
                return NOISY
            leaks = self._leaks(i, max(shape, _PLAIN), beyond, gaussian)
            if sum(leak for leak, _ in leaks) > MOST_LEAK:
                return max(leaks)[1]
            # Only that several sensors share it tells a Gaussian source from their noise.
            if shape < _PLAIN and self.overlap[i][i] > power / 4:
                return NOISY
        return 0 if sensors > len(self.power) else NO_SPARE

    def _leaks(self, i: int, shape: float, noise: float, gaussian: bool) -> "list[tuple[float, int]]":
        count, power, response = self._count, self.power, self.response
        chance = change = pull = 0.0
        unexplained = sum(value * value for value in self.toward[i])
        unexplained -= len(self.toward[i]) * (response[i] - 1 / power[i]) / count
        rest = max(0.0, unexplained) * power[i] / (shape * shape)
        # If what is left out is weak and Gaussian, most of this is noise that other weights would lessen.
        rest *= min(1.0, noise) ** 2 if gaussian else 2
        for j in range(len(power)):
            if j == i:
                continue
            a, b = self._curve[i][j], self._curve[j][i]
            if least_curvature(a, b) < FIRMNESS / sqrt(count):
                return [(1.0, GAUSSIAN)]
            # The variance of this weight: in theory, for independent samples, and as the parts show it.
            expected = b * b * response[i] * power[j] - 2 * b + response[j] * power[i]
            expected *= power[j] / power[i] / ((a * b - 1) ** 2 * count)
            shown = self._scatter[i][j] * power[j] / power[i] / (PARTS - 1)
            chance += 4 * max(expected, shown)
            if shown > 3 * expected:
                change += (PARTS - 1) * (shown - expected)
            pull += (noise * self.overlap[i][j]) ** 2 / (power[i] * power[j])
            # Outputs that swell together share something. With no sensor to spare, nothing else shows it.
            common = self.together[i][j] - self.size[i] * self.size[j]
            spread = (power[i] - self.size[i] ** 2) * (power[j] - self.size[j] ** 2)
            if common * common > max(0.16 if self.toward[i] else 0.0025, 9 / count) * spread:
                rest = 1.0
        return [(chance, GAUSSIAN), (change, CHANGING), (rest, CROWDED), (pull, NOISY)]
