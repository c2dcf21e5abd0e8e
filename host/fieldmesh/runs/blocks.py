"""Records in bulk, as columns. A month holds over a million, which are too many to fetch one by one."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from fieldmesh.arrays import Bools, Ints
from fieldmesh.runs.schema import Row

_KEY_BYTES = 56  # of the seven integers with which a checksum begins
_LONGEST_TABULATED = 512  # bytes of data

# SQLite joins each expression's values into one text. Nine columns travel as three, since each takes time.
_PACKED = """
SELECT
    group_concat((epoch << 28) + (kind << 24) + node),
    group_concat((first << 40) + (status << 32) + checksum),
    group_concat((plan << 47) + (round << 23) + length(data)),
    CAST(group_concat(data, '') AS BLOB)
FROM records WHERE epoch BETWEEN ? AND ? AND kind <= ? AND typeof(data) = 'blob'
"""


@dataclass(frozen=True, eq=False)
class Block:
    """Each array has an entry for each record, except `data`, which holds all their bytes in a row."""

    epoch: Ints
    kind: Ints
    node: Ints
    first: Ints
    status: Ints
    plan: Ints
    round: Ints
    size: Ints
    data: bytes
    checksum: Ints | None = None

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Block":
        rows = list(rows)
        table = np.array([(*row[:7], len(row[7])) for row in rows], np.int64).reshape(-1, 8)
        epoch, kind, node, first, status, plan, round, size = table.T
        return cls(epoch, kind, node, first, status, plan, round, size, b"".join(row[7] for row in rows))

    @classmethod
    def read(cls, database: sqlite3.Connection, first: int, last: int, last_kind: int = 15) -> "Block":
        """The records of those epochs. Raises ValueError if their columns do not match, as after damage."""
        *texts, data = database.execute(_PACKED, (first, last, last_kind)).fetchone()
        a, b, c = np.array([np.fromstring(text or "", np.int64, sep=",") for text in texts])
        who = a >> 28, a >> 24 & 0xF, a & 0xFFFFFF
        how = b >> 40, b >> 32 & 0xFF, c >> 47, c >> 23 & 0xFFFFFF
        block = cls(*who, *how, c & 0x7FFFFF, data or b"", b & 0xFFFFFFFF)
        if block.size.sum() != len(block.data):
            raise ValueError("records of another length than they claim")
        return block

    def by_size(self, chosen: Bools) -> Iterator[tuple[Ints, np.ndarray]]:
        """The places of the chosen records that have one size, and their bytes as rows; for each size."""
        starts, data = np.cumsum(self.size) - self.size, np.frombuffer(self.data, np.uint8)
        for size in np.unique(self.size[chosen]).tolist():
            places = np.flatnonzero(chosen & (self.size == size))
            yield places, np.lib.stride_tricks.sliding_window_view(data, size)[starts[places]]

    def count_whole(self) -> int:
        """How many have the checksum that `schema.checksum` gives."""
        columns = self.epoch, self.kind, self.node, self.first, self.status, self.plan, self.round
        keys = np.column_stack(columns).astype("<i8").view(np.uint8)
        sums = np.zeros(len(keys), np.uint32)
        for places, data in self.by_size(np.ones(len(keys), bool)):
            sums[places] = _crc32(np.hstack([keys[places], data]))
        return int((sums == self.checksum).sum())


def _crc32(rows: np.ndarray) -> np.ndarray:
    """Of each row. A CRC is that of as many zeros, changed by each byte according to its place alone."""
    count, length = rows.shape
    if count < 4 * length or length > _KEY_BYTES + _LONGEST_TABULATED:
        return np.array([zlib.crc32(row) for row in rows], np.uint32)
    sums = np.full(count, zlib.crc32(bytes(length)), np.uint32)
    columns = np.ascontiguousarray(rows.T)
    for place in np.flatnonzero(columns.any(axis=1)).tolist():
        sums ^= _changes(length - place).take(columns[place])
    return sums


@cache
def _changes(from_end: int) -> np.ndarray:
    """How each value of the byte that far from the end changes a CRC."""
    sums = np.array([zlib.crc32(bytes([byte]) + bytes(from_end - 1)) for byte in range(256)], np.uint32)
    return np.asarray(sums ^ sums[0])


def all_blocks(database: sqlite3.Connection, bytes_each: int = 2_000_000) -> Iterator[Block]:
    """Every record, in blocks of about that much memory."""
    start, epochs = 0, 1
    following = "SELECT min(epoch) FROM records WHERE epoch >= ?"
    while (found := database.execute(following, (start,)).fetchone()[0]) is not None:
        if not isinstance(found, int) or not start <= found < 1 << 32:
            raise ValueError("the epochs are out of order")
        block = Block.read(database, found, found + epochs - 1)
        yield block
        start, size = found + epochs, 72 * len(block.size) + len(block.data) + 1
        epochs = max(1, min(2 * epochs, epochs * bytes_each // size, 1000))
