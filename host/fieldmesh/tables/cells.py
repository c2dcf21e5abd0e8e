"""Collects the data rows of a file into columns, setting aside everything else."""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import limits
from fieldmesh.tables.account import Account
from fieldmesh.tables.delimited import SAMPLE_LINES, SEPARATORS, Delimited, Row
from fieldmesh.tables.layout import TableLayout, cell_kind, column_kinds, find_layout
from fieldmesh.tables.text import TextFile
from fieldmesh.tables.workbook import is_zip, sheet_rows
from fieldmesh.wording import SHOWN, counted, quoted, raise_all

_PIECE_CELLS = 500_000
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|average|avg|mean|median|min|max", re.IGNORECASE)


@dataclass
class Cells:
    """Each column is a list of pieces, and a piece is the cells of many rows joined by line feeds.

    That takes about as much memory as the file, where a string to each cell would take ten times more.
    """

    separator: str | None  # None for a workbook
    header: list[str] | None = None
    units: list[str] = field(default_factory=list)
    commented_names: list[str] = field(default_factory=list)  # may serve if there is no header
    pieces: list[list[str]] = field(default_factory=list)
    lines: "array[int]" = field(default_factory=lambda: array("i"))

    def add(self, flat: list[str]) -> None:
        width = len(self.pieces)
        if flat:
            for column, pieces in enumerate(self.pieces):
                pieces.append("\n".join(flat[column::width]))


def _is_empty(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def _sample(rows: Iterator[Row], account: Account) -> list[Row]:
    sample: list[Row] = []
    size = 0
    for number, cells in rows:
        if len(cells) > limits.COLUMNS:
            raise limits.too_large(account.at(number), f"has {len(cells):,} columns", f"{limits.COLUMNS:,}")
        if not _is_empty(cells):
            sample.append((number, cells))
            size += len(cells)
            if len(sample) == SAMPLE_LINES or (size > _PIECE_CELLS and len(sample) > 10):
                break
        elif cells:
            account.skip("empty", [number])
    if not sample:
        raise FieldmeshError(f"{account.name}: is empty. Fill it in, or export it again.")
    if sample[0][1][0].lstrip()[:9].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise FieldmeshError(f"{account.name}: is a web page or XML, not a table. Save it as CSV or xlsx.")
    return sample


def read_cells(
    path: Path, account: Account, sheet: str | None, encoding: str | None, remedy: str, first_is_header: bool
) -> Cells:
    limits.check_file(path, account.name)
    line_count = 0
    if is_zip(path):
        rows = (
            (n, [c.replace("\n", " ") for c in row] or [""]) for n, row in sheet_rows(path, sheet, account)
        )
        return _collect(rows, Cells(None), account, line_count, first_is_header)
    text = TextFile(path, account, encoding, remedy)
    source = Delimited(text.lines(), account)
    account.note(f"{text.description} text, separated by {SEPARATORS[source.separator]}")
    cells = Cells(source.separator, commented_names=source.commented_names)
    return _collect(source.rows(), cells, account, text.line_count, first_is_header)


def _collect(rows: Iterator[Row], table: Cells, account: Account, line_count: int, headed: bool) -> Cells:
    sample = _sample(rows, account)
    layout = find_layout([cells for _, cells in sample])
    if headed and layout.header is None:
        layout = TableLayout(layout.start, layout.start + 1)
    body = [cells for _, cells in sample[layout.start :]]
    above = layout.start if layout.header is None else layout.header
    account.skip("above the table", [number for number, _ in sample[:above]])
    account.skip("units", [number for number, _ in sample[above + 1 : layout.start]])
    widest = max((len(cells) for _, cells in sample[above:]), default=0)
    if layout.header is None:
        account.note("no header")
        lengths = sorted(map(len, body)) or [0]
        width = lengths[len(lengths) // 2] if table.separator else widest
    else:
        account.note(f"header in {account.line_word} {sample[above][0]}")
        table.header, table.units = [cell.strip() for cell in sample[above][1]], layout.units
        if table.separator == " " and body and len(body[0]) == len(table.header) + 1:
            _name_split_stamp(table.header, body)
        width = len(table.header) if table.separator else widest
        table.header += [""] * (width - len(table.header))
    if width * line_count > limits.CELLS:
        raise limits.too_large(account.name, f"has {width:,} columns of {line_count:,} lines", _cell_limit())
    table.pieces = [[] for _ in range(width)]
    _fill(table, chain(sample[layout.start :], rows), column_kinds(body[: len(body) // 2 + 1]), account)
    if not table.lines:
        raise FieldmeshError(f"{account.name}: has no rows of data. Fill it in, or export it again.")
    return table


def _cell_limit() -> str:
    return f"{limits.CELLS:,} cells"


def _name_split_stamp(header: list[str], body: list[list[str]]) -> None:
    """Between spaces, "2024-01-31 12:00" makes two cells under one name."""
    kinds = column_kinds(body)
    for column in range(len(kinds) - 1):
        if kinds[column] == kinds[column + 1] == "time":
            header[column : column + 1] = ["date", "time"]
            return


def _fill(table: Cells, rows: Iterable[Row], kinds: list[str], account: Account) -> None:
    width, lines = len(table.pieces), table.lines
    header = table.header or [""]
    first_name = header[0]
    flat: list[str] = []
    short = array("i")
    long: dict[int, str] = {}
    for number, cells in rows:
        if len(cells) != width or not cells[0] or cells[0] == first_name:
            if _is_empty(cells):
                account.skip("empty", [number] if cells else [])
                continue
            if [cell.strip() for cell in cells[:width]] == header:
                account.skip("header repeated", [number])
                continue
            if table.separator and not _is_empty(cells[width:]):
                long[number] = _too_many(account.at(number), cells, width, table.separator)
                if len(long) == SHOWN:
                    raise_all(list(long.values()))
            elif table.separator and len(cells) < width and (not table.header or header[len(cells)]):
                short.append(number)
            cells = cells[:width] + [""] * (width - len(cells))
        if len(flat) >= _PIECE_CELLS:
            if len(lines) * width > limits.CELLS:
                raise limits.too_large(account.name, "has too many cells", _cell_limit())
            kept = min(len(flat) // width, SHOWN) * width  # the last rows may prove to be a footer
            table.add(flat[:-kept])
            flat = flat[-kept:]
        flat += cells
        lines.append(number)
    while len(lines) > 1 and flat and _is_footer(flat[-width:], flat[-2 * width : -width], kinds):
        number = lines.pop()
        account.skip("totals or a note below the table", [number])
        long.pop(number, None)
        if short and short[-1] == number:
            short.pop()
        del flat[-width:]
    raise_all(list(long.values()))
    table.add(flat)
    if short:
        account.warn(
            f"{counted(len(short), 'row')} with fewer than {width} cells ({account.lines(short)}). "
            "The cells at the end were taken as empty.",
            quirk="short rows",
        )


def _is_footer(cells: list[str], previous: list[str], kinds: list[str]) -> bool:
    """Whether a last row is no data. `kinds` are those of the table's first columns."""
    column = next((i for i, cell in enumerate(cells) if cell.strip()), None)
    if column is None:
        return False
    label = cells[column].strip().strip(" :")
    under_values = column < len(kinds) and kinds[column] in ("number", "time")
    if _SUMMARY.fullmatch(label):
        # Max can be the name of a node, among other names.
        return label.lower() not in ("min", "max") or under_values or bool(_SUMMARY.match("".join(previous)))
    alone = len(cells) > 1 and _is_empty(cells[1:])
    if cell_kind(label) != "text":
        # A logger that loses its power stops in the middle of a time.
        return (
            alone and kinds[:1] == ["time"] and bool(previous) and len(label) < len(previous[0].strip()) - 1
        )
    if "time" in kinds and cell_kind(cells[kinds.index("time")]) != "time":
        # In a log, words with neither a time nor numbers where they belong are a remark.
        return not any(kind == cell_kind(cell) == "number" for kind, cell in zip(kinds, cells, strict=False))
    return alone and under_values and " " in label


def _too_many(place: str, cells: list[str], width: int, separator: str) -> str:
    remedy = {
        ",": "Put quotes around any cell with a comma in it, decimal commas too, or save with semicolons.",
        " ": "Put quotes around any cell with a space in it.",
    }.get(separator, "Remove the extra cells, or name them in the header.")
    row = quoted(separator.join(cells))
    return f"{place}: has {len(cells)} cells where the table has {width}: {row}. {remedy}"
