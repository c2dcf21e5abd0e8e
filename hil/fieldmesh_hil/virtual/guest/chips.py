"""Sensor chips as an I2C master sees them. Runs under MicroPython and CPython.

`write(data)` and `read(count)` are one transfer each, and raise OSError where the chip would not acknowledge.
`measure()` gives what there is to sense: "temperature" in degrees Celsius, "humidity" in percent and
"pressure" in hectopascals, and "co2" in ppm. `now_ms()` counts milliseconds, and may wrap as `ticks_ms` does.
"""

import errno
import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class _SensorChip:
    def __init__(self, measure: "Callable[[], dict[str, float]]", now_ms: "Callable[[], float]") -> None:
        self._measure = measure
        self._now_ms = now_ms
        self._started_ms = 0.0
        self._needs_ms = 0.0
        self._reset()

    def _reset(self) -> None:
        raise NotImplementedError

    def _take(self, duration_ms: float) -> None:
        self._started_ms = self._now_ms()
        self._needs_ms = duration_ms

    def _busy(self) -> bool:
        if (self._now_ms() - self._started_ms) % (1 << 30) >= self._needs_ms:
            self._needs_ms = 0
        return self._needs_ms > 0


def _with_crc(word: int, size: int = 2) -> bytes:
    """As Sensirion and Aosong send it: the remainder by x^8 + x^5 + x^4 + 1 follows, from a start of 0xFF."""
    remainder = (word ^ 0xFF << 8 * size - 8) << 8
    for shift in range(8 * size - 1, -1, -1):
        if remainder >> (shift + 8):
            remainder ^= 0x131 << shift
    return word.to_bytes(size, "big") + bytes([remainder])


def _counts(fraction: float) -> int:
    return min(65535, max(0, round(65535 * fraction)))


# Single measurements, and how long each takes. With clock stretching the master is made to wait instead.
_SINGLE_MS = {0x2400: 15, 0x240B: 6, 0x2416: 4, 0x2C06: 0, 0x2C0D: 0, 0x2C10: 0}
# Periodic measurements: the period, and the commands for high, medium and low repeatability.
_PERIODIC = (
    (2000, (0x2032, 0x2024, 0x202F)),
    (1000, (0x2130, 0x2126, 0x212D)),
    (500, (0x2236, 0x2220, 0x222B)),
    (250, (0x2334, 0x2322, 0x2329)),
    (100, (0x2737, 0x2721, 0x272A)),
)
_HEATER = 0x2000
_ALERT_AND_RESET = 0x8010


class Sht3x(_SensorChip):
    """Single and periodic measurement, status, reset and the heater's flag. Alerts are not modelled."""

    def _reset(self) -> None:
        self._reply = b""
        self._status = _ALERT_AND_RESET
        self._period_ms = 0

    def _sample(self) -> bytes:
        air = self._measure()
        return _with_crc(_counts((air["temperature"] + 45) / 175)) + _with_crc(_counts(air["humidity"] / 100))

    def write(self, data: bytes) -> None:
        if not self._period_ms and self._busy():
            raise OSError(errno.ENODEV)
        if not data:
            return  # a scan
        if len(data) != 2:
            raise OSError(errno.ENODEV)
        command = data[0] << 8 | data[1]
        self._reply = b""
        if command == 0xF32D:
            self._reply = _with_crc(self._status)
        elif command == 0x3041:
            self._status &= ~_ALERT_AND_RESET
        elif command in (0x306D, 0x3066):
            self._status = self._status & ~_HEATER | (_HEATER if command == 0x306D else 0)
        elif command == 0x3093:
            self._period_ms = 0
            self._take(1)
        elif self._period_ms:
            self._fetch(command)
        else:
            self._start(command)

    def _fetch(self, command: int) -> None:
        if command != 0xE000:
            raise OSError(errno.ENODEV)
        if not self._busy():
            self._reply = self._sample()
            # The chip keeps its own rhythm, however late the master comes.
            late_ms = (self._now_ms() - self._first_ms) % (1 << 30) % self._period_ms
            self._take(self._period_ms - late_ms)

    def _start(self, command: int) -> None:
        if command == 0x30A2:
            self._reset()
            self._take(1)
        elif command in _SINGLE_MS:
            self._reply = self._sample()
            self._take(_SINGLE_MS[command])
        else:
            for period_ms, commands in _PERIODIC:
                if command in commands:
                    self._period_ms = period_ms
                    self._first_ms: float = self._now_ms() + 15
                    self._take(15)
                    return
            raise OSError(errno.ENODEV)

    def read(self, count: int) -> bytes:
        if not self._reply or (not self._period_ms and self._busy()):
            raise OSError(errno.ENODEV)
        reply, self._reply = self._reply, b""
        return (reply + b"\xff" * count)[:count]


class _Answering(_SensorChip):
    """A Sensirion chip that acknowledges nothing while it works, and gives each answer once."""

    def _reset(self) -> None:
        self._reply = b""

    def _obey(self, command: bytes) -> None:
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        if self._busy():
            raise OSError(errno.ENODEV)
        if data:
            self._reply = b""
            self._obey(bytes(data))

    def read(self, count: int) -> bytes:
        if self._busy() or not self._reply:
            raise OSError(errno.ENODEV)
        reply, self._reply = self._reply, b""
        return (reply + b"\xff" * count)[:count]


class Sht4x(_Answering):
    """Measurement at three precisions, the serial number and reset. The heater is not modelled."""

    def _obey(self, command: bytes) -> None:
        duration_ms = {b"\xfd": 9, b"\xf6": 5, b"\xe0": 2, b"\x89": 1, b"\x94": 1}.get(command)
        if duration_ms is None:
            raise OSError(errno.ENODEV)
        self._take(duration_ms)
        air = self._measure()
        if command == b"\x89":
            self._reply = _with_crc(0x0F1E) + _with_crc(0x2D3C)
        elif command != b"\x94":
            # The inverse of the maker's conversion to thousandths in fixed point.
            self._reply = _with_crc(_counts((1000 * air["temperature"] + 45000) * 8192 / 21875 / 65535))
            self._reply += _with_crc(_counts((1000 * air["humidity"] + 6000) * 8192 / 15625 / 65535))


class Scd41(_Answering):
    """Single and periodic measurement. Calibration, the low-power modes and settings are not modelled."""

    _SINGLE_SHOT = True

    def _reset(self) -> None:
        self._reply = self._held = b""
        self._since_ms: "float | None" = None  # the start of the period that is running

    def _sample(self, co2: bool = True) -> bytes:
        air = self._measure()
        words = (
            min(40000, round(air["co2"])) if co2 else 0,
            _counts((1000 * air["temperature"] + 45000) * 8192 / 21875 / 65535),
            _counts(1000 * air["humidity"] * 8192 / 12500 / 65535),
        )
        return b"".join(_with_crc(word) for word in words)

    def _obey(self, command: bytes) -> None:
        code, running = int.from_bytes(command, "big"), self._since_ms is not None
        if self._since_ms is not None and (gone_ms := (self._now_ms() - self._since_ms) % (1 << 30)) >= 5000:
            self._held, self._since_ms = self._sample(), self._now_ms() - gone_ms % 5000
        if code == 0xE4B8:
            self._reply = _with_crc(0x8006 if self._held else 0x8000)
            self._take(1)
        elif code == 0xEC05:
            self._reply, self._held = self._held, b""
            self._take(1)
        elif code == 0x3F86:
            self._since_ms = None
            self._take(500)
        elif code == 0x21B1 and not running:
            self._since_ms = self._now_ms()
        elif code in (0x219D, 0x2196) and self._SINGLE_SHOT and not running:
            self._held = self._sample(co2=code == 0x219D)
            self._take(5000 if code == 0x219D else 50)
        else:
            raise OSError(errno.ENODEV)


class Scd40(Scd41):
    """It lacks the single measurement. That it refuses the command is an assumption."""

    _SINGLE_SHOT = False


class Aht20(_SensorChip):
    """Status, calibration, measurement and reset. While it works, it answers with the previous values."""

    def _reset(self) -> None:
        self._calibrated, self._old, self._new = False, 0, 0

    def write(self, data: bytes) -> None:
        if data == b"\xba":
            self._reset()
            self._take(20)
        elif data == b"\xbe\x08\x00":
            self._calibrated = True
            self._take(10)
        elif data == b"\xac\x33\x00" and not self._busy():
            air = self._measure()
            shares = air["humidity"] / 100, (air["temperature"] + 50) / 200
            humidity, temperature = (min(0xFFFFF, max(0, round(share * (1 << 20)))) for share in shares)
            self._old, self._new = self._new, humidity << 20 | temperature
            self._take(80)

    def read(self, count: int) -> bytes:
        status, values = (0x90, self._old) if self._busy() else (0x10, self._new)
        return (_with_crc((status | 8 * self._calibrated) << 40 | values, 6) + b"\xff" * count)[:count]


# Temperature and pressure are trimmed as in the maker's worked example. The example has no humidity.
_T = (27504, 26435, -1000)
_P = (36477, -10685, 3024, 2855, 140, -7, 15500, -14600, 6000)
_H = (75, 362, 4, 313, 50, 30)
_SAMPLES = (0, 1, 2, 4, 8, 16, 16, 16)


# The chip is simulated by searching for the raw value that the maker's integer compensation turns into the
# truth. Fieldmesh's driver uses the floating-point compensation, so neither merely undoes the other.
def _fine(raw: int) -> int:
    """In 1/5120 of a degree."""
    linear = ((raw >> 3) - 2 * _T[0]) * _T[1] >> 11
    return linear + ((((raw >> 4) - _T[0]) ** 2 >> 12) * _T[2] >> 14)


def _pressure(raw: int, fine: int) -> int:
    """In 1/256 of a pascal."""
    x = fine - 128000
    zero = x * x * _P[5] + (x * _P[4] << 17) + (_P[3] << 35)
    gain = ((1 << 47) + (x * x * _P[2] >> 8) + (x * _P[1] << 12)) * _P[0] >> 33
    linear = ((1048576 - raw << 31) - zero) * 3125 // gain
    return (linear + (_P[8] * (linear >> 13) * (linear >> 13) >> 25) + (_P[7] * linear >> 19) >> 8) + 16 * _P[
        6
    ]


def _humidity(raw: int, fine: int) -> int:
    """In 1/1024 of a percent."""
    x = fine - 76800
    gain = (((x * _H[5] >> 10) * ((x * _H[2] >> 11) + 32768) >> 10) + 2097152) * _H[1] + 8192 >> 14
    linear = ((raw << 14) - (_H[3] << 20) - _H[4] * x + 16384 >> 15) * gain
    return linear - (((linear >> 15) * (linear >> 15) >> 7) * _H[0] >> 4) >> 12


def _search(rising: "Callable[[int], int]", target: float, bits: int) -> int:
    """The largest raw value of so many bits for which `rising` does not exceed the target."""
    raw = 0
    for bit in range(bits - 1, -1, -1):
        if rising(raw | 1 << bit) <= target:
            raw |= 1 << bit
    return raw


class Bme280(_SensorChip):
    """Sleep, forced and normal mode, oversampling, status and reset. The filter is not modelled."""

    def _reset(self) -> None:
        h1, h2, h3, h4, h5, h6 = _H
        registers = bytearray(256)
        struct.pack_into("<Hhh", registers, 0x88, *_T)
        struct.pack_into("<H8h", registers, 0x8E, *_P)
        registers[0xA1] = h1
        registers[0xD0] = 0x60
        struct.pack_into("<hBbBbb", registers, 0xE1, h2, h3, h4 >> 4, (h5 & 15) << 4 | h4 & 15, h5 >> 4, h6)
        registers[0xF7:0xFF] = b"\x80\x00\x00\x80\x00\x00\x80\x00"
        self._registers = registers
        self._pointer = 0
        self._samples = (0, 0, 0)  # of temperature, pressure and humidity

    def write(self, data: bytes) -> None:
        """A register to read from, or pairs of register and value: writes do not advance on their own."""
        self._advance()
        for index in range(0, len(data), 2):
            self._pointer = data[index]
            if index + 1 < len(data):
                self._store(data[index], data[index + 1])

    def read(self, count: int) -> bytes:
        self._advance()
        start, self._pointer = self._pointer, (self._pointer + count) & 255
        return bytes(self._registers[(start + index) & 255] for index in range(count))

    def _store(self, register: int, value: int) -> None:
        if register == 0xE0 and value == 0xB6:
            self._reset()
            self._take(2)
        elif register in (0xF2, 0xF4, 0xF5):
            self._registers[register] = value
        if register == 0xF4:
            # Only now does the humidity setting take effect.
            self._samples = (
                _SAMPLES[value >> 5],
                _SAMPLES[value >> 2 & 7],
                _SAMPLES[self._registers[0xF2] & 7],
            )
            settling_ms = 0.575 * (bool(self._samples[1]) + bool(self._samples[2]))
            self._take(int(1.25 + 2.3 * sum(self._samples) + settling_ms) if value & 3 else 0)

    def _advance(self) -> None:
        mode = self._registers[0xF4] & 3
        if self._busy():
            self._registers[0xF3] = 0x08 if mode else 0x01  # converting, or loading the trimming values
            return
        self._registers[0xF3] = 0
        if mode:
            self._convert()
        if mode != 3:
            self._registers[0xF4] &= 0xFC  # a forced conversion ends in sleep

    def _convert(self) -> None:
        air = self._measure()
        temperature = _search(_fine, 5120 * air["temperature"], 20)
        fine = _fine(temperature)
        pressure = _search(lambda raw: -_pressure(raw, fine), -25600 * air["pressure"], 20)
        humidity = _search(lambda raw: _humidity(raw, fine), 1024 * air["humidity"], 16)
        for register, raw, samples in (
            (0xFA, temperature, self._samples[0]),
            (0xF7, pressure, self._samples[1]),
        ):
            # One sample resolves 16 bits, and each doubling one more. What is skipped reads as after reset.
            step = 16 // samples if samples else 0
            raw = min(raw + step // 2, 0xFFFFF) // step * step if samples else 0x80000
            self._registers[register : register + 3] = struct.pack(">I", raw << 4)[1:]
        self._registers[0xFD:0xFF] = struct.pack(">H", humidity if self._samples[2] else 0x8000)


class Bmp280(Bme280):
    """The same without humidity: another id, and nothing in those registers."""

    def _reset(self) -> None:
        super()._reset()
        self._registers[0xD0], self._registers[0xA1] = 0x58, 0
        self._registers[0xE1:0xE8], self._registers[0xFD:0xFF] = bytes(7), bytes(2)

    def _store(self, register: int, value: int) -> None:
        if register != 0xF2:
            super()._store(register, value)

    def _convert(self) -> None:
        super()._convert()
        self._registers[0xFD:0xFF] = bytes(2)
