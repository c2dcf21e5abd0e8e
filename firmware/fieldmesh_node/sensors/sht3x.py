"""Sensirion SHT30, SHT31 and SHT35: degrees Celsius or percent relative humidity."""

import time
from array import array

from machine import I2C, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_STOP_PERIODIC = b"\x30\x93"
_RESET = b"\x30\xa2"
# One measurement at high repeatability. Without clock stretching, which can outlast the bus's timeout.
_MEASURE = b"\x24\x00"
_MEASURE_MS = 16


def _word(reply: bytearray, start: int) -> int:
    """A 16-bit word, checked against the CRC-8 that follows it."""
    crc = 0xFF
    for index in range(start, start + 2):
        crc ^= reply[index]
        for _ in range(8):
            crc = (crc << 1) ^ 0x131 if crc & 0x80 else crc << 1
    if crc != reply[start + 2]:
        raise ValueError("bad CRC")
    return reply[start] << 8 | reply[start + 1]


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self.values = array("f", [0.0])
        self._humidity = settings.get("quantity") == "humidity"
        self._address = settings.get("address", 0x44)
        self._reply = bytearray(6)
        # A quarter of the default speed, for long leads and weak pull-ups.
        self._bus = I2C(0, scl=Pin(settings["scl"]), sda=Pin(settings["sda"]), freq=100_000)
        # An earlier program may have left the chip measuring periodically, or its heater on.
        try:
            self._bus.writeto(self._address, _STOP_PERIODIC)
        except OSError:
            pass  # an idle chip need not acknowledge this; an absent one fails the reset too
        time.sleep_ms(2)
        self._bus.writeto(self._address, _RESET)
        time.sleep_ms(2)

    def measure(self, epoch: int) -> None:
        self._bus.writeto(self._address, _MEASURE)
        time.sleep_ms(_MEASURE_MS)
        self._bus.readfrom_into(self._address, self._reply)
        temperature, humidity = _word(self._reply, 0), _word(self._reply, 3)
        self.values[0] = 100 * humidity / 65535 if self._humidity else 175 * temperature / 65535 - 45
