"""machine: resets, sleep, the watchdog, timers and the real-time clock."""

import link as _link
import mod_network as _network
import mod_time as _time
import peripherals as _peripherals
import protocol as _protocol
import runtime as _runtime
import signals as _signals

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

Pin, ADC, I2C, SoftI2C = _peripherals.Pin, _peripherals.ADC, _peripherals.I2C, _peripherals.SoftI2C
PWM, Signal = _signals.PWM, _signals.Signal
bitstream, dht_readinto, time_pulse_us = _signals.bitstream, _signals.dht_readinto, _signals.time_pulse_us

PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET, SOFT_RESET = 1, 2, 3, 4, 5
SLEEP, DEEPSLEEP = 2, 4
PIN_WAKE, EXT0_WAKE, EXT1_WAKE, TIMER_WAKE, TOUCHPAD_WAKE, ULP_WAKE = 2, 2, 3, 4, 5, 6

_kept = _link.settings["kept"]
_frequency_hz = 160_000_000
_woken: "Any" = _link.settings["woken"]  # the reason, and the pins
_timers: "dict[int, Timer]" = {}

_UNMODELLED = "ADCBlock Counter DAC Encoder I2S SDCard SPI SoftSPI TouchPad UART"
for _name in _UNMODELLED.split():
    globals()[_name] = _runtime.unmodelled("machine." + _name)


class _Memory:
    __getitem__ = __setitem__ = _runtime.unmodelled("machine.mem8, mem16 and mem32")


mem8 = mem16 = mem32 = _Memory()


def unique_id() -> bytes:
    return bytes.fromhex(_link.settings["mac"])


def reset_cause() -> int:
    return int(_link.settings["reset_cause"])


def wake_reason() -> int:
    return int(_woken[0])


def wake_pins() -> "tuple[int, ...]":
    return tuple(_woken[1])


def disable_irq() -> int:
    state, _runtime.masked = _runtime.masked, 1
    return state


def enable_irq(state: int) -> None:
    _runtime.masked = state | 0


def reset() -> None:
    _link.request("reset")


def soft_reset() -> None:
    raise SystemExit


def bootloader(*arguments: object) -> None:
    _link.request("bootloader")


def _sleep_us(duration_ms: int) -> int:
    return _time._deadline(1000 * duration_ms) - _runtime.now_us() if duration_ms | 0 else 0


def deepsleep(duration_ms: int = 0) -> None:
    _link.request("deep_sleep", _sleep_us(duration_ms))


def lightsleep(duration_ms: int = 0) -> None:
    """The supervisor answers when the sleep ends, so nothing runs meanwhile, not even a callback."""
    global _woken
    _woken, gained_us = _link.request("light_sleep", _sleep_us(duration_ms))
    _time._advance(gained_us)
    _network._state["channel"] = 1  # MicroPython's manual has programs set it again
    _network._publish()


sleep = lightsleep


def idle() -> None:
    _runtime.wait(_runtime.now_us() + 1000)


def freq(frequency_hz: "int | None" = None) -> "int | None":
    """Remembered, but the board runs no faster or slower for it."""
    global _frequency_hz
    if frequency_hz is None:
        return _frequency_hz
    if frequency_hz == 240_000_000 and _link.settings["chip"]["name"] in ("esp32c3", "esp32c6"):
        raise ValueError("frequency must be 20MHz, 40MHz, 80Mhz or 160MHz")
    if frequency_hz | 0 not in (20_000_000, 40_000_000, 80_000_000, 160_000_000, 240_000_000):
        raise ValueError("frequency must be 20MHz, 40MHz, 80Mhz, 160MHz or 240MHz")
    _frequency_hz = frequency_hz
    return None


class WDT:
    """The supervisor keeps the time, so it runs on through Ctrl-C, soft resets and loops that hang."""

    _quiet_us = 0
    _quiet_until_us = 0

    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        if id | 0 != 0:
            raise ValueError("WDT(%d) doesn't exist" % id)
        if timeout | 0 <= 0:
            raise ValueError("WDT timeout too short")
        WDT._quiet_us = timeout * 1000 // _protocol.FEEDS_PER_PERIOD
        WDT._quiet_until_us = 0
        _link.notify("watchdog", timeout)

    def feed(self) -> None:
        now = _runtime.glance()
        if now >= WDT._quiet_until_us:
            WDT._quiet_until_us = now + WDT._quiet_us
            _link.post(_protocol.FEED)


class Timer:
    ONE_SHOT, PERIODIC = 0, 1

    def __init__(self, id: int = -1, **settings: "Any") -> None:
        self._id = id if id >= 0 else -1 - hash(self)
        self._due_us = _runtime.NEVER
        if settings:
            self.init(**settings)

    def init(self, *, mode: int = 1, period: int = -1, freq: float = 0, callback: "Any" = None) -> None:
        if freq <= 0 and period <= 0:
            raise ValueError("Timer period is too short for this timer")
        self._due_us = _time._deadline(int(1_000_000 / freq) if freq > 0 else period * 1000)
        self._period_us = max(1, self._due_us - _runtime.now_us())
        self._periodic = mode == Timer.PERIODIC
        self._callback = callback
        _timers[self._id] = self
        _runtime.add_source(_run_timers)

    def deinit(self) -> None:
        _timers.pop(self._id, None)

    value = _runtime.unmodelled("Timer.value")


def _run_timers() -> int:
    now = _runtime.now_us()
    for timer in list(_timers.values()):
        if timer._due_us <= now:
            timer._due_us += ((now - timer._due_us) // timer._period_us + 1) * timer._period_us
            if not timer._periodic:
                timer.deinit()
            if timer._callback:
                _runtime.call_back(timer._callback, timer)
    return min(timer._due_us for timer in _timers.values()) if _timers else _runtime.NEVER


class RTC:
    _MEMORY_BYTES = 2048

    def __init__(self, id: int = 0) -> None:
        pass

    def datetime(self, moment: "Any" = None) -> "tuple[int, ...] | None":
        if moment is None:
            seconds, microseconds = divmod(_time.time_ns() // 1000, 1_000_000)
            year, month, day, hour, minute, second, weekday, _ = _time.gmtime(seconds)
            return year, month, day, weekday, hour, minute, second, microseconds
        year, month, day, _, hour, minute, second, microseconds = moment
        seconds = _time.mktime((year, month, day, hour, minute, second, 0, 0))
        _time._set_calendar(seconds * 1_000_000 + microseconds)
        return None

    def memory(self, data: "Any" = None) -> "bytes | None":
        if data is None:
            return bytes.fromhex(_kept.get("rtc_memory", ""))
        content = bytes(memoryview(data))
        if len(content) > self._MEMORY_BYTES:
            raise ValueError("buffer too long")
        _kept["rtc_memory"] = content.hex()
        _link.notify("keep", "rtc_memory", _kept["rtc_memory"])
        return None

    def init(self, moment: "Any") -> None:
        year, month, day, hour, minute, second, microseconds, _ = moment
        self.datetime((year, month, day, 0, hour, minute, second, microseconds))
