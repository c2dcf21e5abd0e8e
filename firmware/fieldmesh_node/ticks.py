"""Arithmetic on counters that wrap at 2^30: microsecond ticks and epoch numbers.

MicroPython on a 32-bit chip keeps integers below 2^30 off the heap, so nothing here passes that,
not even on the way.
"""

MASK = 0x3FFFFFFF
_HALF = 0x20000000


def diff(later: int, earlier: int) -> int:
    """`later - earlier` as a signed number. Right while the two are less than 2^29 apart."""
    gap = (later - earlier) & MASK
    return gap if gap < _HALF else gap - MASK - 1


def add(base: int, step: int) -> int:
    """`base + step`, wrapped. `step` may be negative."""
    if step > 0 and base > MASK - step:
        step = step - MASK - 1
    return (base + step) & MASK
