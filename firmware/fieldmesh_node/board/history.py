"""What a node keeps on flash across reboots: where to resume, and a bounded log of its own records.

    DESIGN     one line: format version, next epoch, number of boots
    log/N      record lines, in segments numbered upward; the oldest is removed to make room

A full or failing flash costs the log, and never stops the node. For a while after a boot everything is
written at once; from then on at the pace that `wear` allows.
"""

import os
from struct import unpack_from

from fieldmesh_node import record, ticks
from fieldmesh_node.board import wear

_VERSION = 1
_EAGER_EPOCHS = 300  # so that a trial on the bench logs everything

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class History:
    """`epoch_ms` is how long an epoch lasts at least."""

    def __init__(self, folder: str, design: str, first: int, log_kb: int, epoch_ms: int = 60_000) -> None:
        self.errors = 0
        self.resume, self.boots = first, 0
        self._design = design
        self._mark = folder + "/" + design
        self._log = folder + "/log/"
        self._pending = ""
        self._file: "Any" = None  # the newest segment. What it is given counts once it is closed.
        self._epoch_ms, self._log_kb = max(1, epoch_ms), log_kb
        self._segment_bytes = wear.segment_bytes(log_kb)
        self._segments = 1024 * log_kb // self._segment_bytes if log_kb else 0
        self._eager = _EAGER_EPOCHS
        self._mark_every = self._keep_every = self._commit_every = 1
        self._uncommitted = 0  # epochs begun since the log was last closed
        self._bytes = self._most_bytes = 0  # of this epoch's lines, and of any epoch's
        try:
            with open(self._mark) as file:
                version, resume, boots = map(int, file.read().split())
            if version == _VERSION:
                self.resume, self.boots = resume, boots
        except (OSError, ValueError):
            pass  # its first boot; a power cut can also leave a new file empty
        self._boot()
        # The mark may be ahead of the network, which must not be pulled forward: listen for that much longer.
        ahead = wear.pace(self._epoch_ms, 0, 0)[0] - 1 if self.boots > 1 else 0
        self.lead_us = 1000 * self._epoch_ms * ahead
        numbers = [int(name) for name in os.listdir(folder + "/log") if name.isdigit()] or [0]
        self._oldest, self._newest = min(numbers), max(numbers)
        self._used = self._size(self._newest)

    def _boot(self) -> None:
        self.boots = (self.boots + 1) & 0xFFFF
        self._write_mark(self.resume)

    def save(self, resume: int) -> None:
        """Notes that the epoch before `resume` has begun. Short epochs are marked several in advance."""
        self.resume = resume
        self._uncommitted += 1
        if self._eager:
            self._eager -= 1
        if self._bytes > self._most_bytes or self._eager == 1:
            self._most_bytes = max(self._bytes, self._most_bytes)
            self._pace = wear.pace(self._epoch_ms, self._most_bytes, self._log_kb)
        self._bytes = 0
        if not self._eager:
            self._mark_every, self._keep_every, self._commit_every, _ = self._pace
        if self._eager or ticks.diff(resume, self._marked) > 0:
            self._write_mark(ticks.add(resume, self._mark_every - 1))

    def close(self) -> None:
        """For a stop that is foreseen: nothing of the log is lost, and no epoch is skipped."""
        self.flush()
        self._commit()
        if self._marked != self.resume:
            self._write_mark(self.resume)

    def _write_mark(self, resume: int) -> None:
        """So short a file lives in its folder's journal: one small, atomic write, and seldom an erase."""
        self._marked = resume
        try:
            with open(self._mark, "w") as file:
                file.write("%d %d %d\n" % (_VERSION, resume, self.boots))
        except OSError:
            self.errors += 1

    def add(self, data: bytes) -> None:
        """Holds a record for `flush`, so that the flash stalls the node once an epoch."""
        self._bytes += wear.line_bytes(len(data))
        if self._segments and not unpack_from("<I", data, 4)[0] % self._keep_every:
            line = record.to_line(self._design, data) + "\n"
            if len(self._pending) + len(line) > wear.PENDING_BYTES:
                self._append()
            self._pending += line

    def flush(self) -> None:
        self._append()
        if self._eager or self._uncommitted >= self._commit_every:
            self._commit()

    def _append(self) -> None:
        text, self._pending = self._pending, ""
        if not text:
            return
        if self._used + len(text) > self._segment_bytes:
            self._commit()
            self._newest, self._used = self._newest + 1, 0
        while self._newest - self._oldest >= self._segments:
            self._drop_oldest()
        try:
            if self._file is None:
                self._file = open(self._log + str(self._newest), "a")  # noqa: SIM115
            self._file.write(text)
            self._used += len(text)
        except OSError:
            self._commit(failed=True)

    def _commit(self, failed: bool = False) -> None:
        file, self._file, self._uncommitted = self._file, None, 0
        try:
            if file is not None:
                file.close()
        except OSError:
            failed = True
        if failed:
            self.errors += 1
            self._used = self._size(self._newest)
            if self._oldest < self._newest:
                self._drop_oldest()

    def _size(self, segment: int) -> int:
        try:
            return os.stat(self._log + str(segment))[6]
        except OSError:
            return 0

    def _drop_oldest(self) -> None:
        try:
            os.remove(self._log + str(self._oldest))
        except OSError:
            pass
        self._oldest += 1

    def read(self, segment: int, offset: int, count: int) -> "tuple[int, int, str]":
        """Up to `count` bytes from that place or the next that exists, with where they start."""
        if not self._oldest <= segment <= self._newest:
            segment, offset = self._oldest, 0
        while segment < self._newest and offset >= self._size(segment):
            segment, offset = segment + 1, 0
        if segment == self._newest:
            self._commit()
        try:
            with open(self._log + str(segment), "rb") as file:
                file.seek(offset)
                data = file.read(count)
        except OSError:
            data = b""
        if data and max(data) > 126:  # damage, which must not keep the rest from being read
            data = bytes(min(byte, 126) for byte in data)
        return segment, offset, data.decode()
