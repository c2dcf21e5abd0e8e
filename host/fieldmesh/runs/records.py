"""A run's records, which may lie in several files: all in blocks, or a few as rows."""

import sqlite3
from collections.abc import Iterator, Sequence

import numpy as np

from fieldmesh.runs.blocks import Block, read_blocks
from fieldmesh.runs.schema import RECORD_COLUMNS, Row


class Table:
    """One file's records. Those that `is_whole` has read stay in memory, as far as `room` bytes allow."""

    def __init__(self, database: sqlite3.Connection, room: int = 0) -> None:
        self.database, self.room = database, room
        self._kept: list[Block] = []

    def is_whole(self) -> bool:
        """Whether every record has its checksum."""
        whole = 0
        # Rows that come through the index take their key from it, so their checksums test the index too.
        for block, stored in read_blocks(self.database):
            whole += int((block.checksums() == stored).sum())
            if self.room > 0:
                self._kept.append(Block(block.table.astype(np.uint32), block.data))
                self.room -= self._kept[-1].table.nbytes + len(block.data)
        return [(whole,)] == self.database.execute("SELECT count(*) FROM records NOT INDEXED").fetchall()

    def blocks(self, kinds: Sequence[int], start: int) -> Iterator[Block]:
        for kept in (kept for kept in self._kept if kept.epoch[-1] >= start):
            chosen = np.any([kept.kind == kind for kind in kinds], axis=0)
            if len(block := kept.where(chosen & (kept.epoch >= start))):
                yield block
            start = int(kept.epoch[-1]) + 1
        yield from (block for block, _ in read_blocks(self.database, start, kinds))


class Records:
    """A record that several of the tables have counts once, as the first has it."""

    def __init__(self, table: Table) -> None:
        self.tables = [table]

    def blocks(self, *kinds: int, start: int = 0) -> Iterator[Block]:
        """The records of those kinds from that epoch on, in order. No epoch is split over two blocks."""
        sources = [table.blocks(kinds, start) for table in self.tables]
        heads = [next(source, None) for source in sources]
        while waiting := {index: head for index, head in enumerate(heads) if head}:
            end, due = min(head.epoch[-1] for head in waiting.values()), []
            for index, head in waiting.items():
                if head.epoch[-1] == end:
                    due.append(head)
                    heads[index] = next(sources[index], None)
                elif head.epoch[0] <= end:
                    due.append(head.where(head.epoch <= end))
                    heads[index] = head.where(head.epoch > end)
            yield due[0] if len(due) == 1 else Block.union(due)

    def rows(self, condition: str, *values: int) -> list[Row]:
        """The few records that meet a condition in SQL, in order, as the files hold them now."""
        query = f"SELECT {RECORD_COLUMNS} FROM records WHERE {condition}"
        found = {row[:4]: row for table in self.tables[::-1] for row in table.database.execute(query, values)}
        return sorted(found.values())
