"""Bosch BMP280: degrees Celsius and hectopascals."""

# The maker's integer compensation needs 32 and 64 bits, beyond MicroPython's small integers. This is the
# floating-point one, with each polynomial nested so that single precision is enough.

import struct
import time

from fieldmesh_node.sensors import NAN, i2c

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TRIM = 0x88
_CHIP_ID = 0xD0
_RESET = 0xE0
_STATUS = 0xF3
_CONTROL = 0xF4
_DATA = 0xF7

_BUSY = 0x09  # in _STATUS: converting, or copying the trimming values
_ONE_SAMPLE_EACH = 0x24  # in _CONTROL, for temperature and pressure
_FORCED = 0x01  # in _CONTROL: convert once, then sleep, so the chip does not warm itself
_CONVERSION_MS = 10
_SKIPPED = 0x80000  # in place of a measurement that was not made
WAS_RESET = "it was reset during the reading; check its power"


def _fine_temperature(raw: int, trim: bytes) -> float:
    """In 1/5120 of a degree; the other two quantities depend on it."""
    t1, t2, t3 = struct.unpack_from("<Hhh", trim)
    x = float(raw - 16 * t1) / 16384
    return float(x * (t2 + x * t3 / 64))


def _pressure_hpa(raw: int, fine: float, trim: bytes) -> float:
    p1, p2, p3, p4, p5, p6, p7, p8, p9 = struct.unpack_from("<H8h", trim, 6)
    x = fine / 2 - 64000
    zero = x * (p5 + x * p6 / 65536) / 8192
    gain = p1 * (1 + x * (p2 + x * p3 / 524288) / 524288 / 32768)
    pascals = (1048576 - raw - 16 * p4 - zero) * 6250 / gain
    return float(pascals + (p7 + pascals * (p8 + pascals * p9 / 65536) / 32768) / 16) / 100


class Driver:
    chip_ids: "tuple[int, ...]" = (0x58, 0x60)  # a BME280 does all that a BMP280 does

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._bus, self._address = i2c.find(settings, (0x76, 0x77))
        chip_id = self._read(_CHIP_ID, 1)[0]
        if chip_id not in self.chip_ids:
            advice = "it is a BMP280, so set driver to bmp280" if chip_id == 0x58 else "check which it is"
            raise ValueError("chip id 0x%02x is not a %s; %s" % (chip_id, settings["driver"].upper(), advice))
        # An earlier program may have left the chip running, or its filter on.
        self._bus.writeto_mem(self._address, _RESET, b"\xb6")
        time.sleep_ms(3)

    def _read(self, register: int, count: int) -> bytes:
        return self._bus.readfrom_mem(self._address, register, count)

    def _convert(self) -> None:
        self._bus.writeto_mem(self._address, _CONTROL, bytes((_ONE_SAMPLE_EACH | _FORCED,)))
        for _ in range(3):
            time.sleep_ms(_CONVERSION_MS)
            if not self._read(_STATUS, 1)[0] & _BUSY:
                return
        raise ValueError("its conversion does not end; check its wires and power")

    def measure(self, epoch: int) -> "dict[str, float]":
        self._convert()
        data = self._read(_DATA, 6)
        # The chip has no checksum. Reading the trimming values every time confines a corrupt transfer
        # to one reading, and follows a chip that was exchanged between two.
        trim = self._read(_TRIM, 26)
        # After a dip in power the data registers hold a pattern that compensates to plausible weather.
        if self._read(_CONTROL, 1)[0] & 0xFC != _ONE_SAMPLE_EACH:
            raise ValueError(WAS_RESET)
        raw = data[3] << 12 | data[4] << 4 | data[5] >> 4
        fine = _fine_temperature(raw, trim)
        if raw in (0, _SKIPPED) or not (any(trim) and -40 <= fine / 5120 <= 85):
            raise ValueError("it has not measured, or its temperature is out of range; check its power")
        raw = data[0] << 12 | data[1] << 4 | data[2] >> 4
        pressure = NAN if raw == _SKIPPED else _pressure_hpa(raw, fine, trim)
        return {"temperature": fine / 5120, "pressure": pressure if 300 <= pressure <= 1100 else NAN}
