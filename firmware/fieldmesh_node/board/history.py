"""What a node keeps on flash across reboots: where to resume, and a bounded log of its own records.

    DESIGN     one line: format version, next epoch, number of boots
    log/N      record lines, in segments numbered upward; the oldest is removed to make room

A full or failing flash costs the log, and never stops the node.
"""

import os

from fieldmesh_node import record

_VERSION = 1
_BLOCK_BYTES = 4000  # what a littlefs block holds beside its pointers
_MOST_SEGMENTS = 16
_PENDING_BYTES = 512


class History:
    def __init__(self, folder: str, design: str, first: int, log_kb: int) -> None:
        self.errors = 0
        self.resume, self.boots = first, 0
        self._design = design
        self._mark = folder + "/" + design
        self._log = folder + "/log/"
        self._pending = ""
        limit = 1024 * log_kb
        self._segment_bytes = min(limit // 2, _BLOCK_BYTES * (1 + limit // (_MOST_SEGMENTS * 4096 + 1)))
        self._segments = limit // self._segment_bytes if limit else 0
        try:
            with open(self._mark) as file:
                version, resume, boots = map(int, file.read().split())
            if version == _VERSION:
                self.resume, self.boots = resume, boots
        except (OSError, ValueError):
            pass  # its first boot; a power cut can also leave a new file empty
        self.boots = (self.boots + 1) & 0xFFFF
        self.save(self.resume)
        numbers = [int(name) for name in os.listdir(folder + "/log") if name.isdigit()] or [0]
        self._oldest, self._newest = min(numbers), max(numbers)

    def save(self, resume: int) -> None:
        """So short a file lives in its folder's journal: one small, atomic write, and seldom an erase."""
        self.resume = resume
        try:
            with open(self._mark, "w") as file:
                file.write("%d %d %d\n" % (_VERSION, resume, self.boots))
        except OSError:
            self.errors += 1

    def add(self, data: bytes) -> None:
        """Holds a record for `flush`. Each append erases a block, so an epoch's records go together."""
        if self._segments:
            line = record.to_line(self._design, data) + "\n"
            if len(self._pending) + len(line) > _PENDING_BYTES:
                self.flush()
            self._pending += line

    def flush(self) -> None:
        text, self._pending = self._pending, ""
        if not text:
            return
        if self._size(self._newest) + len(text) > self._segment_bytes:
            self._newest += 1
        while self._newest - self._oldest >= self._segments:
            self._drop_oldest()
        try:
            with open(self._log + str(self._newest), "a") as file:
                file.write(text)
        except OSError:
            self.errors += 1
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
        try:
            with open(self._log + str(segment), "rb") as file:
                file.seek(offset)
                data = file.read(count)
        except OSError:
            data = b""
        if data and max(data) > 126:  # damage, which must not keep the rest from being read
            data = bytes(min(byte, 126) for byte in data)
        return segment, offset, data.decode()
