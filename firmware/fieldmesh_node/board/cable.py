"""A node's end of the serial line: commands in, replies and records out.

Printing blocks at 87 us a byte, so records wait in a queue until the loop has time for them. They
stay there until the host confirms them, and are printed again if a line was damaged or unheard.
"""

import select
import sys
import time

import machine

from fieldmesh_node import message, record

_QUEUE_BYTES = 1280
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

    def wait(self, timeout_ms: int) -> bool:
        """Whether there is input, or some comes in that time."""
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

    def serve(self, table: "tuple[Any, ...]", subject: object) -> None:
        """If a command has come, answers with what the function of that name makes of `subject`."""
        command = self._command()
        if not isinstance(command, list) or len(command) < 2:
            return
        error: "str | None" = "no such command"
        value = None
        for function in table:
            if function.__name__ == command[1]:
                try:
                    error, value = None, function(subject, *command[2:])
                except (TypeError, ValueError, OverflowError) as refusal:
                    error = str(refusal)
        self._output.write(message.to_line(message.REPLY, [command[0], error, value]))

    def put(self, data: bytes) -> None:
        while self._used + 1 + len(data) > _QUEUE_BYTES:
            if not self._printed:
                self.print_next()
            self._remove(1 + self._queue[0])
        self._queue[self._used] = len(data)
        self._queue[self._used + 1 : self._used + 1 + len(data)] = data
        self._used += 1 + len(data)

    def print_next(self) -> bool:
        """Prints one record. False if none was waiting."""
        start = self._printed + 1
        if start > self._used:
            return False
        self._printed = start + self._queue[self._printed]
        self._lines = (self._lines + 1) & 0xFFFF
        if not self._unread:
            began = time.ticks_ms()
            print(record.to_line(self._design, bytes(self._queue[start : self._printed])))
            self._unread = time.ticks_diff(time.ticks_ms(), began) > _STALL_MS
        return True

    def confirm(self, intact: bool) -> int:
        """Forgets what was printed before the last call if that arrived `intact`, or else starts over.

        Returns the number of lines since the last call, for the host to compare with its own count.
        """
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
