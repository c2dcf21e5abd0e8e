"""Holds each epoch's readings against the collaboration task's model, at the fusion node.

In the units used here a sensor reads its gain times the quantity's level, plus noise of variance one. A
sensor is set aside while it is far from what the others say, now or over the last few epochs, or while it
only repeats itself or another. If too many are, nobody knows who is right.
"""

from array import array

FAR = 16.0  # a squared level, over its variance, beyond which the design's mean and gains say little
_SPIKE = 16.0  # a squared residual beyond this is a fault; 4 deviations
_SUSPECT = 9.0  # beside a fault, a squared residual beyond this may be its true cause
_MEMORY = 0.8  # the share of a sensor's running mean square that is kept from epoch to epoch
_LARGEST_SQUARE = 20.0  # that enters this mean, so that one spike is soon forgotten
_JUMP = 36.0  # a squared move of the level beyond this is not believed until the next epoch bears it out
_MOVE = 6.0  # if sensors stray just as the level moves so far, it may be they who are right
_NAN = float("nan")

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import Any


class SensorCheck:
    """Fill `readings`, call `judge` as often as they change, and call `remember` once an epoch is over."""

    def __init__(self, params: "Mapping[str, Any]") -> None:
        self._params = params
        count = len(params["noise_deviations"])
        self.readings = array("f", [_NAN] * count)  # less their centres; NaN for one that is not in use
        self.aside = bytearray(count)
        self.level = self.information = 0.0  # from the readings that are kept
        self.misfit = False
        self._scaled = array("f", [0.0] * count)
        self._squares = array("f", [1.0] * count)
        self._last = array("f", [_NAN] * count)
        # An echo is a reading that equals the sensor's own last one, or another sensor's of this epoch.
        self._sources, self._new_sources = array("h", [-1] * count), array("h", [-1] * count)
        self._echoes, self._new_echoes = array("H", [0] * count), array("H", [0] * count)
        self._kept: "list[int]" = []
        self._present: "list[int]" = []
        self._row = self._strays = self._last_strays = 0
        self._disputed = self._was_disputed = False
        self._last_level = self._last_move = self._last_information = 0.0

    def judge(self, step: int) -> None:
        params, aside = self._params, self.aside
        self._row = step * len(aside)
        present = self._present = []
        for n, reading in enumerate(self.readings):
            aside[n] = 0
            if reading == reading and params["gains"][self._row + n]:
                present.append(n)
                self._scaled[n] = reading / params["noise_deviations"][n]
        frozen = self._find_echoes()
        for n in present:
            aside[n] = self._new_echoes[n] >= params["echo_limit"] or self._squares[n] > params["drift_limit"]
        while True:
            self._pool([n for n in present if not aside[n]])
            outvoted = 4 * (len(present) - len(self._kept)) > len(present)
            if outvoted or not self._set_worst_aside():
                break
        move = self._squared_move()
        strays = [n for n in present if aside[n] and self._new_echoes[n] < params["echo_limit"]]
        self._strays = len(strays)
        self._disputed = self._strays > 0 and (
            self._was_disputed or (self._strays > self._last_strays and move > _MOVE)
        )
        # A sensor that stays in the usual range while the others leave it may be the only sound one.
        stayed = self.is_far() and any(self._is_usual(n) for n in strays)
        self.misfit = outvoted or frozen or self._disputed or stayed or move > _JUMP

    def _is_usual(self, n: int) -> bool:
        return bool(self._scaled[n] ** 2 < _SUSPECT * (1 + self._params["gains"][self._row + n] ** 2))

    def _find_echoes(self) -> bool:
        """True if all sensors, or all but one, have been echoes for longer than they were in the history."""
        params = self._params
        first: "dict[float, int]" = {}  # the first sensor with each reading
        echoing = 0
        for n in self._present:
            reading = self.readings[n]
            source = first.setdefault((reading + params["sensor_centres"][n]) // params["tick"], n)
            if reading == self._last[n]:
                source = n
            elif source == n:
                source = -1
            run = self._echoes[n] if source == self._sources[n] else 0
            self._new_sources[n], self._new_echoes[n] = source, min(run + 1, 0xFFFF) if source >= 0 else 0
            echoing += self._new_echoes[n] >= params["frozen_limit"]
        # With few readings left, chance alone would do it.
        return echoing >= max(len(self._present) - 1, params["frozen_sensors"])

    def _pool(self, kept: "list[int]") -> None:
        gains, information, evidence = self._params["gains"], 0.0, 0.0
        for n in kept:
            gain = gains[self._row + n]
            information += gain * gain
            evidence += gain * self._scaled[n]
        self._kept, self.information = kept, information
        self.level = evidence / information if information else 0.0

    def _square(self, n: int, pooled: bool) -> float:
        """A sensor's squared residual, over its variance. `pooled` says if the level rests on it."""
        gain = self._params["gains"][self._row + n]
        share = gain * gain / self.information
        variance = 1 - share if pooled else 1 + share
        residual = self._scaled[n] - gain * self.level
        # A fitted gain is a little off, which shows the more the further the level is from its mean.
        slack = 1 + self._params["gain_slack"] * self.level * self.level
        return float(residual * residual / (variance * slack)) if variance > 1e-5 else 0.0

    def _set_worst_aside(self) -> bool:
        squares = [self._square(n, True) for n in self._kept]
        worst = max(squares) if squares else 0.0
        if worst <= _SPIKE:
            return False
        # Two precise sensors that disagree are equally to blame.
        blamed = max(_SUSPECT, min(worst - _SUSPECT, 0.8 * worst))
        for at, n in enumerate(self._kept):
            self.aside[n] = squares[at] > blamed
        return True

    def _squared_move(self) -> float:
        """How far the level has moved since the last epoch, over the variance that the model gives that."""
        if not (self.information and self._last_information):
            return 0.0
        variance = 2 - 2 * self._params["correlation"] + 1 / self.information + 1 / self._last_information
        move = self.level - self._last_level
        # A steep drift moves as it did before.
        return float(min(move**2, (move - self._last_move) ** 2 / 3) / variance)

    def remember(self) -> None:
        self._last_strays, self._was_disputed = self._strays, self._disputed
        all_pooled = not self._kept
        if all_pooled:  # sensors that agree again must find their way back
            self._pool(self._present)
        for n in self._present:
            square = min(self._square(n, all_pooled or not self.aside[n]), _LARGEST_SQUARE)
            self._squares[n] = _MEMORY * self._squares[n] + (1 - _MEMORY) * square
            self._last[n], self._sources[n] = self.readings[n], self._new_sources[n]
            self._echoes[n] = self._new_echoes[n]
        self._last_move = (
            self.level - self._last_level if self._last_information and self.information else 0.0
        )
        self._last_level, self._last_information = self.level, self.information

    def shared_error(self) -> float:
        """The variance that the level has on top, because the sensors' errors are related.

        The history gives the usual figure. A gap to the plain mean that this does not explain replaces it.
        """
        known: float = self._params["shared_error"]
        if not self.information or self.is_far():
            return known
        level, information = self.plain_mean()
        gap, expected = (level - self.level) ** 2, max(1 / information - 1 / self.information, 0.0)
        return gap - expected if gap > _SPIKE * (expected + known) + 1e-3 / information else known

    def is_far(self) -> bool:
        return self.level * self.level * self.information > FAR * (1 + self.information)

    def plain_mean(self) -> "tuple[float, float]":
        """The level from the kept readings weighted alike, and its information.

        A fit takes its unit from the average sensor, so the errors of the fitted gains cancel in this.
        """
        params = self._params
        total = gain = noise = 0.0
        for n in self._kept:
            # As a ratio, since the square of a small unit is beyond single precision.
            deviation = params["noise_deviations"][n] / params["noise_deviations"][0]
            own = params["gains"][self._row + n] * deviation
            total += self._scaled[n] * (deviation if own > 0 else -deviation)
            gain += abs(own)
            noise += deviation * deviation
        uncancelled = 1 - len(self._kept) / params["sensors_fitted"]
        return total / gain, gain * gain / noise / (1 + params["gain_slack"] * self.level**2 * uncancelled)
