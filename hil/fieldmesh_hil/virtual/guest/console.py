"""Standard input and output, print and input, on the board's serial port."""

import io
from time import sleep_us

from micropython import RingIO

import link
import protocol
import runtime
import uart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

POLL = 3  # the ioctl request that asks what a stream is ready for
READABLE = 1
WRITABLE = 4
_FIFO_BYTES = 128

_print = print
_staged: "Any" = RingIO(link.BODY_BYTES)
_byte = bytearray(1)
_line_free_us = 0


def _stage(kind: int, data: "Any", start: int = 0, limit: int = 1 << 29) -> int:
    done = 0
    while True:
        room = link.BODY_BYTES - _staged.any()
        count: int = _staged.write(data, start + done, min(room, limit - done))
        done += count
        if count < room:
            return done
        _flush(kind)


def _flush(kind: int) -> None:
    """Output takes its time on the line, whether or not anybody listens."""
    global _line_free_us
    count = _staged.readinto(link.body)
    if not count:
        return
    link.post(kind, count)
    now = runtime.now_us()
    byte_us = link.settings["byte_us"]
    _line_free_us = max(now, _line_free_us) + count * byte_us
    blocked_us = _line_free_us - now - _FIFO_BYTES * byte_us
    if blocked_us > 1000:
        sleep_us(blocked_us)


def write(data: "Any", kind: int = protocol.BINARY, start: int = 0, limit: int = 1 << 29) -> int:
    count = _stage(kind, data, start, limit)
    _flush(kind)
    return count


def read_byte() -> int:
    while not uart.ring.any():
        if uart.take():
            runtime.glance()
        else:
            runtime.wait(runtime.NEVER)
    uart.ring.readinto(_byte)
    return _byte[0]


class Stream(io.IOBase):
    """sys.stdin.buffer and sys.stdout.buffer."""

    _kind = protocol.BINARY

    def _next(self) -> int:
        return read_byte()

    def _decode(self, data: bytearray) -> "Any":
        return bytes(data)

    def write(self, data: "Any", first: int = -1, second: int = -1) -> int:
        if second >= 0:
            count = write(data, self._kind, first, second)
        elif first >= 0:
            count = write(data, self._kind, 0, first)
        else:
            count = write(data, self._kind)
        runtime.glance()
        return count

    def flush(self) -> None:
        """Nothing is held back between calls."""

    def readinto(self, buffer: "Any", count: int = -1) -> int:
        count = len(buffer) if count < 0 else min(count, len(buffer))
        for index in range(count):
            buffer[index] = self._next()
        return count

    def read(self, count: int = -1) -> "Any":
        data = bytearray()
        while count:
            data.append(self._next())
            count -= 1
        return self._decode(data)

    def readline(self, limit: int = -1) -> "Any":
        data = bytearray()
        while len(data) != limit and not (data and data[-1] == 10):
            data.append(self._next())
        return self._decode(data)

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> "Any":
        return self.readline()

    def ioctl(self, request: int, flags: int) -> int:
        if request != POLL:
            return -22
        if uart.busy and not uart.ring.any():
            uart.take()
        return flags & (READABLE | WRITABLE if uart.ring.any() else WRITABLE)


class TextStream(Stream):
    """sys.stdin and sys.stdout: CR is read as LF, and LF is written as CR LF."""

    _kind = protocol.TEXT
    buffer = Stream()

    def _next(self) -> int:
        byte = read_byte()
        return 10 if byte == 13 else byte

    def _decode(self, data: bytearray) -> "Any":
        return str(data, "utf-8")

    def read(self, count: int = -1) -> "Any":
        data = bytearray()
        while count:
            lead = self._next()
            data.append(lead)
            for _ in range((lead >= 0xC0) + (lead >= 0xE0) + (lead >= 0xF0)):
                data.append(self._next())
            count -= 1
        return self._decode(data)


class _Pieces(io.IOBase):
    """Gathers the pieces of one print into one message."""

    def write(self, data: "Any") -> int:
        return _stage(protocol.TEXT, data)


stdio = TextStream()
_pieces: "Any" = _Pieces()


def board_print(*values: object, sep: str = " ", end: str = "\n", file: "Any" = stdio) -> None:
    if file is not stdio:
        _print(*values, sep=sep, end=end, file=file)
        return
    try:
        _print(*values, sep=sep, end=end, file=_pieces)
    finally:
        _flush(protocol.TEXT)
    runtime.glance()


def edit_line(line: bytearray) -> int:
    """Echo and gather a line. Returns what ended it: CR, Ctrl-C, or another control key on an empty line."""
    while True:
        key = read_byte()
        if key == 13:
            write(b"\r\n")
            return key
        if key == 3 or (1 <= key <= 5 and not line):
            return key
        if key in (8, 127) and line:
            line[-1:] = b""
            write(b"\x08\x1b[K")
        elif key == 27:  # arrow keys and the like: ESC, a bracket, digits and a final character
            read_byte()
            while read_byte() < 64:
                pass
        elif 32 <= key < 127:
            line.append(key)
            write(_byte)


def board_input(prompt: object = "") -> str:
    write(str(prompt), protocol.TEXT)
    line = bytearray()
    while True:
        key = edit_line(line)
        if key == 13:
            return str(line, "utf-8")
        if key == 3:
            raise KeyboardInterrupt
        if key == 4:
            raise EOFError
