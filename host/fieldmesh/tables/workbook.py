"""Rows of text from an xlsx workbook."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import limits
from fieldmesh.tables.account import Account
from fieldmesh.wording import listed

_SHEET_ROWS = 1_048_576  # the most that the format allows
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        # Excel cannot tell a date from its midnight, and the time of day may stand in the next column.
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return str(value).strip()


def _inspect(path: Path, account: Account) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limits.check_bytes(account.name, unpacked, limits.WORKBOOK_BYTES, unpacked=True)
        if not any(member.filename.startswith("xl/") and ".xml" in member.filename for member in members):
            raise FieldmeshError(
                f"{account.name}: is a zip archive but no xlsx workbook. Unpack it, or save as xlsx or CSV."
            )
        for member in members:
            if member.filename.startswith("xl/worksheets/"):
                with archive.open(member) as file:
                    found = _UNCOMPUTED.search(file.read(16 * limits.MIB))
                if found:
                    account.warn(
                        f"formulas such as the one in cell {found[1].decode()} have no stored result and "
                        "count as empty. Open the workbook in a spreadsheet program and save it.",
                        quirk="formulas",
                    )


def _choose(book: Any, wanted: str | None, account: Account) -> Any:
    if wanted:
        for sheet in book.worksheets:
            if sheet.title.strip().casefold() == wanted.strip().casefold():
                return sheet
        raise FieldmeshError(f"{account.name}: no such sheet. The workbook has {listed(book.sheetnames)}.")
    widths = {
        sheet: [
            sum(cell is not None for cell in row) for row in sheet.iter_rows(max_row=200, values_only=True)
        ]
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    # A cover sheet has a few lines of text, and yields to any sheet with a table.
    filled = [sheet for sheet, counts in widths.items() if sum(count > 1 for count in counts) > 1]
    filled = filled or [sheet for sheet, counts in widths.items() if any(counts)]
    if len(filled) > 1:
        account.warn(
            f"has {len(filled)} sheets with tables, and the first, {filled[0].title}, was read. "
            f'To choose one, write its name after the path: "{account.name}#{filled[1].title}".',
            quirk="several sheets",
        )
    return (filled or book.worksheets)[0]


def sheet_rows(path: Path, sheet_name: str | None, account: Account) -> Iterator[tuple[int, list[str]]]:
    """Each row's number and cells. Formulas give their stored results; nothing is evaluated."""
    import openpyxl

    account.line_word = "row"
    try:
        _inspect(path, account)
        with path.open("rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs store a wrong size
            sheet = _choose(book, sheet_name, account)
            account.note(f"xlsx workbook, sheet {sheet.title}")
            cells = 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(row)
                if number > _SHEET_ROWS or cells > limits.CELLS:
                    limit = f"{_SHEET_ROWS:,} rows and {limits.CELLS:,} cells"
                    raise limits.too_large(account.name, "the sheet is too large", limit)
                yield number, [_text(value) for value in row]
    except (FieldmeshError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever the zip and XML layers raise
        raise FieldmeshError(
            f"{account.name}: the workbook is cut short or damaged ({error}). Save or copy it again."
        ) from None
