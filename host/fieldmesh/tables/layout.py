"""Finds the header among the first rows of a table, and where the data begin."""

import re
from collections import Counter
from dataclasses import dataclass, field
from statistics import median_low

from fieldmesh.tables import headers
from fieldmesh.tables.numbers import MISSING_WORDS

_COLUMNS_SEEN = 60  # enough to tell a header from data, however wide the table
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?\s?(?:%|°[CF]?|m)?")  # noqa: RUF001
_TIME = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?![\d.])|\d{1,2}:\d\d(?!:\w\w:)"
    r"|\d{1,2}\.?[- ][a-z]{3,9}\.?[- ]\d\d|[a-z]{3,9}\.? +\d{1,2},? \d\d)",
    re.IGNORECASE,
)


def cell_kind(cell: str) -> str:
    """One of "time", "number" and "text", or "" for a missing value."""
    cell = cell.strip()
    if cell.lower() in MISSING_WORDS:
        return ""
    return "time" if _TIME.match(cell) else "number" if _NUMBER.fullmatch(cell) else "text"


def column_kinds(rows: list[list[str]]) -> list[str]:
    """What most cells of each of the first columns are."""
    kinds = []
    for column in range(min(max(map(len, rows), default=0), _COLUMNS_SEEN)):
        seen = Counter(cell_kind(row[column]) for row in rows if column < len(row))
        del seen[""]
        kinds.append(max(seen, key=lambda kind: (seen[kind], kind != "text"), default=""))
    return kinds


@dataclass
class TableLayout:
    header: int | None  # index among the rows given
    start: int  # of the data
    units: list[str] = field(default_factory=list)


def _extent(row: list[str]) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row[:_COLUMNS_SEEN] if cell.strip()]


def _is_unit(cell: str) -> bool:
    return cell[0] in "([" or cell.lower().replace(" ", "") in headers.UNITS or cell == "-"


class _Sample:
    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows
        self.body = rows[len(rows) // 2 :]
        self.kinds = column_kinds(self.body)
        self.extent = median_low(_extent(row) for row in self.body)
        self.filled = median_low(len(_filled(row)) for row in self.body)

    def known(self, index: int) -> int:
        """How many usual column names a row holds. A word that recurs below it is data."""
        row, below = self.rows[index], self.rows[index + 1 : index + 6]
        return sum(
            headers.is_known(cell) and not (below and all(cell in other for other in below[:2]))
            for cell in _filled(row)
        )

    def spans(self, row: list[str]) -> bool:
        return _extent(row) >= self.extent and len(_filled(row)) * 2 > self.filled

    def clashes(self, row: list[str]) -> int:
        """How many cells hold a word where the column holds numbers or times, or the like."""
        pairs = [(kind, cell_kind(cell)) for kind, cell in zip(self.kinds, row, strict=False)]
        return sum(kind in ("number", "time") and found not in ("", kind) for kind, found in pairs)

    def is_data(self, index: int) -> bool:
        row = self.rows[index]
        if not row[0].strip() and self.kinds[0] and all(other[0].strip() for other in self.body):
            return False  # the empty corner above an index column
        if "time" in self.kinds:
            column = self.kinds.index("time")
            return column < len(row) and cell_kind(row[column]) == "time" and not self.known(index)
        numbered = self.kinds[0] == "number" and cell_kind(row[0]) == "number"
        if numbered and self.clashes(row) * 2 <= len(_filled(row)) - 1 and not self.known(index):
            return True
        return self.spans(row) and not self.clashes(row) and not self.known(index)

    def is_units(self, row: list[str]) -> bool:
        """Whether a row below the header gives units, or a logger's remarks on its columns."""
        pairs = [(kind, cell.strip()) for kind, cell in zip(self.kinds, row, strict=False) if cell.strip()]
        if any(cell_kind(cell) in ("number", "time") for _, cell in pairs):
            return False
        if len(pairs) > 1 and all(cell == "-" for _, cell in pairs):
            return True
        over_values = [cell for kind, cell in pairs if kind in ("number", "time") and cell_kind(cell)]
        if self.kinds[0] and not row[0].strip():
            return bool(over_values) or all(cell == "-" for _, cell in pairs)
        if self.kinds[0] == "time":
            return bool(over_values)
        return sum(map(_is_unit, over_values)) * 2 > len(over_values)


def find_layout(rows: list[list[str]]) -> TableLayout:
    """`rows` are the first rows that are neither empty nor comments."""
    sample = _Sample(rows)
    start = next((i for i in range(len(rows)) if sample.is_data(i)), len(rows))
    known = [sample.known(i) for i in range(min(len(rows), start + 20))]
    # Export details can pass for data ("Interval,300"), but then a plain header follows them.
    plain = (i for i in range(start, len(known)) if known[i] >= 2 or (known[i] and sample.clashes(rows[i])))
    later = next((i for i in plain if sample.spans(rows[i])), 0)
    candidates = [i for i in range(start) if sample.spans(rows[i]) or known[i] >= 2]
    if later and not any(known[i] for i in candidates):
        candidates = [later]
    if not candidates:
        # A header shorter than its rows is kept, so that the mismatch is reported.
        candidates = [i for i in range(start) if known[i] and len(_filled(rows[i])) > 1][-1:]
    if not candidates:
        # With no header, a row that may be faulty data is kept, so that its fault is reported.
        while start and any(cell_kind(cell) in ("number", "time") for cell in _filled(rows[start - 1])[:2]):
            start -= 1
        return TableLayout(None, start)

    def merit(index: int) -> tuple[bool, int, int, int, int]:
        cells = _filled(rows[index])
        named = sum(map(_is_unit, cells)) * 2 <= len(cells) or known[index] >= 2
        return (
            named or index == candidates[0],
            known[index],
            len(set(cells)),
            sample.clashes(rows[index]),
            -index,
        )

    header = max(candidates, key=merit)
    layout = TableLayout(header, header + 1)
    while layout.start < min(len(rows), header + 3) and sample.is_units(rows[layout.start]):
        layout.units = layout.units or [cell.strip(" ()[]").lower() for cell in rows[layout.start]]
        layout.start += 1
    return layout
