"""Sensirion SHT40, SHT41 and SHT45: degrees Celsius and percent relative humidity."""

import time

from fieldmesh_node.sensors import i2c

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MEASURE = b"\xfd"  # at high precision. The chip keeps no settings, so it needs no reset.
_MEASURE_MS = 10


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self._bus, self._address = i2c.find(settings, (0x44, 0x45, 0x46))

    def measure(self, epoch: int) -> "dict[str, float]":
        self._bus.writeto(self._address, _MEASURE)
        time.sleep_ms(_MEASURE_MS)
        temperature, humidity = i2c.words(self._bus, self._address, 2)
        return {
            "temperature": i2c.sensirion_celsius(temperature),
            "humidity": min(100.0, max(0.0, 125 * humidity / 65535 - 6)),  # its scale runs past both ends
        }
