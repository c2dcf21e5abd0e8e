"""The tables of a run, and the marks by which a file is known to be one."""

import struct
import zlib
from typing import Any

from fieldmesh_node import record

APPLICATION_ID = 0x464D5255  # "FMRU"
VERSION = 1

# Each table starts with a page of its own. Small pages keep the design and the first records near the
# start of the file, where they outlive a lost end.
PAGE_SIZE = 1024

# Blobs are little-endian float32, except a health record's u16.
TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE meta (key TEXT PRIMARY KEY, value);
CREATE TABLE records (
    epoch INTEGER, kind INTEGER, node INTEGER, first INTEGER,
    status INTEGER, plan INTEGER, round INTEGER, data BLOB, checksum INTEGER
);
CREATE UNIQUE INDEX records_once ON records (epoch, kind, node, first);
CREATE TABLE epochs (epoch INTEGER PRIMARY KEY, time TEXT);
CREATE TABLE events (epoch INTEGER, node INTEGER, kind TEXT, text TEXT, time TEXT);
CREATE TABLE inputs (row INTEGER PRIMARY KEY, data BLOB);
CREATE TABLE traces (epoch INTEGER, round INTEGER, data BLOB, PRIMARY KEY (epoch, round));
CREATE TABLE centrals (epoch INTEGER, left_out INTEGER, data BLOB, PRIMARY KEY (epoch, left_out));
"""
RECORD_COLUMNS = "epoch, kind, node, first, status, plan, round, data"
Row = tuple[int, int, int, int, int, int, int, bytes]  # those columns


def row_of(data: bytes, nodes: int) -> Row:
    """A node's record as it is stored. Raises ValueError if it is none of a network of that size."""
    entry = record.Record(data)
    if entry.node >= nodes:
        raise ValueError("a record of an unknown node")
    header = (entry.epoch, entry.kind, entry.node, entry.first, entry.status, entry.plan, entry.round)
    return (*header, data[record.HEADER_SIZE :])


def checksum(*row: Any) -> int | None:
    """Of a record's columns, since SQLite would not notice a changed value. None if they are no record."""
    try:
        return zlib.crc32(row[7], zlib.crc32(struct.pack("<7q", *row[:7])))
    except (struct.error, TypeError):
        return None
