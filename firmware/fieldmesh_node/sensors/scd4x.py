"""Sensirion SCD40 and SCD41: parts per million of CO2, degrees Celsius and percent relative humidity."""

# An SCD41 measures once on request, and rests otherwise. An SCD40 can only measure every five seconds, and is
# left doing so. The chip's own refusals tell which it is, so nothing has to outlast a deep sleep.

import time

from fieldmesh_node.sensors import NAN, i2c
from fieldmesh_node.sensors.slow import Sensor as Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MEASURE_ONCE = b"\x21\x9d"
_MEASURE_ALWAYS = b"\x21\xb1"
_IS_READY = b"\xe4\xb8"
_READ = b"\xec\x05"


class Driver:
    conversion_ms, busy_ms, restarts = 5100, 0, False  # the maker says 5000

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._bus, self._address = i2c.find(settings, (0x62,))

    def _accepts(self, command: bytes) -> bool:
        try:
            self._bus.writeto(self._address, command)
        except OSError:
            return False
        return True

    def _ask(self, command: bytes, count: int) -> "list[int]":
        self._bus.writeto(self._address, command)
        time.sleep_ms(2)
        return i2c.words(self._bus, self._address, count)

    def _ready(self) -> bool:
        return self._ask(_IS_READY, 1)[0] & 0x7FF != 0

    def start(self) -> None:
        if not (self._accepts(_MEASURE_ONCE) or self._accepts(_MEASURE_ALWAYS)):
            self._ready()  # a chip that is measuring already answers this

    def measure(self, epoch: int) -> "dict[str, float]":
        if not self._ready():
            self._accepts(_MEASURE_ALWAYS)  # in case it acknowledges a single measurement, and makes none
            raise ValueError("it has not measured; check that its supply can give 200 mA")
        co2, temperature, humidity = self._ask(_READ, 3)
        return {
            "co2": co2 if 0 < co2 < 0xFFFF else NAN,
            "temperature": i2c.sensirion_celsius(temperature),
            "humidity": 100 * humidity / 65535,
        }
