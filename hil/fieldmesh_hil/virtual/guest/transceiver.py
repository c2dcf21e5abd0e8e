"""Frames on their way out and in: airtime, the receive ring and the counters. Nothing is allocated per frame.

Frames wait in the air pipe until the program asks about them. The ring empties only when the program reads,
so filling it then drops just the frames that would have been dropped on arrival.
"""

import struct

from micropython import RingIO

import link
import mod_time
import protocol
import runtime

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_PAYLOAD: int = link.settings["frame_bytes"]
LONG_FRAMES = MAX_PAYLOAD > 250
# A frame in the ring is MAGIC, its length, ticks_ms (4 bytes) and dBm; then its source, and its payload.
# MicroPython 1.28 receives long frames too, yet has only one byte for their length.
MAGIC = 0x99
RING_HEADER_BYTES = 8 if LONG_FRAMES else 7
_RING_HEADER = "<BHIb" if LONG_FRAMES else "<BBIb"
_BACKLOG_US = 5000
_ACKNOWLEDGEMENT_US = 300

ring: "Any" = None
_ring_bytes = 0
received = 0
dropped = 0
broadcasts = 0
unicasts = 0
free_us = 0  # when the transmitter will have sent all that it holds

_arriving = bytearray(protocol.AIR_HEADER_BYTES)
_header = bytearray(RING_HEADER_BYTES)
_payload = bytearray(protocol.LONGEST_FRAME)
_source = memoryview(_arriving)[3:9]
_outgoing = link.body[protocol.FRAME_HEADER_BYTES :]
_copier: "Any" = RingIO(MAX_PAYLOAD + 1)  # copies out of any kind of buffer, a str too
_fillers = {size: memoryview(_payload)[:size] for size in (250, MAX_PAYLOAD)}
_filling = False
_window_ms, _interval_ms = 65535, 100  # the receiver is on for the first part of each interval


def open_ring(size: int) -> None:
    global ring, _ring_bytes
    _ring_bytes = max(size - 1, 1)
    ring = RingIO(_ring_bytes)


def save_power(setting: "Any") -> None:
    global _window_ms, _interval_ms
    if not isinstance(setting, tuple) or not 1 <= len(setting) <= 2:
        raise TypeError("pm should be set to tuple of length 2")
    _window_ms, _interval_ms = setting[0] | 0, (setting + (_interval_ms,))[1] or 100


def close_ring() -> None:
    global ring
    ring = None
    runtime.frame_due_us = runtime.NEVER
    while link.air.readinto(_payload):
        pass


def fill() -> None:
    """Move the frames that have arrived by now into the ring."""
    global _filling
    if not _filling:
        _filling = True
        _fill(_arriving)
        _filling = False


def _fill(header: bytearray) -> None:
    global received, dropped
    while True:
        due_us = runtime.frame_due_us
        if due_us == runtime.NEVER:
            if not link.air.readinto(header):
                return
            # The last field of protocol.AIR_HEADER, byte by byte because unpacking would allocate.
            due_us = header[9] | header[10] << 8 | header[11] << 16 | header[12] << 24
            due_us |= header[13] << 32 | header[14] << 40 | header[15] << 48
        if due_us > runtime.now_us():
            runtime.frame_due_us = due_us
            return
        runtime.frame_due_us = runtime.NEVER
        length = header[0] | header[1] << 8
        link.air.readinto(_payload, length)
        if due_us // 1000 % _interval_ms >= _window_ms:
            continue
        if RING_HEADER_BYTES + 6 + length >= _ring_bytes - ring.any():
            dropped += 1
            continue
        stamp = mod_time._uptime_us(due_us) // 1000 & 0xFFFFFFFF  # which does not wrap with ticks_ms
        noted = length if LONG_FRAMES else length & 255
        struct.pack_into(_RING_HEADER, _header, 0, MAGIC, noted, stamp, header[2] - 256)
        ring.write(_header)
        ring.write(_source)
        ring.write(_payload, length)
        received += 1


def measure(message: "Any") -> int:
    """The length of a message in bytes, or MAX_PAYLOAD + 1 if it is longer than that."""
    length: int = _copier.write(message) or 0
    _copier.readinto(_outgoing)
    return length


def empty_ring() -> None:
    while ring.readinto(_payload):
        pass


def restore_length(buffer: bytearray, capacity: int) -> None:
    """Grow a shortened buffer back to its capacity, keeping what it holds."""
    _copier.write(buffer)
    if capacity not in _fillers:
        _fillers[capacity] = memoryview(_payload)[:capacity]
    buffer[:] = _fillers[capacity]
    _copier.readinto(buffer)


def transmit(mac: bytes, message: "Any", interface: int, kbit_per_s: int) -> None:
    global free_us, broadcasts, unicasts
    if free_us - runtime.now_us() > _BACKLOG_US:
        runtime.sleep_until(free_us - _BACKLOG_US)
    length = measure(message)
    free_us = max(free_us, runtime.now_us()) + 192 + 8000 * (43 + length) // kbit_per_s
    struct.pack_into(protocol.FRAME_HEADER, link.body, 0, free_us, mac, interface, kbit_per_s < 1000)
    link.post(protocol.FRAME, protocol.FRAME_HEADER_BYTES + length)
    if mac[0] & 1:
        broadcasts += 1
    else:
        unicasts += 1
        free_us += _ACKNOWLEDGEMENT_US


def unanswered() -> int:
    return unicasts - link.unicast_results[0] - link.unicast_results[1]


def finish() -> None:
    """Wait until every frame has left and the fate of each is known."""
    if free_us > runtime.now_us():
        runtime.sleep_until(free_us)
    while unanswered():
        runtime.wait(runtime.NEVER)
