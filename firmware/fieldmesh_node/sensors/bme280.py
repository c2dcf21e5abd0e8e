"""Bosch BME280: degrees Celsius, percent relative humidity or hectopascals."""

# The maker's integer compensation needs 32 and 64 bits, beyond MicroPython's small integers. This is the
# floating-point one, with each polynomial nested so that single precision is enough.

import struct
import time
from array import array

from machine import I2C, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TRIM = 0x88
_CHIP_ID = 0xD0
_RESET = 0xE0
_HUMIDITY_TRIM = 0xE1
_CONTROL_HUMIDITY = 0xF2
_STATUS = 0xF3
_CONTROL = 0xF4
_DATA = 0xF7

_BUSY = 0x09  # in _STATUS: converting, or copying the trimming values
_ONE_SAMPLE_EACH = 0x24  # in _CONTROL, for temperature and pressure
_FORCED = 0x01  # in _CONTROL: convert once, then sleep, so the chip does not warm itself
_CONVERSION_MS = 10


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


def _humidity_percent(raw: int, fine: float, h1: int, trim: bytes) -> float:
    h2, h3, h4_high, nibbles, h5_high, h6 = struct.unpack("<hBbBbb", trim)
    h4 = 16 * h4_high + (nibbles & 15)
    h5 = 16 * h5_high + (nibbles >> 4)
    x = fine - 76800
    # As in the maker's integer code. Its floating-point C code applies h3 twice, and the two then disagree.
    gain = h2 / 65536 * (1 + x * h6 / 67108864 * (1 + x * h3 / 67108864))
    linear = (raw - 64 * h4 - x * h5 / 16384) * gain
    return float(min(100.0, max(0.0, linear * (1 - linear * h1 / 524288))))


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self.values = array("f", [0.0])
        self._quantity = settings.get("quantity")
        self._address = settings.get("address", 0x76)
        # A quarter of the default speed, for long leads and weak pull-ups.
        self._bus = I2C(0, scl=Pin(settings["scl"]), sda=Pin(settings["sda"]), freq=100_000)
        chip_id = self._read(_CHIP_ID, 1)[0]
        if chip_id != 0x60:
            raise ValueError("chip id 0x%02x is not a BME280" % chip_id)
        # An earlier program may have left the chip running, or its filter on.
        self._bus.writeto_mem(self._address, _RESET, b"\xb6")
        time.sleep_ms(3)

    def _read(self, register: int, count: int) -> bytes:
        return self._bus.readfrom_mem(self._address, register, count)

    def _convert(self) -> None:
        # The humidity setting counts only from the next write to _CONTROL.
        self._bus.writeto_mem(self._address, _CONTROL_HUMIDITY, b"\x01")
        self._bus.writeto_mem(self._address, _CONTROL, bytes((_ONE_SAMPLE_EACH | _FORCED,)))
        for _ in range(3):
            time.sleep_ms(_CONVERSION_MS)
            if not self._read(_STATUS, 1)[0] & _BUSY:
                return
        raise ValueError("conversion did not end")

    def measure(self, epoch: int) -> None:
        self._convert()
        data = self._read(_DATA, 8)
        # The chip has no checksum. Reading the trimming values every time confines a corrupt transfer
        # to one reading, and follows a chip that was exchanged between two.
        trim = self._read(_TRIM, 26)
        humidity_trim = self._read(_HUMIDITY_TRIM, 7)
        # After a dip in power the data registers hold a pattern that compensates to plausible weather.
        humidity_control, _, control = self._read(_CONTROL_HUMIDITY, 3)
        if humidity_control & 7 != 1 or control & 0xFC != _ONE_SAMPLE_EACH:
            raise ValueError("chip was reset")

        fine = _fine_temperature(data[3] << 12 | data[4] << 4 | data[5] >> 4, trim)
        value = fine / 5120
        if not -40 <= value <= 85:
            raise ValueError("temperature out of range")
        if self._quantity == "pressure":
            value = _pressure_hpa(data[0] << 12 | data[1] << 4 | data[2] >> 4, fine, trim)
            if not 300 <= value <= 1100:
                raise ValueError("pressure out of range")
        elif self._quantity == "humidity":
            value = _humidity_percent(data[6] << 8 | data[7], fine, trim[25], humidity_trim)
        self.values[0] = value
