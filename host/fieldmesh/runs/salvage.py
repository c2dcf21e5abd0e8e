"""Opens a run's file. From a damaged one, copies every row that can still be read into a sound database."""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.runs import carve, schema
from fieldmesh.runs.records import Table

_HEADER_SIZE = 100
_COLUMNS = {  # the types that a sound row has
    "meta": (str, object),
    "records": (int,) * 7 + (bytes, int),
    "epochs": (int, str),
    "events": (int, object, str, str, str),
    "inputs": (int, bytes),
    "traces": (int, int, bytes),
    "centrals": (int, int, object),
}


def connect(path: Path, check: bool, room: int) -> tuple[Table, str | None]:
    """Its records, with their connection, and what was wrong with the file, if anything.

    `check` reads all of it, and keeps up to `room` bytes of that.
    """
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_SIZE)
    except OSError as error:
        raise FieldmeshError(
            f"{path}: {error.strerror}. Name a run that `emulate` or `collect` wrote with --out."
        ) from error
    if not header.startswith(b"SQLite format 3\0") or int.from_bytes(header[68:72]) != schema.APPLICATION_ID:
        raise FieldmeshError(
            f"{path} is not a Fieldmesh run, or its start is damaged. "
            "Name a run that `emulate` or `collect` wrote."
        )
    version = int.from_bytes(header[60:64])
    if version != schema.VERSION:
        raise FieldmeshError(
            f"{path} has run format {version}, and this release reads {schema.VERSION}. Upgrade Fieldmesh."
        )
    # Not read-only: after a crash, SQLite must be free to roll the last transaction back.
    database = sqlite3.connect(path, timeout=30, check_same_thread=False)
    with contextlib.suppress(sqlite3.Error, ValueError):
        records = Table(database, room)
        if _is_sound(records) if check else database.execute("SELECT * FROM meta").fetchall():
            return records, None
    database.close()
    rescued = _rescue(path)
    count = rescued.execute("SELECT count(*) FROM records").fetchone()[0]
    damage = f"{path} is truncated or damaged. {count} records could be read; others may be missing."
    return Table(rescued, room), damage


def _is_sound(records: Table) -> bool:
    database = records.database
    database.execute("BEGIN")  # one view of a run that is still being written
    try:
        if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",) or not records.is_whole():
            return False
        others = (table for table in _COLUMNS if table != "records")
        return all(
            _is_whole(table, row) for table in others for row in database.execute(f"SELECT * FROM {table}")
        )
    finally:
        database.rollback()


def _is_whole(table: str, row: tuple[Any, ...]) -> bool:
    if table == "records":
        return len(row) == 9 and row[8] is not None and row[8] == schema.checksum(*row)
    return len(row) == len(_COLUMNS[table]) and all(map(isinstance, row, _COLUMNS[table]))


def _rescue(path: Path) -> sqlite3.Connection:
    rescued = sqlite3.connect("", check_same_thread=False)  # a temporary file that SQLite removes
    rescued.executescript(schema.TABLES)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(path, Path(folder) / "copy"))
        with copy.open("r+b") as file:
            # SQLite refuses a file shorter than its header says, so give it blank pages to trip over instead.
            header = file.read(_HEADER_SIZE)
            claimed = carve.page_size(header) * int.from_bytes(header[28:32])
            if copy.stat().st_size < claimed < 1 << 40:
                file.truncate(claimed)
        with contextlib.closing(sqlite3.connect(copy)) as source:
            for table, types in _COLUMNS.items():
                sound = (row for row in _rows(source, table) if _is_whole(table, row))
                rescued.executemany(
                    f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * len(types))})", sound
                )
    for number, row in carve.rows(path):
        if _is_whole("records", row):
            rescued.execute("INSERT OR IGNORE INTO records VALUES (?,?,?,?,?,?,?,?,?)", row)
        elif len(row) == 2 and row[0] is None and isinstance(row[1], str):  # its key is the row number
            rescued.execute("INSERT OR IGNORE INTO epochs VALUES (?, ?)", (number, row[1]))
    return rescued


def _rows(source: sqlite3.Connection, table: str) -> Iterator[tuple[Any, ...]]:
    """Reads by row number, and steps over what cannot be read in growing strides."""
    start, stride = 0, 1
    while stride < 1 << 31:
        try:
            row = source.execute(
                f"SELECT rowid, * FROM {table} WHERE rowid >= ? LIMIT 1", (start,)
            ).fetchone()
        except (sqlite3.Error, UnicodeDecodeError):
            start, stride = start + stride, stride + 1 + stride // 4
            continue
        if row is None:
            return
        yield row[1:]
        start, stride = max(start, row[0]) + 1, 1
