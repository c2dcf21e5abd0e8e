"""A node's end of the serial line: commands in, replies and records out.

Printing blocks at 87 us a byte, so text goes out in pieces that the UART can hold, and records queue. They
stay there until the host confirms them, and are printed again if a line was damaged or unheard.
"""

import select
import sys
import time

import machine

from fieldmesh_node import message, record

_QUEUE_BYTES = 1280
_FIFO_BYTES = 120  # the UART holds 128, and a write beyond that blocks for whole ticks of 10 ms
_BYTES_PER_MS = 11
_STALL_MS = 150  # native USB blocks for longer than this when nobody reads

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def identity(design: str, name: str) -> "list[Any]":
    """How the reply to `status` begins, whichever program runs."""
    about = sys.implementation
    return [machine.unique_id().hex(), about._machine, "%d.%d.%d" % about.version[:3], design, name]


class Cable:
    def __init__(self, design: str) -> None:
        self.spoken_to = False  # set by each command
        self.deserted = False  # whether the host has vanished, without confirming what it drew here
        self._design = design
        self._input: "Any" = sys.stdin.buffer
        self._output: "Any" = sys.stdout.buffer
        self._poller = select.poll()
        self._poller.register(sys.stdin, select.POLLIN)
        self._byte = bytearray(1)
        self._line = bytearray(message.MAX_COMMAND_BYTES)
        self._length = 0
        self._queue = bytearray(_QUEUE_BYTES)  # length (u8) and bytes of each record
        self._marked = self._printed = self._used = 0  # offsets into it, in rising order
        self._lines = 0  # printed since the mark
        self._unread = False
        self._text = b""  # waits for room in the UART
        self._in_fifo, self._written_at = 0, time.ticks_ms()

    def wait(self, timeout_ms: int) -> bool:
        """Whether there is input, or some comes in that time."""
        if self._text and timeout_ms:
            self._write(_FIFO_BYTES)
            time.sleep_ms(min(timeout_ms, 4))
            timeout_ms = 0
        for _ in self._poller.ipoll(timeout_ms):
            return True
        return False

    def _command(self) -> "Any":
        """The next whole, undamaged command, or None."""
        for _ in range(len(self._line)):
            if not self.wait(0):
                break
            self._input.readinto(self._byte)
            if self._byte[0] in (10, 13) or self._length == len(self._line):
                line, self._length = bytes(memoryview(self._line)[: self._length]), 0
                self._unread = False
                return message.from_line(message.COMMAND, line)
            self._line[self._length] = self._byte[0]
            self._length += 1
        return None

    def serve(self, table: "tuple[Any, ...]", subject: object) -> bool:
        """Answers a command with what the function of that name makes of `subject`. False if none came."""
        command = self._command()
        if not isinstance(command, list) or len(command) < 2:
            return False
        self.spoken_to = True
        error: "str | None" = "no such command"
        value = None
        for function in table:
            if function.__name__ == command[1]:
                try:
                    error, value = None, function(subject, *command[2:])
                except (TypeError, ValueError, OverflowError) as refusal:
                    error = str(refusal)
        self._text += message.to_line(message.REPLY, [command[0], error, value])
        self._write(_FIFO_BYTES)
        return True

    def _write(self, most: int) -> None:
        """Writes what text fits into a buffer of `most` bytes that drains at the line's speed."""
        began = time.ticks_ms()
        drained = _BYTES_PER_MS * min(abs(time.ticks_diff(began, self._written_at)), 1000)
        waiting = max(0, self._in_fifo - drained)
        count = min(len(self._text), most - waiting)
        if count > 0:
            self._output.write(self._text[:count])
            self._unread = time.ticks_diff(time.ticks_ms(), began) > _STALL_MS
            self._text = b"" if self._unread else self._text[count:]
            self._in_fifo, self._written_at = min(waiting + count, _FIFO_BYTES), began

    def is_idle(self) -> bool:
        """Whether all has been printed, and no input waits."""
        return self.is_free() and not self.wait(0)

    def is_free(self) -> bool:
        """Whether all text has gone to the UART, so that `put` need not wait for the line."""
        return not self._text and self._printed == self._used

    def put(self, data: bytes) -> None:
        while self._used + 1 + len(data) > _QUEUE_BYTES:
            if self.deserted and self.is_free():
                # The log has this node's new records, but the queue alone has those of the others.
                self._print(data)
                return
            while not self._printed:
                self._write(_QUEUE_BYTES)
                self.print_next()
            self._remove(1 + self._queue[0])
        self._queue[self._used] = len(data)
        self._queue[self._used + 1 : self._used + 1 + len(data)] = data
        self._used += 1 + len(data)

    def print_next(self) -> bool:
        """Begins to print one record. False if none is waiting, or the line is still busy."""
        if self._text:
            self._write(_FIFO_BYTES)
        start = self._printed + 1
        if self._text or start > self._used:
            return False
        self._printed = start + self._queue[self._printed]
        self._print(bytes(self._queue[start : self._printed]))
        return True

    def _print(self, data: bytes) -> None:
        self._lines = (self._lines + 1) & 0xFFFF
        if not self._unread:
            self._text = (record.to_line(self._design, data) + "\r\n").encode()
            self._write(_FIFO_BYTES)

    def confirm(self, intact: bool) -> int:
        """Forgets what was printed before the last call if that arrived `intact`, or else starts over.

        Returns the number of lines since the last call, for the host to compare with its own count.
        """
        self.deserted = False
        if intact:
            self._remove(self._marked)
        else:
            self._printed = 0
        lines, self._lines, self._marked = self._lines, 0, self._printed
        return lines

    def _remove(self, size: int) -> None:
        if size:
            self._used -= size
            self._queue[: self._used] = memoryview(self._queue)[size : size + self._used]
            self._printed -= size
            self._marked = max(0, self._marked - size)
