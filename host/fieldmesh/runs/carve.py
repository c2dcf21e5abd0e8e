"""Reads table rows straight from the pages of a SQLite file, for when the tree above them is lost.

SQLite puts a tree's inner pages wherever there is room, often near the end, so truncation can cut off
rows that are still in the file. The layout is that of sqlite.org/fileformat2.html.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

_TABLE_LEAF = 0x0D
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}


def page_size(header: bytes) -> int:
    size = int.from_bytes(header[16:18])
    return 65536 if size == 1 else max(size, 512)


def rows(path: Path) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The row number and values of every row, of whichever table, that lies whole on one page."""
    with path.open("rb") as file:
        size = page_size(file.read(18))
        file.seek(size)
        while page := file.read(size):
            cells = int.from_bytes(page[3:5]) if page[0] == _TABLE_LEAF else 0
            for pointer in range(8, min(8 + 2 * cells, len(page)), 2):
                try:
                    yield _cell(page, int.from_bytes(page[pointer : pointer + 2]))
                except (IndexError, ValueError):
                    continue


def _varint(page: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | page[end] & 0x7F
        if page[end] < 0x80:
            return value, end + 1
    raise ValueError("no row number or length is that large")


def _cell(page: bytes, at: int) -> tuple[int, tuple[Any, ...]]:
    length, at = _varint(page, at)
    number, start = _varint(page, at)
    header_size, at = _varint(page, start)
    body, values = start + header_size, list[Any]()
    while at < start + header_size:
        kind, at = _varint(page, at)
        size = 0 if kind in _CONSTANTS else _INTEGER_BYTES.get(kind, (kind - 12) // 2)
        data, body = page[body : body + size], body + size
        if kind >= 12:
            values.append(data.decode() if kind % 2 else data)
        else:
            values.append(_CONSTANTS.get(kind, int.from_bytes(data, signed=True)))
    if body != start + length or body > len(page):
        raise ValueError("the row is damaged, or goes on in another page")
    return number, tuple(values)
