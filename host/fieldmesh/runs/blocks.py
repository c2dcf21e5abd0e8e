"""Records in bulk, as columns. A month holds over a million, which are too many to fetch one by one."""

import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

import numpy as np

from fieldmesh.arrays import Bools, Ints
from fieldmesh.runs.schema import Row

_KEY_BYTES = 56  # of the seven integers with which a checksum begins
_LONGEST_TABULATED = 512  # bytes of data
_FEWEST_TABULATED = 300  # records

# SQLite joins each expression's values into one text. Nine columns travel as four, since each takes time.
_PACKED = """
SELECT
    group_concat((epoch << 28) + (kind << 24) + node),
    group_concat((first << 40) + (status << 32) + checksum),
    group_concat((plan << 47) + (round << 23) + length(data)),
    CAST(group_concat(data, '') AS BLOB)
FROM records WHERE epoch BETWEEN ? AND ? AND typeof(data) = 'blob'
"""


class Block:
    """Each array has an entry for each record, whose bytes are the `size` from `start` on in `data`."""

    def __init__(self, table: Ints, data: bytes) -> None:
        self.table, self.data = table, data
        self.epoch, self.kind, self.node, self.first, self.status, self.plan, self.round = table[:7]
        self.size, self.start = table[7:]

    @classmethod
    def _packed(cls, columns: Sequence[Ints], data: bytes) -> "Block":
        """From all columns but `start`, and the records' bytes in a row."""
        size = columns[-1]
        if size.sum() != len(data):
            raise ValueError("records of another length than they claim")
        return cls(np.array([*columns, np.cumsum(size) - size]), data)

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Block":
        rows = list(rows)
        table = np.array([(*row[:7], len(row[7])) for row in rows], np.int64).reshape(-1, 8)
        return cls._packed(list(table.T), b"".join(row[7] for row in rows))

    @classmethod
    def union(cls, blocks: Sequence["Block"]) -> "Block":
        """In order. Of records with one epoch, kind, node and `first`, that of the earliest block counts."""
        table = np.hstack([block.table for block in blocks])
        offsets = np.cumsum([0, *(len(block.data) for block in blocks[:-1])])
        table[-1] += np.repeat(offsets, [len(block) for block in blocks])
        table = table[:, np.lexsort(table[3::-1])]
        new = np.diff(table[:4], prepend=-1).any(axis=0)
        return cls(table[:, new], b"".join(block.data for block in blocks))

    def __len__(self) -> int:
        return len(self.epoch)

    def where(self, chosen: Bools) -> "Block":
        return Block(self.table.take(np.flatnonzero(chosen), axis=1).astype(np.int64, copy=False), self.data)

    def rows(self) -> Iterator[Row]:
        for epoch, kind, node, first, status, plan, round, size, start in self.table.T.tolist():
            yield epoch, kind, node, first, status, plan, round, self.data[start : start + size]

    def by_size(self, chosen: Bools | bool = True) -> Iterator[tuple[Ints, np.ndarray]]:
        """The places of the chosen records that have one size, and their bytes as rows; for each size."""
        sizes = np.where(chosen, self.size, -1)
        for size in np.flatnonzero(np.bincount(sizes + 1)[1:]).tolist():
            places = np.flatnonzero(sizes == size)
            windows = np.ndarray((len(self.data) - size + 1, size), np.uint8, self.data, strides=(1, 1))
            yield places, windows[self.start[places]]

    def checksums(self) -> np.ndarray:
        """What `schema.checksum` gives for each."""
        sums = np.zeros(len(self), np.uint32)
        for places, data in self.by_size():
            sums[places] = _crc32(self.table[:7].take(places, axis=1), data)
        return sums


def _crc32(keys: Ints, data: np.ndarray) -> np.ndarray:
    """A CRC is that of as many zeros, changed by each byte according to its place alone."""
    (count, size), keys = data.shape, np.ascontiguousarray(keys, "<i8")
    if count < _FEWEST_TABULATED or size > _LONGEST_TABULATED:
        rows = np.hstack([keys.T.copy().view(np.uint8), data])
        return np.array([zlib.crc32(row) for row in rows], np.uint32)
    sums = np.full(count, zlib.crc32(bytes(_KEY_BYTES + size)), np.uint32)
    used = np.flatnonzero(np.bitwise_or.reduce(keys, axis=1).view(np.uint8)).tolist()
    columns = {place: keys[place // 8].view(np.uint8)[place % 8 :: 8] for place in used}
    for place, column in (columns | dict(enumerate(data.T, _KEY_BYTES))).items():
        sums ^= _changes(_KEY_BYTES + size - place).take(column)
    return sums


@cache
def _changes(from_end: int) -> np.ndarray:
    """How each value of the byte that far from the end changes a CRC."""
    sums = np.array([zlib.crc32(bytes([byte]) + bytes(from_end - 1)) for byte in range(256)], np.uint32)
    return np.asarray(sums ^ sums[0])


def read_blocks(
    database: sqlite3.Connection, start: int = 0, kinds: Sequence[int] = (), bytes_each: int = 4_000_000
) -> Iterator[tuple[Block, Ints]]:
    """Whole epochs from `start` on, in blocks of about that much memory, each with its stored checksums.

    Of all kinds, unless some are named. Raises ValueError if they make no sense, as after damage.
    """
    wanted = f" AND +kind IN ({','.join(map(str, kinds))})" if kinds else ""
    following, epochs = f"SELECT epoch FROM records WHERE epoch >= ?{wanted} ORDER BY epoch LIMIT 1", 1
    while found := database.execute(following, (start,)).fetchall():
        [(first,)] = found
        if not isinstance(first, int) or not start <= first < 1 << 32:
            raise ValueError("the epochs are out of order")
        [(*texts, data)] = database.execute(_PACKED + wanted, (first, first + epochs - 1))
        a, b, c = np.array([np.fromstring(text or "", np.int64, sep=",") for text in texts])
        who = a >> 28, a >> 24 & 0xF, a & 0xFFFFFF
        how = b >> 40, b >> 32 & 0xFF, c >> 47, c >> 23 & 0xFFFFFF
        block = Block._packed([*who, *how, c & 0x7FFFFF], data or b"")
        if (np.diff(block.epoch, prepend=first, append=first + epochs - 1) < 0).any():
            raise ValueError("the epochs are out of order")
        if len(block):
            yield block, b & 0xFFFFFFFF
        start, size = first + epochs, block.table.nbytes + len(block.data) + 1
        epochs = max(1, min(4 * epochs, epochs * bytes_each // size, 1000))


def mapped(function: Callable[[int], int], column: Ints) -> Ints:
    """The function of each entry, for a column that seldom changes from one record to the next."""
    changes = np.flatnonzero(np.diff(column, prepend=-1))
    values = np.array([function(each) for each in column[changes].tolist()], np.int64)
    return np.repeat(values, np.diff(changes, append=len(column)))
