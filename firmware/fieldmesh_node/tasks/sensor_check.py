"""Holds each epoch's readings against the collaboration task's model, at the fusion node.

In the units used here a sensor reads its gain times the quantity's level, plus noise of variance one. A
sensor is set aside while it is far from what the others say, now or over the last few epochs, or while it
only repeats itself or another. If too many are, nobody knows who is right.
"""

from array import array
from math import sqrt

FAR = 16.0  # a squared level, over its variance, beyond which the design's mean and gains say little
_SPIKE = 16.0  # a squared residual beyond this is a fault; 4 deviations
_SUSPECT = 9.0  # beside a fault, a squared residual beyond this may be its true cause
_MEMORY = 0.8  # the share of a sensor's running mean square that is kept from epoch to epoch
_LARGEST_SQUARE = 20.0  # that enters this mean, so that one spike is soon forgotten
_JUMP = 20.0  # a squared move of the level beyond this is not believed until the next epoch bears it out
_MOVE = 6.0  # if sensors stray just as the level moves so far, it may be they who are right
_WITNESSES = 4  # sensors that it takes to vouch for a level far from the mean, if there are so many
_WARY_EPOCHS = 8  # after the sensors were split, for so long one that strays may be the sound one
_LEAN_MEMORY = 0.6  # like _MEMORY, for the running mean of the residuals with their signs
# Discord among the sensors widens the level's variance by these shares of its excess over the usual:
# that of this epoch's squared residuals, or that of the squares of their running means.
_DISCORD, _LASTING_DISCORD = 0.5, 1.0
_FAR_NOISE = 0.75  # far from the mean the unit may have changed, so the noise may be larger by this share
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
        self._leans = array("f", [0.0] * count)  # running means of the residuals, with their signs
        self._blamed = bytearray(count)  # set aside ever since the level was last in its range
        self._last = array("f", [_NAN] * count)
        # An echo is a reading that equals the sensor's own last one, or another sensor's of this epoch.
        self._sources, self._new_sources = array("h", [-1] * count), array("h", [-1] * count)
        self._echoes, self._new_echoes = array("H", [0] * count), array("H", [0] * count)
        self._kept: "list[int]" = []
        self._present: "list[int]" = []
        self._row = self._strays = self._last_strays = self._wary = 0
        self._disputed = self._was_disputed = self._split = False
        self._move = self._last_level = self._last_move = self._last_information = 0.0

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
        echo_limit = params["echo_limit"]
        if sum(0 < self._new_echoes[n] < echo_limit for n in present) >= params["echo_crowd"]:
            echo_limit = 1
        for n in present:
            aside[n] = self._new_echoes[n] >= echo_limit or self._squares[n] > params["drift_limit"]
        while True:
            self._pool([n for n in present if not aside[n]])
            outvoted = 4 * (len(present) - len(self._kept)) > len(present)
            if outvoted or not self._set_worst_aside():
                break
        move = self._squared_move()
        strays = [n for n in present if aside[n] and self._new_echoes[n] < echo_limit]
        self._strays = len(strays)
        self._disputed = self._strays > 0 and (
            self._was_disputed or (self._strays > self._last_strays and move > _MOVE)
        )
        self._split = outvoted or self._is_contested(strays)
        unresolved = self._wary > 0 and self._strays > 0
        # After a boot or a gap there is no last level, and any that is out of range may be a spike.
        jumped = move > _JUMP if self._last_information else self.is_far()
        self.misfit = self._split or unresolved or frozen or self._disputed or jumped

    def _is_contested(self, strays: "list[int]") -> bool:
        """Whether the few that disagree, or that are missing, may be the only sound sensors."""
        if not self.is_far():  # three against one decide only if the one reads something unusual
            return 4 * len(strays) >= len(self._present) and any(self._is_usual(n) for n in strays)
        if len(self._kept) < min(_WITNESSES, self._params["sensors_fitted"]):
            return True
        # A sensor that stays in the usual range while the others leave it may be the only sound one.
        return any(self._is_usual(n) for n in strays) or any(self._stayed(n) for n in self._kept)

    def _stayed(self, n: int) -> bool:
        """Far from the mean, the doubt of a fitted gain can excuse even a sensor that has not moved."""
        expected = self._params["gains"][self._row + n] * self.level
        lag = (expected - self._scaled[n]) ** 2
        return lag > max(4 * _SPIKE, expected * expected / 2) and self._is_usual(n)

    def _is_usual(self, n: int) -> bool:
        return bool(self._scaled[n] ** 2 < _SUSPECT * (1 + self._params["gains"][self._row + n] ** 2))

    def _find_echoes(self) -> bool:
        """True if all sensors, or all but one, have been echoes for longer than they were in the history."""
        params = self._params
        first: "dict[float, int]" = {}  # the first sensor with each reading
        echoing, originals = 0, params["originals"]
        for n in self._present:
            reading = self.readings[n]
            source = first.setdefault((reading + params["sensor_centres"][n]) // params["tick"], n)
            if reading == self._last[n]:
                source = n
            elif originals[source] == originals[n]:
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

    def _residual(self, n: int, pooled: bool) -> float:
        """A sensor's residual, over its deviation. `pooled` says if the level rests on it."""
        gain = self._params["gains"][self._row + n]
        share = gain * gain / self.information
        variance = 1 - share if pooled else 1 + share
        residual = self._scaled[n] - gain * self.level
        # A fitted gain is a little off, which shows the more the further the level is from its mean.
        # That is no excuse for a sensor that was found wrong before the level went far.
        if not self._blamed[n]:
            variance *= 1 + self._params["gain_slack"] * self.level * self.level
        return float(residual / sqrt(variance)) if share < 1 - 1e-5 or not pooled else 0.0

    def _set_worst_aside(self) -> bool:
        squares = [self._residual(n, True) ** 2 for n in self._kept]
        worst = max(squares) if squares else 0.0
        if worst <= _SPIKE:
            return False
        # Two precise sensors that disagree are equally to blame.
        blamed = max(_SUSPECT, min(worst - _SUSPECT, 0.8 * worst))
        for at, n in enumerate(self._kept):
            self.aside[n] = squares[at] > blamed
        return True

    def _squared_move(self) -> float:
        """How far the level is from where the last one pointed, over the variance of that."""
        self._move = 0.0
        if not (self.information and self._last_information):
            return 0.0
        correlation, last = self._params["correlation"], self._last_level
        pull = correlation if last * last < _SUSPECT else 1.0  # a level out of range need not come back
        variance = 1 - correlation * correlation + (pull - correlation) ** 2
        variance += 1 / self.information + pull * pull / self._last_information
        self._move = self.level - pull * last
        square = self._move**2
        if self._last_move**2 > _MOVE * variance:  # a steep drift moves as it did before
            square = min(square, (self._move - self._last_move) ** 2 / 3)
        return float(square / variance)

    def remember(self) -> None:
        self._last_strays, self._was_disputed = self._strays, self._disputed
        self._wary = _WARY_EPOCHS if self._split else max(self._wary - 1, 0)
        all_pooled, far = not self._kept, self.is_far()
        if all_pooled:  # sensors that agree again must find their way back
            self._pool(self._present)
        for n in self._present:
            residual = self._residual(n, all_pooled or not self.aside[n])
            square = min(residual * residual, _LARGEST_SQUARE)
            self._leans[n] = self._lean(n, sqrt(square) if residual > 0 else -sqrt(square))
            self._squares[n] = _MEMORY * self._squares[n] + (1 - _MEMORY) * square
            self._last[n], self._sources[n] = self.readings[n], self._new_sources[n]
            self._echoes[n] = self._new_echoes[n]
            self._blamed[n] = self.aside[n] and not all_pooled and (self._blamed[n] or not far)
        self._last_move = self._move
        self._last_level, self._last_information = self.level, self.information

    def shared_error(self) -> float:
        """The variance that the level has on top, because the sensors' errors are related.

        The history gives the usual figure. Discord, or a gap to the plain mean that it does not explain,
        replaces it.
        """
        known: float = self._params["shared_error"]
        if not self.information:
            return known
        known = max(known, self._discord())
        if self.is_far():
            return max(known, _FAR_NOISE / self.information)
        level, information = self.plain_mean()
        gap, expected = (level - self.level) ** 2, max(1 / information - 1 / self.information, 0.0)
        return gap - expected if gap > _SPIKE * (expected + known) + 1e-3 / information else known

    def _discord(self) -> float:
        """A variance for the level if the kept sensors clearly disagree, with none far enough out to blame.

        Several may be a little wrong together, and the level with them.
        """
        count, now, lately = len(self._kept), 0.0, 0.0
        for n in self._kept:
            residual = self._residual(n, True)
            now += residual * residual
            lately += self._lean(n, residual) ** 2
        # Chance gives this about once in some hundred epochs. Errors that last are allowed more.
        persistence: float = self._params["persistence"]
        limit = (count + 3 * sqrt(2 * count) + 4) * (1 + 2 * persistence * persistence)
        lasting = _LEAN_MEMORY * persistence
        usual = (1 - _LEAN_MEMORY) / (1 + _LEAN_MEMORY) * (1 + lasting) / (1 - lasting)  # of a squared lean
        excess = _DISCORD * (now - count) if now > limit else 0.0
        if lately > limit * usual:
            excess = max(excess, _LASTING_DISCORD * (lately - count * usual))
        return excess / (1 + self.information)

    def _lean(self, n: int, residual: float) -> float:
        return _LEAN_MEMORY * self._leans[n] + (1 - _LEAN_MEMORY) * residual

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
