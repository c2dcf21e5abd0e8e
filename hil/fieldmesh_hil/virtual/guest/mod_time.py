"""time: ticks that wrap at 2^30 on a crystal that drifts, and a calendar that starts in 2000."""

import time as _time

import link as _link
import pace as _pace
import runtime as _runtime

_MASK = (1 << 30) - 1
_HALF = 1 << 29
_EPOCH_S = 946_684_800

_kept = _link.settings["kept"]
_start_us: int = _link.settings["clock_start_ms"] * 1000
_ppb: int = _link.settings["clock_ppb"]


def _origin(name: str) -> int:
    """When a counter that outlives some resets stood at zero."""
    if name not in _kept:
        _kept[name] = _runtime.now_us()
        _link.notify("keep", name, _kept[name])
        if name == "calendar_us":
            _link.notify("calendar_set", 0)
    origin: int = _kept[name]
    return origin


_boot_us = _origin("boot_us")
_calendar_us = _origin("calendar_us")


def _uptime_us(now_us: int) -> int:
    elapsed = now_us - _boot_us
    return _start_us + elapsed + elapsed // 1000 * _ppb // 1_000_000


def _deadline(duration_us: int) -> int:
    """The computer's time at which the board's clock will have gone on by this much."""
    return _runtime.now_us() + duration_us - duration_us * _ppb // (1_000_000_000 + _ppb)


def _advance(gained_us: int) -> None:
    """After a light sleep, in which the sleep clock has gained so much."""
    global _boot_us, _calendar_us
    _boot_us -= gained_us
    _calendar_us -= gained_us


def _set_calendar(microseconds: int) -> None:
    global _calendar_us
    _calendar_us = _runtime.now_us() - microseconds
    _link.notify("keep", "calendar_us", _calendar_us)
    _link.notify("calendar_set", microseconds // 1_000_000)


def ticks_us() -> int:
    return _uptime_us(_pace.clock_us()) & _MASK


def ticks_ms() -> int:
    return _uptime_us(_pace.clock_us()) // 1000 & _MASK


def ticks_cpu() -> int:
    return _uptime_us(_pace.clock_us()) * 160 & _MASK


def ticks_diff(later: int, earlier: int) -> int:
    return ((later - earlier + _HALF) & _MASK) - _HALF


def ticks_add(ticks: int, delta: int) -> int:
    if not -_HALF < delta < _HALF:
        raise OverflowError("ticks interval overflow")
    return (ticks + delta) & _MASK


def sleep_us(duration: int) -> None:
    if isinstance(duration, float):
        raise TypeError("can't convert float to int")
    _runtime.sleep_until(_deadline(duration))


def sleep_ms(duration: int) -> None:
    sleep_us(duration * 1000)


def sleep(seconds: float) -> None:
    sleep_us(int(seconds * 1000) * 1000)


def time_ns() -> int:
    return (_pace.clock_us() - _calendar_us) * 1000


def time() -> int:
    return (_pace.clock_us() - _calendar_us) // 1_000_000


def gmtime(seconds: "int | None" = None) -> "tuple[int, ...]":
    return _time.gmtime((time() if seconds is None else seconds) + _EPOCH_S)[:8]


localtime = gmtime


def mktime(moment: "tuple[int, ...]") -> int:
    if not 8 <= len(moment) <= 9:
        raise TypeError("mktime needs a tuple of length 8 or 9")
    return int(_time.mktime(tuple(moment[:6]) + (0, 0, 0))) - _EPOCH_S
