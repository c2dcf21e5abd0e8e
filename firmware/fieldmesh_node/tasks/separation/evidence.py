"""Tells without the truth whether outputs are the sources.

Three leaks into an output can be estimated: chance, in a clip of this length; a mixing that differs between
parts of the clip; and the pull of the sensors' noise. A further source shows in the directions that whitening
left out, which should hold nothing but noise. docs/tasks/separation.md gives the reasoning.
"""

from math import sqrt

# Why outputs cannot be vouched for
FAINT = 1  # fewer directions stand out than there should be sources
RESTLESS = 2  # Newton's method did not come to rest
GAUSSIAN = 3  # outputs are too like Gaussian noise for so few samples
CHANGING = 4  # the parts of the clip call for different weights
CROWDED = 5  # there are more sources than outputs
NOISY = 6  # an output is mostly the sensors' noise, or their spikes
NO_SPARE = 7  # there is no sensor beyond one for each output
LONE = 8  # only one sensor hears an output, which may then be that sensor's fault

PARTS = 8  # stretches of time, which are compared with each other
MOST_LEAK = 0.025  # of an output's power: 16 dB
_FIRMNESS = 4.0  # over the root of the samples: the least curvature that fixes a pair's weights
_PLAIN = 0.15  # an output whose `shape` is below this may be Gaussian
_SPIKY = 30  # and one above this has nearly all its power in a few samples
_GAUSSIAN_SIZE = 0.7979  # the mean of |r| at unit variance
_SIZE_ERROR = 0.21  # over the root of the samples: how far that is off by chance
_DISTINCT = 5  # such errors: more than the solver can find in Gaussian signals
_NEAR = 0.052  # an output whose mean size is nearer than this to a Gaussian's may be a sum of sources
_SHARED = 2.0  # a direction of one sensor's own noise has a levelled power of at most 1
_SHARED_SIGNAL = 1.3  # so less than that shows a source, in a direction that is not Gaussian
_AUDIBLE = 0.03  # a direction with less levelled power may hold mere distortion, which follows the outputs
_ALONE = 0.9  # one sensor's own signal has an `exposure` of 1 or more, and a levelled power of 1
_TOGETHER = 0.18  # the correlation of |y_i| with |y_j| that independent speakers stay below
_MOST_SWAY = 0.04  # of an output's power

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

    r is the `spare` directions that were left out, whitened. `curve` holds the means of phi'(y_i) y_j^2.
    The solver fills in the rest.
    """

    def __init__(self, curve: "Matrix", count: int, spare: int) -> None:
        size = len(curve)
        self._curve, self._count = curve, count
        self._scatter = zeros(size, size)
        self._toward = zeros(size, spare)  # the means of phi(y_i) r
        # Per output: the mean squares, over the parts, of their means of y and of phi(y) r.
        self._wander, self._sway = zeros(2, size)
        # Per output, the means of y^2, phi(y)^2, phi'(y) and |y|.
        self.power, self.response, self.rise, self.size = zeros(4, size)
        self.together = zeros(size, size)  # the means of |y_i y_j|
        self.spare_size = 0.0  # the mean of |r| for the strongest r
        self.with_spare = [0.0] * size  # and the means of |y_i r|
        self.overlap = zeros(size, size)  # W W' on levelled signals
        self.grain = [0.0] * size  # the power that rounding the samples puts into each output

    def add_part(self, slope: "Matrix", toward: "Matrix", totals: "list[float]", count: int) -> None:
        """Takes one part's sums of phi(y_i) y_j, of phi(y_i) r and of y_i."""
        for i, row in enumerate(self._curve):
            for j, a in enumerate(row):
                b = self._curve[j][i]
                # The Newton step that this part alone asks for
                move = (b * slope[i][j] - slope[j][i]) / (max(a * b - 1, 1e-3) * count)
                self._scatter[i][j] += move * move * count / self._count
            for k, value in enumerate(toward[i]):
                self._toward[i][k] += value / self._count
                self._sway[i] += value * value / count / self._count
            self._wander[i] += totals[i] * totals[i] / count / self._count

    def doubt(self, weakest: float, beyond: float, sensors: int) -> int:
        """0, or why not. `weakest` and `beyond` are the levelled powers of the last direction kept and the
        first left out. `sensors` counts those with a signal of their own."""
        gaussian = self._oddness(self.spare_size) < 3
        if beyond > max(_SHARED if gaussian else _SHARED_SIGNAL, weakest / 50):
            return CROWDED
        for i, power in enumerate(self.power):
            shape = abs(power * self.rise[i] - 1)  # 0 for a Gaussian
            exposure = self.overlap[i][i] / power  # the most of this output that can be the sensors' noise
            if self.grain[i] > power / 4:
                return FAINT
            if shape > _SPIKY:
                return NOISY
            leaks = self._leaks(i, beyond)
            if sum(leak for leak, _ in leaks) > MOST_LEAK:
                return max(leaks)[1]
            size = self.size[i] / sqrt(power)
            if shape < _PLAIN or abs(size - _GAUSSIAN_SIZE) < _NEAR or self._oddness(size) < _DISTINCT:
                if exposure > 0.2:  # only that several sensors share it tells a Gaussian source from noise
                    return NOISY
                if len(self._toward[i]) == 1:  # a sum of sources looks so too, and one sensor may miss that
                    return GAUSSIAN
            if self._toward[i]:
                found = self._stray(i, max(shape, _PLAIN), exposure, gaussian, beyond > _AUDIBLE)
                if found or min(exposure, weakest) > _ALONE:
                    return found or LONE
        return 0 if sensors > len(self.power) else NO_SPARE

    def _oddness(self, size: float) -> float:
        """By how many standard errors a mean size, at unit variance, differs from a Gaussian's."""
        return abs(size - _GAUSSIAN_SIZE) * sqrt(self._count) / _SIZE_ERROR

    def _is_distinct(self, i: int) -> bool:
        """Whether an output is surely not Gaussian. One that wanders slowly has fewer samples to show it."""
        slowness = self._wander[i] / self.power[i] * self._count / (2 * (PARTS - 1))
        return self._oddness(self.size[i] / sqrt(self.power[i])) > _DISTINCT * sqrt(max(1.0, slowness))

    def _leaks(self, i: int, noise: float) -> "list[tuple[float, int]]":
        count, power, response = self._count, self.power, self.response
        chance = change = pull = 0.0
        for j in range(len(power)):
            if j == i:
                continue
            a, b = self._curve[i][j], self._curve[j][i]
            firm = least_curvature(a, b) > _FIRMNESS / sqrt(count)
            if not (firm and (self._is_distinct(i) or self._is_distinct(j))):
                return [(1.0, GAUSSIAN)]
            # The variance of this weight: in theory, for independent samples, and as the parts show it.
            expected = b * b * response[i] * power[j] - 2 * b + response[j] * power[i]
            expected *= power[j] / power[i] / ((a * b - 1) ** 2 * count)
            shown = self._scatter[i][j] * power[j] / power[i] / (PARTS - 1)
            chance += 4 * max(expected, shown)
            if shown > 3 * expected:
                change += 2 * (shown - expected)
            pull += (noise * self.overlap[i][j]) ** 2 / (power[i] * power[j])
            # Outputs that swell together share something.
            common = self.together[i][j] - self.size[i] * self.size[j]
            spread = (power[i] - self.size[i] ** 2) * (power[j] - self.size[j] ** 2)
            if common * common > max(_TOGETHER**2, 16 / count) * spread:
                return [(1.0, CROWDED)]
        return [(chance, GAUSSIAN), (change, CHANGING), (pull, NOISY)]

    def _stray(self, i: int, shape: float, exposure: float, gaussian: bool, audible: bool) -> int:
        """0 if the directions left out bear on an output no more than the sensors' noise could."""
        count, power, size, spare = self._count, self.power[i], self.size[i], len(self._toward[i])
        steady = sum(value * value for value in self._toward[i])
        error = (self.response[i] - 1 / power) / count  # the variance of each of those values
        # The share of the output that is not its source, and shows in those directions
        rest = max(0.0, steady - spare * error) * power / (shape * shape)
        least = (steady - (spare + sqrt(8 * spare)) * error) * power / (shape * shape)
        if least > 0.5 * exposure or (rest > 0.005 and not gaussian):
            return CROWDED
        if not audible:
            return 0
        sway = self._sway[i] - steady - ((PARTS - 1) * spare + 11 * sqrt(spare)) * self.response[i] / count
        if sway * power > _MOST_SWAY:
            return CHANGING
        # Noise that is in the output leaves as much of the source in r, so the two swell together a little.
        common = abs(self.with_spare[i] - size * self.spare_size)
        spread = (power - size * size) * (1 - self.spare_size**2)
        return CROWDED if common * common > (3.5 / sqrt(count) + rest) ** 2 * spread else 0
