"""What travels on a single pin: PWM, pulses, bit streams, and the 1-Wire and DHT protocols."""

import errno

import link
import mod_time
import runtime
from peripherals import Pin, gpio_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_chip = link.settings["chip"]
_PWM_CHANNELS = {"esp32": 16, "esp32s2": 8, "esp32s3": 8}.get(_chip["name"], 6)
_SLOT_US = 70  # of one bit on a 1-Wire bus
_outputs: "dict[int, list[int]]" = {}  # by pin: hertz, and the duty in 65536ths


class PWM:
    def __init__(self, pin: "Any", *arguments: "Any", **settings: "Any") -> None:
        self._gpio = gpio_of(pin)
        if self._gpio in _chip["input_only"]:
            raise OSError(-258, "ESP_ERR_INVALID_ARG")
        self.init(*arguments, **settings)

    def init(
        self,
        freq: "Any" = None,
        duty: "Any" = None,
        duty_u16: "Any" = None,
        duty_ns: "Any" = None,
        invert: bool = False,
    ) -> None:
        if self._gpio not in _outputs and len(_outputs) >= _PWM_CHANNELS:
            raise RuntimeError("out of PWM channels:%d" % _PWM_CHANNELS)
        self._invert = invert
        _outputs.setdefault(self._gpio, [5000, 32768])
        self.freq(self.freq() if freq is None else freq)
        for method, value in ((self.duty, duty), (self.duty_u16, duty_u16), (self.duty_ns, duty_ns)):
            if value is not None:
                method(value)

    def _state(self) -> "list[int]":
        runtime.glance()
        if self._gpio not in _outputs:
            raise RuntimeError("PWM is inactive")
        return _outputs[self._gpio]

    def _publish(self) -> None:
        hertz, duty = self._state()
        link.notify("drive_pwm", self._gpio, [hertz, (65536 - duty if self._invert else duty) / 65536])

    def _duty(self, name: str, value: "int | None", whole: int, most: int) -> "Any":
        state = self._state()
        if value is None:
            return min((state[1] * whole + 32768) // 65536, most)
        if not 0 <= value | 0 <= most:
            raise ValueError("%s must be from 0 to %d" % (name, most))
        state[1] = 65536 if value == most else value * 65536 // whole
        self._publish()
        return None

    def freq(self, hertz: "int | None" = None) -> "Any":
        if hertz is None:
            return self._state()[0]
        if not 1 <= hertz | 0 <= 40_000_000:
            raise ValueError("frequency must be from 1Hz to 40MHz")
        self._state()[0] = hertz
        self._publish()
        return None

    def duty(self, value: "int | None" = None) -> "Any":
        return self._duty("duty", value, 1024, 1023)

    def duty_u16(self, value: "int | None" = None) -> "Any":
        return self._duty("duty_u16", value, 65536, 65535)

    def duty_ns(self, value: "int | None" = None) -> "Any":
        period_ns = 1_000_000_000 // self.freq()
        return self._duty("duty_ns", value, period_ns, period_ns)

    def deinit(self) -> None:
        _outputs.pop(self._gpio, None)
        link.notify("drive_pwm", self._gpio, None)


class Signal:
    def __init__(self, pin: "Any", *arguments: "Any", invert: bool = False, **settings: "Any") -> None:
        self._pin, self._invert = Pin(pin, *arguments, **settings), bool(invert)

    def value(self, level: object = None) -> "int | None":
        if level is None:
            return int(self._pin.value() != self._invert)
        return self._pin.value(bool(level) != self._invert)

    __call__ = value

    def on(self) -> None:
        self.value(1)

    def off(self) -> None:
        self.value(0)


def time_pulse_us(pin: "Any", level: int, timeout_us: int = 1_000_000) -> int:
    width_us: int | None = link.request("pulse_us", gpio_of(pin))
    mod_time.sleep_us(timeout_us if width_us is None else min(width_us, timeout_us))
    if width_us is None:
        return -1 if Pin(pin).value() == bool(level) else -2
    return width_us if width_us <= timeout_us else -1


def bitstream(pin: "Any", encoding: int, timing: "Any", data: "Any") -> None:
    if encoding != 0:
        raise ValueError("invalid encoding")
    if len(timing) != 4:
        raise ValueError("requested length 4 but object has length %d" % len(timing))
    link.notify("bitstream", gpio_of(pin), bytes(data).hex())
    mod_time.sleep_us(8 * len(data) * (timing[0] + timing[1]) // 1000)


def dht_readinto(pin: "Any", buffer: "Any") -> None:
    gpio = gpio_of(pin)
    if len(buffer) < 5:
        raise ValueError("buffer too small")
    mod_time.sleep_ms(250 + 18)  # the line rests high, and is then pulled low
    reply = link.request("dht_read", gpio)
    if reply is None:
        raise OSError(errno.ETIMEDOUT)
    mod_time.sleep_ms(4)
    memoryview(buffer)[:5] = bytes(reply)


def _slots(pin: "Any", bits: int, count: int) -> int:
    """Writing ones is reading: the devices pull the line low for their zeros."""
    mod_time.sleep_us(count * _SLOT_US)
    return int(link.request("onewire_slots", gpio_of(pin), bits, count))


def _reset(pin: "Any") -> bool:
    mod_time.sleep_us(960)
    return bool(link.request("onewire_reset", gpio_of(pin)))


def _crc8(data: "Any") -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x8C * (crc & 1)
    return crc


ONEWIRE = {
    "reset": _reset,
    "readbit": lambda pin: _slots(pin, 1, 1),
    "readbyte": lambda pin: _slots(pin, 255, 8),
    "writebit": lambda pin, value: (_slots(pin, int(bool(value)), 1), None)[1],
    "writebyte": lambda pin, value: (_slots(pin, value & 255, 8), None)[1],
    "crc8": _crc8,
}
