"""The receiving half of the UART: a 259-byte ring that drops what it has no room for.

Bytes wait on the wire (a pipe). They enter the ring at line speed while the program does something else, and
at once when it waits for them. So a program that keeps up loses nothing, however busy the computer is.
"""

from time import time_ns

from micropython import RingIO

import link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

RING_BYTES = 259
BYTE_US = 87  # 115200 baud

ring: "Any" = RingIO(RING_BYTES)
_chunk = bytearray(64)
_interrupt = bytearray(1)
_armed = False
_owed_us = 0

interrupted = False  # the interrupt character came, and KeyboardInterrupt has yet to be raised
interrupted_ns = 0
busy = False  # there are bytes on the wire


def interrupt_on(character: int) -> None:
    """Set the byte that interrupts the program; -1 for none."""
    global _armed, interrupted
    _armed = character >= 0
    _interrupt[0] = character & 255
    if not _armed:
        interrupted = False


def take(limit: int = 64) -> int:
    """Move up to `limit` bytes from the wire to the ring."""
    global busy, interrupted, interrupted_ns
    count: int = link.wire.readinto(_chunk, limit) or 0
    busy = count == limit
    start = 0
    while _armed:
        found = _chunk.find(_interrupt, start, count)
        if found < 0:
            break
        interrupted, interrupted_ns = True, time_ns()
        ring.write(_chunk, start, found - start)
        start = found + 1
    ring.write(_chunk, start, count - start)
    return count


def elapse(duration_us: int) -> None:
    """Let the line run for this long with nobody reading."""
    global _owed_us
    _owed_us += duration_us
    while _owed_us >= BYTE_US and not interrupted:
        limit = min(_owed_us // BYTE_US, len(_chunk))
        _owed_us -= limit * BYTE_US
        if take(limit) < limit:
            break
    _owed_us %= BYTE_US
