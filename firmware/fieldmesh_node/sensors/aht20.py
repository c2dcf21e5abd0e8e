"""Aosong AHT20, AHT21 and AHT25: degrees Celsius and percent relative humidity."""

import time

from fieldmesh_node.sensors import i2c
from fieldmesh_node.sensors.slow import Sensor as Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_CALIBRATE = b"\xbe\x08\x00"
_MEASURE = b"\xac\x33\x00"
_BUSY, _CALIBRATED = 0x80, 0x08  # in the status, which every answer starts with


class Driver:
    conversion_ms, busy_ms, restarts = 100, 0, False  # the maker says 80

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._bus, self._address = i2c.find(settings, (0x38,))

    def start(self) -> None:
        if not self._bus.readfrom(self._address, 1)[0] & _CALIBRATED:
            self._bus.writeto(self._address, _CALIBRATE)
            time.sleep_ms(10)
        self._bus.writeto(self._address, _MEASURE)

    def measure(self, epoch: int) -> "dict[str, float]":
        reply = self._bus.readfrom(self._address, 7)
        i2c.check(reply, 0, 6)
        humidity = reply[1] << 12 | reply[2] << 4 | reply[3] >> 4
        temperature = (reply[3] & 15) << 16 | reply[4] << 8 | reply[5]
        if reply[0] & (_BUSY | _CALIBRATED) != _CALIBRATED or temperature in (0, 0xFFFFF):
            raise ValueError("it has not measured; check its power")
        return {"temperature": 200 * temperature / 0x100000 - 50, "humidity": 100 * humidity / 0x100000}
