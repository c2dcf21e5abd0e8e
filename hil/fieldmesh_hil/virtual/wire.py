"""Bytes on their way into a board's UART. The pipe outlasts the process, and so a soft reset."""

import contextlib
import os
import sys


class Wire:
    def __init__(self) -> None:
        self.board_end, self._host_end = os.pipe()
        os.set_blocking(self.board_end, False)
        os.set_blocking(self._host_end, False)
        self.written = 0

    def write(self, data: bytes) -> int:
        try:
            count = os.write(self._host_end, data)
        except BlockingIOError:
            return 0
        self.written += count
        return count

    def taken(self) -> int:
        """How many of the bytes written so far the board has read."""
        import fcntl  # not on Windows
        import termios

        unread = fcntl.ioctl(self.board_end, termios.FIONREAD, bytes(4))
        return self.written - int.from_bytes(unread, sys.byteorder)

    def discard(self, up_to: int) -> None:
        """Drop what the board has not read of the first `up_to` bytes."""
        with contextlib.suppress(BlockingIOError):
            while (count := up_to - self.taken()) > 0:
                os.read(self.board_end, count)

    def close(self) -> None:
        os.close(self.board_end)
        os.close(self._host_end)
