"""Pins, the ADC and I2C. What is wired to them lives in the supervisor, and so outlasts a reset."""

import errno

import link
import mod_network
import runtime

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_chip = link.settings["chip"]
_SCHEDULER_DEPTH = 8
_latches: "dict[int, int]" = {}
_handlers: "dict[int, tuple[Any, int, Pin]]" = {}  # handler, trigger, argument


def gpio_of(pin: "Any") -> int:
    number = pin._id if isinstance(pin, Pin) else pin
    if not isinstance(number, int) or number not in _chip["gpio"]:
        raise ValueError("invalid pin")
    return number


def _call_handlers() -> int:
    edges = link.edges[:]
    link.edges.clear()
    due = [
        _handlers[gpio] for gpio, level in edges if gpio in _handlers and _triggers(_handlers[gpio][1], level)
    ]
    for handler, _, pin in due[:_SCHEDULER_DEPTH]:
        runtime.call_back(handler, pin)
    return runtime.NEVER


def _triggers(trigger: int, level: int) -> bool:
    return trigger in ((1, 3, Pin.WAKE_HIGH) if level else (2, 3, Pin.WAKE_LOW))


class Pin:
    IN, OUT, OPEN_DRAIN = 1, 3, 7
    PULL_DOWN, PULL_UP = 1, 2
    IRQ_RISING, IRQ_FALLING, WAKE_LOW, WAKE_HIGH = 1, 2, 4, 5
    DRIVE_0, DRIVE_1, DRIVE_2, DRIVE_3 = 0, 1, 2, 3

    def __init__(self, id: "Any", *args: "Any", **keywords: "Any") -> None:
        self._id: int = gpio_of(id)
        if args or keywords:
            self.init(*args, **keywords)

    def init(
        self,
        mode: "Any" = None,
        pull: "Any" = -1,
        *,
        value: object = None,
        drive: int = 2,
        hold: object = None,
    ) -> None:
        if mode in (Pin.OUT, Pin.OPEN_DRAIN) and self._id in _chip["input_only"]:
            raise ValueError("pin can only be input")
        changes: dict[str, Any] = {}
        if mode not in (None, -1):
            changes["mode"] = mode | 0
        if pull != -1:
            changes["pull"] = pull
        if value is not None:
            changes["latch"] = _latches[self._id] = int(bool(value))
        if hold is not None:
            changes["held"] = bool(hold)
        link.notify("setup_pin", self._id, changes)

    def value(self, level: object = None) -> "int | None":
        runtime.glance()
        if level is None:
            return int(link.request("read_pin", self._id))
        self.init(value=level)
        return None

    __call__ = value

    def on(self) -> None:
        self.value(1)

    def off(self) -> None:
        self.value(0)

    def toggle(self) -> None:
        self.value(not _latches.get(self._id))

    def irq(self, handler: "Any" = None, trigger: int = 3, wake: "int | None" = None) -> None:
        if wake is not None and trigger in (Pin.WAKE_LOW, Pin.WAKE_HIGH):
            if not 2 <= wake <= 7:
                raise ValueError("bad wake value")
            if self._id not in _chip["rtc_gpio"] or "ext0" not in _chip["wake"]:
                raise ValueError("invalid pin for wake")
            if link.request("ext0_pins") not in ([], [self._id]):
                raise ValueError("no resources")
            link.request("wake_on", "ext0", [self._id], trigger == Pin.WAKE_HIGH, wake)
            return
        _handlers.pop(self._id, None)
        if handler is not None:
            _handlers[self._id] = handler, trigger, self
            runtime.add_source(_call_handlers)
        link.request("setup_pin", self._id, {"watched": handler is not None})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pin) and other._id == self._id

    def __hash__(self) -> int:
        return self._id

    def __repr__(self) -> str:
        return "Pin(%d)" % self._id


class ADC:
    """An ideal 12-bit converter: linear from zero to the top of each attenuation's range."""

    ATTN_0DB, ATTN_2_5DB, ATTN_6DB, ATTN_11DB = 0, 1, 2, 3
    WIDTH_9BIT, WIDTH_10BIT, WIDTH_11BIT, WIDTH_12BIT = 9, 10, 11, 12
    _FULL_SCALE_UV = (1_100_000, 1_500_000, 2_200_000, 3_100_000)

    def __init__(self, pin: "Any", *, atten: int = 3) -> None:
        self._gpio = gpio_of(pin)
        if self._gpio not in _chip["adc1"] and self._gpio not in _chip["adc2"]:
            raise ValueError("invalid pin")
        self._bits = 12
        self.atten(atten)

    def init(self, *, atten: int = 3) -> None:
        self.atten(atten)

    def atten(self, attenuation: int) -> None:
        if attenuation not in (0, 1, 2, 3):
            raise ValueError("invalid attenuation")
        self._full_scale_uv = self._FULL_SCALE_UV[attenuation]

    def width(self, bits: int) -> None:
        if not 9 <= bits <= 12:
            raise ValueError("invalid bit-width")
        self._bits = bits

    def read(self) -> int:
        runtime.glance()
        if self._gpio in _chip["adc2"] and any(mod_network._state["active"]):
            raise OSError(errno.ETIMEDOUT)
        top = (1 << self._bits) - 1
        microvolts: int = link.request("read_microvolts", self._gpio)
        return max(0, min(top, (microvolts * top + self._full_scale_uv // 2) // self._full_scale_uv))

    def read_u16(self) -> int:
        raw = self.read()
        return raw << (16 - self._bits) | raw >> (2 * self._bits - 16)

    def read_uv(self) -> int:
        return self.read() * self._full_scale_uv // ((1 << self._bits) - 1) // 1000 * 1000

    block = runtime.unmodelled("ADC.block")


class _Bus:
    _LONGEST_READ = 8192  # what one reply from the supervisor holds

    def init(self, scl: "Any", sda: "Any", *, freq: int = 400_000, timeout: int = 50_000) -> None:
        self._pins = (gpio_of(scl), gpio_of(sda))

    def _transfer(self, what: str, address: int, argument: "Any") -> "Any":
        runtime.glance()
        reply = link.request(what, self._pins, address, argument)
        if reply is None:
            raise OSError(errno.ENODEV)
        return reply

    def scan(self) -> "Any":
        return link.request("i2c_scan", self._pins)

    def writeto(self, address: int, data: "Any", stop: bool = True) -> int:
        payload = bytes(memoryview(data))
        self._transfer("i2c_write", address, payload.hex())
        return len(payload)

    def writevto(self, address: int, vector: "Any", stop: bool = True) -> int:
        return self.writeto(address, b"".join(bytes(data) for data in vector))

    def readfrom(self, address: int, count: int, stop: bool = True) -> bytes:
        if count > self._LONGEST_READ:
            runtime.unmodelled("an I2C read of more than %d bytes" % self._LONGEST_READ)()
        return bytes.fromhex(self._transfer("i2c_read", address, count))

    def readfrom_into(self, address: int, buffer: "Any", stop: bool = True) -> None:
        memoryview(buffer)[:] = self.readfrom(address, len(buffer))

    def writeto_mem(self, address: int, register: int, data: "Any", *, addrsize: int = 8) -> None:
        self.writevto(address, (register.to_bytes(addrsize // 8, "big"), data))

    def readfrom_mem(self, address: int, register: int, count: int, *, addrsize: int = 8) -> bytes:
        self.writeto_mem(address, register, b"", addrsize=addrsize)
        return self.readfrom(address, count)

    def readfrom_mem_into(self, address: int, register: int, buffer: "Any", *, addrsize: int = 8) -> None:
        self.writeto_mem(address, register, b"", addrsize=addrsize)
        self.readfrom_into(address, buffer)

    start = stop = readinto = write = runtime.unmodelled("I2C at the level of single bytes")


class I2C(_Bus):
    def __init__(self, id: int = 0, *, scl: "Any" = None, sda: "Any" = None, **timing: int) -> None:
        if not 0 <= id < len(_chip["i2c"]):
            raise ValueError("I2C(%d) doesn't exist" % id)
        default_scl, default_sda = _chip["i2c"][id]
        self.init(default_scl if scl is None else scl, default_sda if sda is None else sda, **timing)


class SoftI2C(_Bus):
    def __init__(self, scl: "Any", sda: "Any", **timing: int) -> None:
        self.init(scl, sda, **timing)
