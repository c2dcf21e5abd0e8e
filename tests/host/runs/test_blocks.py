import sqlite3

import numpy as np
import pytest

from fieldmesh.runs import blocks, schema


def count_whole(database):
    return sum((block.checksums() == stored).sum() for block, stored in blocks.read_blocks(database))


@pytest.mark.parametrize("column", [*schema.RECORD_COLUMNS.split(", "), "checksum"])
def test_checksums_in_bulk_are_zlibs_and_find_a_change_in_any_column(column):
    random, database = np.random.default_rng(0), sqlite3.connect(":memory:")
    database.executescript(schema.TABLES)
    for index in range(3000):
        fields = random.integers(0, [65536, 256, 65536, 65536]).tolist()
        row = (2**32 - 3 + index // 1000, 1 + index % 4, index, *fields, random.bytes(12 * (index % 2)))
        database.execute("INSERT INTO records VALUES (?,?,?,?,?,?,?,?,?)", (*row, schema.checksum(*row)))
    assert count_whole(database) == 3000
    changed = "zeroblob(12)" if column == "data" else f"{column} + 1"
    database.execute(f"UPDATE records SET {column} = {changed} WHERE rowid = 2")
    assert count_whole(database) == 2999
