"""What an app finds of a board in the emulator: pins, PWM and a clock, to which its time is charged."""

import calendar
import math
import time
import tracemalloc
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

from fieldmesh_hil.emulator.families import Family
from fieldmesh_node import ticks

WATCHDOG_US = 10_000_000
_STATEMENT_US = 10  # an estimate for an ESP32 at 160 MHz
_PRINT_US = 1000
# Counting memory is slow, so only these statements of a call are watched. An app that takes too little in
# them to be caught meets the watchdog before it can trouble a computer.
_WATCHED = range(200, 50_000, 200)
_MOST_BYTES = 5_000_000  # that one call may hold here, which is far beyond any board
_YEAR_2000_S = 946_684_800  # where a board's calendar starts
_IN, _OUT, _OPEN_DRAIN, _PULL_UP = 1, 3, 7, 2


class Reset(KeyboardInterrupt):
    """The board resets. Like Ctrl-C, that is no error of the app, and passes through its runner."""


class Hardware:
    """Of one board, from one boot on. `outputs` has the level, or the PWM's duty, of each driven pin."""

    def __init__(self, family: Family | None, slowness: float, seed: tuple[int, ...]) -> None:
        """`seed` starts with the node's index."""
        self.family = family  # None for an unknown chip, on which any pin will do
        self.outputs: dict[int, float] = {}
        self.uptime_us = 0  # when the app was called
        self.spent_us = 0.0  # by the app since then
        self.place = "", 0  # file and line of the latest statement
        self.resetting = False
        self._statement_us = _STATEMENT_US * slowness
        self._statements = self._held_bytes = 0
        self._tracing = False
        self.seed = seed
        self.modules = {
            "machine": stand_in("machine", **_pin_classes(self), **self._machine()),
            "time": stand_in("time", **self._time()),
            "gc": stand_in("gc", collect=lambda: self.spend(2000)),
        }

    def begin_call(self, uptime_us: int) -> None:
        self.uptime_us, self.spent_us, self._statements = uptime_us, 0, 0

    def stop_watching(self) -> None:
        if self._tracing:
            tracemalloc.stop()
            self._tracing = False

    def statement(self, file: str, line: int) -> bool:
        """Comes before each statement of the app. After a reset each raises, so no `except` can go on."""
        if not self.resetting:
            self.place = file, line
        self.spend(self._statement_us)
        self._statements += 1
        if self._statements in _WATCHED:
            self._mind_memory()
        elif self._statements == _WATCHED.stop:
            self.stop_watching()
        return True

    def _mind_memory(self) -> None:
        if not tracemalloc.is_tracing():
            tracemalloc.start()
            self._tracing = True
        held_bytes = tracemalloc.get_traced_memory()[0]
        if self._statements == _WATCHED.start:
            self._held_bytes = held_bytes
        elif held_bytes - self._held_bytes > _MOST_BYTES:
            raise MemoryError("memory allocation failed")

    def print(self, *values: object, **keywords: Any) -> None:
        self.spend(_PRINT_US)
        print(*values, **keywords)

    def spend(self, duration_us: float) -> None:
        self.spent_us += max(0, duration_us)
        if self.resetting or self.spent_us >= WATCHDOG_US:
            self.reset()

    def reset(self, *arguments: object) -> NoReturn:
        self.resetting, self.spent_us = True, min(self.spent_us, WATCHDOG_US)
        raise Reset

    def now_us(self) -> int:
        return self.uptime_us + int(self.spent_us)

    def _machine(self) -> dict[str, Any]:
        return {
            "reset": self.reset,
            "deepsleep": self.reset,
            "lightsleep": lambda duration_ms=math.inf: self.spend(1000 * duration_ms),
            "idle": lambda: self.spend(1000),
            "unique_id": lambda: self.seed[0].to_bytes(6),
        }

    def _time(self) -> dict[str, Any]:
        def sleeper(unit_us: int) -> Callable[[float], None]:
            return lambda duration: self.spend(duration * unit_us)

        def date(seconds: int | None = None) -> tuple[int, ...]:
            parts = time.gmtime(_YEAR_2000_S + (self.now_us() // 10**6 if seconds is None else seconds))
            return parts[:8]

        return {
            "sleep": sleeper(10**6),
            "sleep_ms": sleeper(1000),
            "sleep_us": sleeper(1),
            "ticks_ms": lambda: self.now_us() // 1000 & ticks.MASK,
            "ticks_us": lambda: self.now_us() & ticks.MASK,
            "ticks_cpu": lambda: self.now_us() * 160 & ticks.MASK,
            "ticks_add": ticks.add,
            "ticks_diff": ticks.diff,
            "time": lambda: self.now_us() // 10**6,
            "time_ns": lambda: self.now_us() * 1000,
            "gmtime": date,
            "localtime": date,
            "mktime": lambda parts: calendar.timegm(parts[:6]) - _YEAR_2000_S,
        }


def stand_in(module_name: str, /, **contents: object) -> ModuleType:
    """A module in which anything else can be imported, but not used."""

    def lacking(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)

        def refuse(*arguments: object, **keywords: object) -> NoReturn:
            raise NotImplementedError(f"the emulator has no {module_name}.{name}; try virtual boards")

        return type(name, (), {"__new__": refuse})

    module = ModuleType(module_name)
    vars(module).update(contents, __getattr__=lacking)
    return module


def _pin_classes(board: Hardware) -> dict[str, type]:
    """After MicroPython's ESP32 port. Nothing drives a pin from outside."""
    pads: dict[int, dict[str, Any]] = {}
    waves: dict[int, dict[str, float]] = {}

    def gpio_of(pin: Any, output: bool) -> int:
        gpio = pin.gpio if isinstance(pin, Pin) else pin
        if not isinstance(gpio, int) or (board.family and gpio not in board.family.gpio):
            raise ValueError("invalid pin")
        if output and board.family and gpio in board.family.input_only:
            raise ValueError("pin can only be input")
        return gpio

    class Pin:
        IN, OUT, OPEN_DRAIN = _IN, _OUT, _OPEN_DRAIN
        PULL_DOWN, PULL_UP = 1, _PULL_UP
        IRQ_RISING, IRQ_FALLING = 1, 2
        DRIVE_0, DRIVE_1, DRIVE_2, DRIVE_3 = range(4)

        def __init__(self, id: Any, *arguments: Any, **keywords: Any) -> None:
            self.gpio = gpio_of(id, False)
            self._pad = pads.setdefault(self.gpio, {"mode": _IN, "pull": None, "latch": 0, "held": False})
            self.init(*arguments, **keywords)

        def init(
            self, mode: Any = None, pull: Any = -1, *, value: Any = None, drive: int = 2, hold: Any = None
        ) -> None:
            pad = self._pad
            if pad["held"] and hold is None:
                return
            pad["held"] = bool(hold)
            if mode not in (None, -1):
                waves.pop(gpio_of(self, mode in (_OUT, _OPEN_DRAIN)), None)
                pad["mode"] = mode
            if pull != -1:
                pad["pull"] = pull
            if value is not None:
                pad["latch"] = int(bool(value))
            if self.gpio not in waves:
                board.outputs.pop(self.gpio, None)
                if pad["mode"] == _OUT or (pad["mode"] == _OPEN_DRAIN and not pad["latch"]):
                    board.outputs[self.gpio] = pad["latch"]

        def value(self, level: object = None) -> int | None:
            if level is None:
                return round(board.outputs.get(self.gpio, self._pad["pull"] == _PULL_UP))
            self.init(value=level)
            return None

        __call__ = value

        def on(self) -> None:
            self.value(1)

        def off(self) -> None:
            self.value(0)

        def toggle(self) -> None:
            self.value(not self._pad["latch"])

        def irq(self, *arguments: object, **keywords: object) -> None:
            """No edge ever comes."""

    class Signal:
        def __init__(self, pin: Any, *arguments: Any, invert: bool = False, **keywords: Any) -> None:
            self._pin, self._invert = Pin(pin, *arguments, **keywords), bool(invert)

        def value(self, level: object = None) -> int | None:
            if level is None:
                return int(self._pin.value() != self._invert)
            return self._pin.value(bool(level) != self._invert)

        __call__, on, off = value, Pin.on, Pin.off

    class PWM:
        def __init__(self, pin: Any, *arguments: Any, **keywords: Any) -> None:
            self._gpio = gpio_of(pin, True)
            self.init(*arguments, **keywords)

        def init(self, freq: int | None = None, *, invert: bool = False, **duties: int) -> None:
            waves.setdefault(self._gpio, {"hertz": 5000, "duty": 0.5})["invert"] = invert
            self.freq(freq)
            for name, value in duties.items():
                getattr(self, name)(value)
            self._drive()

        def _wave(self) -> dict[str, float]:
            if self._gpio not in waves:
                raise RuntimeError("PWM is inactive")
            return waves[self._gpio]

        def _drive(self) -> None:
            wave = self._wave()
            board.outputs[self._gpio] = 1 - wave["duty"] if wave["invert"] else wave["duty"]

        def _duty(self, name: str, value: int | None, whole: int, most: int) -> int | None:
            if value is None:
                return min(round(self._wave()["duty"] * whole), most)
            if not 0 <= _whole_number(value) <= most:
                raise ValueError(f"{name} must be from 0 to {most}")
            self._wave()["duty"] = 1.0 if value == most else value / whole
            self._drive()
            return None

        def freq(self, hertz: int | None = None) -> int | None:
            if hertz is None:
                return int(self._wave()["hertz"])
            if not 1 <= _whole_number(hertz) <= 40_000_000:
                raise ValueError("frequency must be from 1Hz to 40MHz")
            self._wave()["hertz"] = hertz
            return None

        def duty(self, value: int | None = None) -> int | None:
            return self._duty("duty", value, 1024, 1023)

        def duty_u16(self, value: int | None = None) -> int | None:
            return self._duty("duty_u16", value, 65536, 65535)

        def duty_ns(self, value: int | None = None) -> int | None:
            period_ns = int(1e9 / self._wave()["hertz"])
            return self._duty("duty_ns", value, period_ns, period_ns)

        def deinit(self) -> None:
            waves.pop(self._gpio, None)
            Pin(self._gpio)

    return {"Pin": Pin, "Signal": Signal, "PWM": PWM}


def _whole_number(value: object) -> int:
    if not isinstance(value, int):
        raise TypeError(f"can't convert {type(value).__name__} to int")
    return value
