"""Bosch BME280: a BMP280 that also gives percent relative humidity."""

import struct

from fieldmesh_node.sensors import NAN, bmp280

_FIRST_HUMIDITY_TRIM = 0xA1
_HUMIDITY_TRIM = 0xE1
_CONTROL_HUMIDITY = 0xF2
_HUMIDITY = 0xFD
_SKIPPED = 0x8000


def _humidity_percent(raw: int, fine: float, h1: int, trim: bytes) -> float:
    h2, h3, h4_high, nibbles, h5_high, h6 = struct.unpack("<hBbBbb", trim)
    h4 = 16 * h4_high + (nibbles & 15)
    h5 = 16 * h5_high + (nibbles >> 4)
    x = fine - 76800
    # As in the maker's integer code. Its floating-point C code applies h3 twice, and the two then disagree.
    gain = h2 / 65536 * (1 + x * h6 / 67108864 * (1 + x * h3 / 67108864))
    linear = (raw - 64 * h4 - x * h5 / 16384) * gain
    return float(min(100.0, max(0.0, linear * (1 - linear * h1 / 524288))))


class Driver(bmp280.Driver):
    chip_ids = (0x60,)

    def measure(self, epoch: int) -> "dict[str, float]":
        # This setting counts only from the start of the next conversion.
        self._bus.writeto_mem(self._address, _CONTROL_HUMIDITY, b"\x01")
        found = super().measure(epoch)
        high, low = self._read(_HUMIDITY, 2)
        h1, trim = self._read(_FIRST_HUMIDITY_TRIM, 1)[0], self._read(_HUMIDITY_TRIM, 7)
        if self._read(_CONTROL_HUMIDITY, 1)[0] & 7 != 1:
            raise ValueError(bmp280.WAS_RESET)
        raw, fine = high << 8 | low, 5120 * found["temperature"]
        found["humidity"] = NAN if raw in (_SKIPPED, 0xFFFF) else _humidity_percent(raw, fine, h1, trim)
        return found
