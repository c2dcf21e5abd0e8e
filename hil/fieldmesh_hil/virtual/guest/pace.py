"""Slows a program to a chip's speed: each call on the hardware first sleeps for the work since the last.

The time inside those calls is left out, as they are C code on a board. So is the time that the process
waited for a processor, where the system tells it.
"""

import gc
from time import sleep_us

import link
import runtime
from runtime import now_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

factor: int = link.settings["slow_by"]
_LONG_US = 150
_COLLECTION_US = 20  # times the factor: about 2 ms on an ESP32 (MicroPython's issue 8428)
_ABSENT = object()

try:
    _statistics: "Any" = open("/proc/self/schedstat", "rb") if factor else None
except OSError:
    _statistics = None
_text = bytearray(64)
_queued_ns = _owed_us = 0
_depth = 1  # of calls on the hardware, with the REPL as the first. At 0 the program is at work.
_since_us = now_us()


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


def _pay() -> None:
    global _owed_us
    began = now_us()
    worked_us = began - _since_us
    if worked_us > _LONG_US:
        worked_us -= _newly_queued_us()
    _owed_us += max(0, worked_us) * (factor - 1)
    if _owed_us > _LONG_US:
        owed_us, _owed_us = _owed_us, 0
        if owed_us > runtime.CHECK_EVERY_US:
            runtime.sleep_until(began + owed_us)
        else:
            sleep_us(owed_us)
        _owed_us = max(-1000, began + owed_us - now_us())


def _enter() -> None:
    global _depth
    _depth += 1
    if _depth == 1:
        _pay()


def _leave() -> None:
    global _depth
    _depth -= 1
    if not _depth:
        _restart()


def run(code: "Any", namespace: "dict[str, Any]") -> None:
    """Executes a program. What the REPL does before and after, such as waiting for a key, is not its work."""
    try:
        _leave()
        exec(code, namespace)
    finally:
        _enter()


def _paced(function: "Any") -> "Any":
    def call(a: object = _ABSENT, b: object = _ABSENT, c: object = _ABSENT, d: object = _ABSENT) -> "Any":
        try:  # with no *arguments, which would allocate
            _enter()
            if b is _ABSENT:
                return function() if a is _ABSENT else function(a)
            if d is _ABSENT:
                return function(a, b) if c is _ABSENT else function(a, b, c)
            return function(a, b, c, d)
        finally:
            _leave()

    return call


def _paced_with_keywords(function: "Any") -> "Any":
    def call(*arguments: object, **keywords: object) -> "Any":
        try:
            _enter()
            return function(*arguments, **keywords)
        finally:
            _leave()

    return call


def apply(owner: object, names: str, keywords: bool = False) -> None:
    """Makes these functions of a module or class the places where the program pays."""
    for name in names.split() if factor else ():
        setattr(owner, name, (_paced_with_keywords if keywords else _paced)(getattr(owner, name)))


def _collect() -> None:
    global _owed_us
    gc.collect()
    _owed_us += _COLLECTION_US * factor


def apply_to_collector(module: "Any") -> None:
    """Charges a board's time for a collection. Here one also searches the stand-ins' far larger memory."""
    if factor:
        module.collect = _collect
        module.threshold = lambda amount=None: -1 if amount is None else None
        apply(module, "collect mem_alloc mem_free")
