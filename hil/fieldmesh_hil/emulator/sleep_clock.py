"""The RC oscillator that keeps an ESP32's time in sleep. The firmware engine and virtual boards share it.

Espressif promises 5%. Users report a gain of about 1% that differs from board to board, and swings of 0.5%
with temperature. The spreads below are assumptions that fit those reports; no board was measured.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

_GAIN, _GAIN_SPREAD = 0.01, 0.0015
_PER_DEGREE, _PER_DEGREE_SPREAD = 500e-6, 100e-6
_ROOM_C = 21.0

_DAY_S = 86_400
_SWING_C = 2.0, 5.0  # least and most amplitude of a day's temperature at a board
_DRAUGHT_C, _DRAUGHT_S = 0.2, 3600  # the size of its wandering, and how long that is remembered
_SUN_C, _SUN_S = 3.0, 1800  # about once in two days, the sun or a heater warms a board by up to this


@dataclass(frozen=True)
class SleepClock:
    gain: float  # the share by which it runs fast at room temperature
    per_degree: float

    @classmethod
    def drawn(cls, random: Random) -> "SleepClock":
        return cls(random.gauss(_GAIN, _GAIN_SPREAD), random.gauss(_PER_DEGREE, _PER_DEGREE_SPREAD))

    def rate(self, temperature_c: float) -> float:
        """What it counts in a true second."""
        return 1 + self.gain + self.per_degree * (temperature_c - _ROOM_C)


Temperature = Callable[[float], float]  # of one board, at a time in seconds that never falls


def generated_temperature(random: Random) -> Temperature:
    """A board in a building: a daily swing, draughts, and now and then the sun."""
    swing, lag_s = random.uniform(*_SWING_C), random.gauss(0, 3600)
    draught = sun = last_s = 0.0

    def at(time_s: float) -> float:
        nonlocal draught, sun, last_s
        gone_s, last_s = max(0.0, time_s - last_s), time_s
        kept = math.exp(-gone_s / _DRAUGHT_S)
        draught = kept * draught + random.gauss(0, _DRAUGHT_C * math.sqrt(1 - kept**2))
        sun *= math.exp(-gone_s / _SUN_S)
        if random.random() < gone_s / (2 * _DAY_S):
            sun += random.uniform(0, _SUN_C)
        return _ROOM_C + swing * math.sin(2 * math.pi * (time_s - lag_s) / _DAY_S) + draught + sun

    return at
