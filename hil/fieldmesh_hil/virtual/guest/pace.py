"""Slows a program to a chip's speed: each call on the hardware first sleeps for the work since the last.

The time inside those calls is left out, as they are C code on a board. So is the time that the process
waited for a processor, where the system tells it. A computer's speed changes with its load, so work is
measured against a yardstick, a short loop that is timed again after each sleep.
"""

import gc
from time import sleep_us

import link
import runtime
from runtime import now_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_percent: int = link.settings["pace_percent"]  # of an ESP32's time for the same work; 0 for full speed
_YARDSTICK_US = 630  # on an ESP32, by its ratio to the yardstick of benchmarks/work.py
_CALL_US = 40  # on an ESP32, of this module's own way into and out of a call
_COLLECTION_US = 2000  # on an ESP32 (MicroPython's issue 8428)
_LONG_US = 150
_ABSENT = object()

try:
    _statistics: "Any" = open("/proc/self/schedstat", "rb") if _percent else None
except OSError:
    _statistics = None
_text = bytearray(64)
_queued_ns = _owed_us = 0
_depth = 1  # of calls on the hardware, with the REPL as the first. At 0 the program is at work.
_since_us = _clock_us = now_us()
_yardstick_ns = 5000  # on this computer, of late


def _yardstick() -> None:
    values, size, total = _text, abs, 0  # the time to look a global up depends on its module
    for index in range(60):
        total += size(values[index & 7] * index - total) // 3


def _time_yardstick() -> None:
    global _yardstick_ns
    _yardstick()  # the caches are cold after a sleep
    began = now_us()
    _yardstick()
    taken_ns = min(1000 * (now_us() - began), 2 * _yardstick_ns + 1000)  # any longer, and it was interrupted
    _yardstick_ns += (taken_ns - _yardstick_ns) // 8


def _newly_queued_us() -> int:
    """From the second of the system's three numbers, read without allocating."""
    global _queued_ns
    if _statistics is None:
        return 0
    _statistics.seek(0)
    field = total = 0
    for index in range(_statistics.readinto(_text)):
        if _text[index] == 32:
            field += 1
        elif field == 1:
            total = 10 * total + _text[index] - 48
    before, _queued_ns = _queued_ns, total
    return (total - before) // 1000


def _restart() -> None:
    global _since_us
    if now_us() - _since_us > _LONG_US:
        _newly_queued_us()
    _since_us = now_us()


def _pay(least_us: int) -> None:
    """Sleeps off what is owed, if that is more than `least_us`."""
    global _owed_us
    began = now_us()
    worked_us = began - _since_us
    if worked_us > _LONG_US:
        worked_us = max(0, worked_us - _newly_queued_us())
    esp32_us = max(0, 1000 * worked_us * _YARDSTICK_US // max(1, _yardstick_ns) - _CALL_US)
    _owed_us += esp32_us * _percent // 100 - worked_us
    if _owed_us > least_us:
        owed_us, _owed_us = _owed_us, 0
        if owed_us > runtime.CHECK_EVERY_US:
            runtime.sleep_until(began + owed_us)
        else:
            sleep_us(owed_us)
        _time_yardstick()
        _owed_us += began + owed_us - now_us()
    _owed_us = max(-1000, _owed_us)


def clock_us() -> int:
    """The time as the program sees it, which already counts the work that is yet to be slept off."""
    global _clock_us
    now = runtime.glance()
    if not _percent:
        return now
    _clock_us = max(_clock_us, now + max(0, _owed_us))  # a callback may ask in the middle of that sleep
    return _clock_us


def charge(duration_us: int) -> None:
    """Adds a wait for the hardware that is too short to sleep for by itself."""
    global _owed_us
    if _percent:
        _owed_us += duration_us


def _enter(least_us: int = _LONG_US) -> None:
    global _depth
    _depth += 1
    if _depth == 1:
        _pay(least_us)


def _leave() -> None:
    global _depth
    _depth -= 1
    if not _depth:
        _restart()


def run(code: "Any", namespace: "dict[str, Any]") -> None:
    """Executes a program. What the REPL does before and after, such as waiting for a key, is not its work."""
    if not _percent:
        exec(code, namespace)
        return
    try:
        _leave()
        exec(code, namespace)
    finally:
        _enter()


def _paced(function: "Any", least_us: int) -> "Any":
    def call(a: object = _ABSENT, b: object = _ABSENT, c: object = _ABSENT, d: object = _ABSENT) -> "Any":
        try:  # with no *arguments, which would allocate
            _enter(least_us)
            if b is _ABSENT:
                return function() if a is _ABSENT else function(a)
            if d is _ABSENT:
                return function(a, b) if c is _ABSENT else function(a, b, c)
            return function(a, b, c, d)
        finally:
            _leave()

    return call


def _paced_with_keywords(function: "Any", least_us: int) -> "Any":
    def call(*arguments: object, **keywords: object) -> "Any":
        try:
            _enter(least_us)
            return function(*arguments, **keywords)
        finally:
            _leave()

    return call


def apply(owner: object, names: str, keywords: bool = False, least_us: int = _LONG_US) -> None:
    """Makes these functions of a module or class the places where the program pays."""
    for name in names.split() if _percent else ():
        setattr(owner, name, (_paced_with_keywords if keywords else _paced)(getattr(owner, name), least_us))


def _collect() -> None:
    gc.collect()
    charge(_COLLECTION_US * _percent // 100)


def apply_to_collector(module: "Any") -> None:
    """Charges a board's time for a collection. Here one also searches the stand-ins' far larger memory."""
    if _percent:
        module.collect = _collect
        module.threshold = lambda amount=None: -1 if amount is None else None
        apply(module, "collect mem_alloc mem_free")


for _ in range(32 if _percent else 0):
    _time_yardstick()
