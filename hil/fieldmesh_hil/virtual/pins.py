"""The level on each pin, from what the program and the outside drive, and the pins that end a sleep."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fieldmesh_hil.emulator.families import Family

SUPPLY_V = 3.3
LIGHT, DEEP = 2, 4  # machine.SLEEP and machine.DEEPSLEEP
_OUT, _OPEN_DRAIN, _PULL_UP = 3, 7, 2
_WAKE_REASONS = {"ext0": 2, "ext1": 3, "gpio": 7}


@dataclass
class _Pad:
    mode: int = 0
    pull: int | None = None
    latch: int = 0
    held: bool = False
    watched: bool = False
    level: int = 0


@dataclass
class Pins:
    """`changed` is given each new level, and whether the program has asked to hear of it."""

    family: Family
    changed: Callable[[int, int, bool], None]
    volts: dict[int, float] = field(default_factory=dict)
    pulses: dict[int, int | None] = field(default_factory=dict)
    pwm: dict[int, list[float] | None] = field(default_factory=dict)
    _pads: dict[int, _Pad] = field(default_factory=dict)
    _wakers: dict[str, tuple[list[int], bool, int]] = field(default_factory=dict)
    _hold_all: bool = False

    def output(self, gpio: int) -> int | None:
        pad = self._pads.get(gpio, _Pad())
        return pad.latch if pad.mode == _OUT or (pad.mode == _OPEN_DRAIN and not pad.latch) else None

    def outputs(self) -> dict[int, float]:
        """The level of each driven pin, or the duty of its PWM."""
        levels = {gpio: float(level) for gpio in self._pads if (level := self.output(gpio)) is not None}
        return levels | {gpio: wave[1] for gpio, wave in self.pwm.items() if wave}

    def set_voltage(self, gpio: int, volts: float | None) -> None:
        self.volts.pop(gpio, None)
        if volts is not None:
            self.volts[gpio] = volts
        self._settle(gpio)

    def _settle(self, gpio: int) -> None:
        pad, level = self._pads.setdefault(gpio, _Pad()), self.read_pin(gpio)
        if level != pad.level:
            pad.level = level
            self.changed(gpio, level, pad.watched)

    def program_ended(self) -> None:
        self.pwm.clear()
        for pad in self._pads.values():
            pad.watched = False

    def reset(self, deep_sleep: bool = False) -> None:
        """In deep sleep an RTC pin keeps its pull and its hold; another, its hold if that was asked for."""
        pads, self._pads = self._pads, {}
        for gpio, pad in pads.items() if deep_sleep else ():
            if pad.held and (self._hold_all or gpio in self.family.rtc_gpio):
                self._pads[gpio] = pad
            elif gpio in self.family.rtc_gpio:
                self._pads[gpio] = _Pad(pull=pad.pull, level=pad.level)
        for gpio in list(self.volts):
            self._pads.setdefault(gpio, _Pad()).level = self.read_pin(gpio)

    def forget_wakers(self) -> None:
        self._wakers.clear()

    def waking(self, depth: int) -> tuple[int, list[int]] | None:
        """The wake reason and its pins, if the levels are such as end a sleep of that depth."""
        for source, (pins, level, depths) in self._wakers.items():
            active = [gpio for gpio in pins if self.read_pin(gpio) == level]
            if source == "gpio" and depth == DEEP:
                able = () if "ext0" in self.family.wake else self.family.rtc_gpio
                active = [gpio for gpio in active if gpio in able]
            needs_all = source == "ext1" and not level and self.family.name == "esp32"
            if depths & depth and active and (active == pins or not needs_all):
                return _WAKE_REASONS[source], active
        return None

    # The rest answers the board.

    def setup_pin(self, gpio: int, changes: dict[str, Any]) -> None:
        pad = self._pads.setdefault(gpio, _Pad())
        for name, value in changes.items():
            if not (pad.held and "held" not in changes) or name == "watched":
                setattr(pad, name, value)
        if "mode" in changes:
            self.pwm.pop(gpio, None)
        self._settle(gpio)

    def read_pin(self, gpio: int) -> int:
        if (driven := self.output(gpio)) is not None:
            return driven
        if gpio in self.volts:
            return int(self.volts[gpio] > SUPPLY_V / 2)
        return int(self._pads.get(gpio, _Pad()).pull == _PULL_UP)

    def read_microvolts(self, gpio: int) -> int:
        return round(1e6 * self.volts.get(gpio, SUPPLY_V * (self.output(gpio) or 0)))

    def wake_on(self, source: str, pins: list[int], level: bool, depths: int) -> None:
        self._wakers[source] = pins, level, depths

    def handlers(self) -> dict[str, Any]:
        methods = (self.setup_pin, self.read_pin, self.read_microvolts, self.wake_on)
        return {method.__name__: method for method in methods} | {
            "drive_pwm": self.pwm.__setitem__,
            "pulse_us": self.pulses.get,
            "ext0_pins": lambda: self._wakers.get("ext0", [[]])[0],
            "hold_in_deep_sleep": lambda enable: setattr(self, "_hold_all", enable),
        }
