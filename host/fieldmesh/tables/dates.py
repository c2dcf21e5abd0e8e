"""Calendar dates in any order. All the dates of a log decide between day first and month first."""

import datetime as dt
import re

import numpy as np

from fieldmesh.arrays import Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.tables.table import Table
from fieldmesh.wording import quoted

TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?![\d:])\s*(?:([ap])\.?m\b\.?)?"
    r"\s*((?:utc|gmt)?\s*[-+]\d{1,2}(?::?\d\d)?$|[a-z]{1,4}\b)?",
    re.IGNORECASE,
)
COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T_ -]?([0-2]\d)(?:([0-5]\d)([0-5]\d)?)?(Z)?)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_THREE_PARTS = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/.,\s年]+(\d{1,2}|[a-z]{3,9})[-/.,\s月]+(\d{1,4})[.日]?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = dt.date(1970, 1, 1)


def _readings(text: str) -> dict[str, dt.date]:
    """The date under each order that makes one. The key "" marks a date that needs no order."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower()))
    match = _THREE_PARTS.fullmatch(text)
    if not match:
        return {}
    found = {}
    for order in _ORDERS:
        year, month, day = (match[order.index(letter) + 1] for letter in "ymd")
        try:
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
            if len(year) in (2, 4) and len(day) <= 2 and 1700 < int(year) + century < 2250:
                found[order] = dt.date(int(year) + century, number, int(day))
        except ValueError:
            continue
    evident = len(match[1]) == 4 or not (match[1] + match[2]).isdigit()
    return {"": next(iter(found.values()))} if found and evident else found


def is_date(text: str) -> bool:
    return bool(_readings(text))


def is_compact(text: str) -> bool:
    """Whether a cell is like 20240131 or 202401311200. Ten digits that make no date are Unix time."""
    match = COMPACT.fullmatch(text)
    if match and len(text) == 10:
        return is_date("-".join(match.groups()[:3])) and int(match[4]) <= 24
    return bool(match)


class Calendar:
    """Gives each different date a code from 1, and later the day that each code stands for."""

    def __init__(self, order: str | None) -> None:
        self._order = order
        self._codes: dict[str, int] = {}
        self._seen: list[tuple[dict[str, dt.date], str, Table, int]] = []

    def code(self, text: str, table: Table, row: int) -> int:
        if text not in self._codes:
            readings = _readings(text)
            if not readings:
                raise ValueError("is not a date or time. Mend it; 2024-01-31 12:00:00 is always understood.")
            self._seen.append((readings, text, table, row))
            self._codes[text] = len(self._seen)
        return self._codes[text]

    def days(self) -> Ints:
        """Days since 1970, by code."""
        order = self._settle()
        dates = [readings.get("") or readings[order] for readings, *_ in self._seen]
        return np.array([0, *((date - _EPOCH).days for date in dates)], np.int64)

    def _settle(self) -> str:
        unclear = [seen for seen in self._seen if "" not in seen[0]]
        if not unclear:
            return ""
        orders = [self._order] if self._order else list(_ORDERS)
        reason = "as date_order under [sensor] says" if self._order else ""
        for readings, text, table, row in unclear:
            left = [order for order in orders if order in readings]
            if not left:
                raise FieldmeshError(
                    f"{table.place(row)}: {quoted(text)} is not a date with the {_ORDERS[orders[0]]}, "
                    f"{reason}. Mend the date, or date_order."
                )
            if left != orders:
                orders, reason = left, f"as {quoted(text)} shows ({table.place(row)})"
        for readings, text, table, row in unclear:
            if len({readings[order] for order in orders}) == 1:
                continue
            if "dmy" in orders and all("." in seen[1] for seen in unclear):
                table.account.warn(
                    f"{quoted(text)} was read with the day first, as is usual with dots. "
                    'Set date_order = "dmy" under [sensor] to confirm it.',
                    table.line(row),
                    quirk="day first",
                )
                return "dmy"
            choices = " or ".join(f'"{order}" for {readings[order]:%d %B %Y}' for order in orders)
            raise FieldmeshError(
                f"{table.place(row)}: {quoted(text)} is ambiguous, and no other date shows the order of day "
                f"and month. Set date_order under [sensor]: {choices}."
            )
        unclear[0][2].account.note(f"dates have the {_ORDERS[orders[0]]}, {reason}")
        return orders[0]
