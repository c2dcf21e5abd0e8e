"""Sensirion SHT30, SHT31 and SHT35: degrees Celsius and percent relative humidity."""

import time

from fieldmesh_node.sensors import i2c

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_STOP_PERIODIC = b"\x30\x93"
_RESET = b"\x30\xa2"
# One measurement at high repeatability. Without clock stretching, which can outlast the bus's timeout.
_MEASURE = b"\x24\x00"
_MEASURE_MS = 16


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self._bus, self._address = i2c.find(settings, (0x44, 0x45))
        # An earlier program may have left the chip measuring periodically, or its heater on.
        try:
            self._bus.writeto(self._address, _STOP_PERIODIC)
        except OSError:
            pass  # an idle chip need not acknowledge this
        time.sleep_ms(2)
        self._bus.writeto(self._address, _RESET)
        time.sleep_ms(2)

    def measure(self, epoch: int) -> "dict[str, float]":
        self._bus.writeto(self._address, _MEASURE)
        time.sleep_ms(_MEASURE_MS)
        temperature, humidity = i2c.words(self._bus, self._address, 2)
        return {"temperature": i2c.sensirion_celsius(temperature), "humidity": 100 * humidity / 65535}
