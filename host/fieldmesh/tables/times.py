"""Reads time columns: dates in any order, Unix and spreadsheet times, counters, and time zones."""

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.tables import headers
from fieldmesh.tables.clock import DAY, NO_TIME, SECOND, Clock, localise, parse_offset
from fieldmesh.tables.dates import COMPACT, TIME_OF_DAY, Calendar, is_compact, is_date
from fieldmesh.tables.numbers import MISSING_WORDS
from fieldmesh.tables.table import Table
from fieldmesh.tables.time_columns import calendar_columns, holds_hours
from fieldmesh.wording import quoted, raise_all

_NO_OFFSET = 1 << 30
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?"
_NOT_ISO = re.compile(rf"^(?!{_ISO}$)", re.MULTILINE)
_SECONDS_IN = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "millis": 1e-3, "us": 1e-6, "min": 60}
_SECONDS_IN |= {"minutes": 60, "h": 3600, "hours": 3600, "days": 86400, "day": 86400}
# Counts of days, by the number that each gives to 1 January 1970.
_DAY_COUNTS = {"spreadsheet dates": 25569, "MATLAB dates": 719529, "Julian days": 2440587.5}


@dataclass
class _Part:
    """The times of one table, before the order of day and month is known."""

    table: Table
    clock: Clock
    ticks: Ints  # microseconds; for a row with a date code, since its midnight
    dates: Ints | None = None  # codes of the calendar, 0 for none
    offsets: Ints | None = None  # seconds east of Greenwich


class TimeReader:
    """Takes the time columns of one or more tables, then settles them together."""

    def __init__(self, date_order: str | None, zone: dt.tzinfo | None) -> None:
        self._calendar = Calendar(date_order)
        self._zone = zone
        self._dates_expected = bool(date_order or zone)
        self._parts: list[_Part] = []
        self._label_codes: dict[str, int] = {}
        self._times_of_day: dict[str, tuple[int, int]] = {}

    def add_counts(self, table: Table, counts: Ints) -> None:
        self._parts.append(_Part(table, Clock("count"), counts.astype(np.int64) * SECOND))

    def add(self, table: Table, columns: list[int]) -> None:
        column = columns[0]
        cells = [cell for cell in table.head(column) if cell]
        compact = bool(cells) and all(map(is_compact, cells))
        if len(columns) > 1 and columns == list((parts := calendar_columns(table)).values()):
            part = _from_calendar(table, parts)
        elif len(columns) == 2 and holds_hours(table, columns[1]):
            part = self._stamps(table, columns[:1])
            part.ticks += np.nan_to_num(_seconds_of_hours(table, columns[1]) * SECOND).astype(np.int64)
            table.account.note(f"the time of day from {table.label(columns[1])}")
        elif len(columns) == 1 and table.kind(column) == "number" and not compact:
            part = self._numbers(table, column)
        elif len(columns) == 1 and table.kind(column) == "text" and not any(map(self._is_time, cells)):
            part = self._labels(table, column)
        else:
            part = self._stamps(table, columns)
        self._parts.append(part)

    def _labels(self, table: Table, column: int) -> _Part:
        names, codes = table.distinct(column)
        table.account.note(f"{table.label(column)} holds no times, so its labels are kept in their order")
        known = np.array([self._label_codes.setdefault(name, len(self._label_codes)) for name in names])
        return _Part(table, Clock("label"), known[codes].astype(np.int64) * SECOND)

    def _is_time(self, cell: str) -> bool:
        return bool(COMPACT.fullmatch(cell) or TIME_OF_DAY.search(cell)) or is_date(cell)

    def _numbers(self, table: Table, column: int) -> _Part:
        values = table.numbers(column, truth=False)
        names = [
            headers.plain(headers.split_unit(name)[0])
            for name in (table.columns[column], table.written(column))
        ]
        unit = _SECONDS_IN.get(table.unit(column)) or _SECONDS_IN.get(names[0]) or _SECONDS_IN.get(names[1])
        if np.isnan(values).all():
            raise FieldmeshError(f"{table.name}: {table.label(column)} holds no times. Fill it in.")
        middle = float(np.nanmedian(values))
        where = table.label(column)
        for scale, word in (
            (1, "seconds"),
            (1e-3, "milliseconds"),
            (1e-6, "microseconds"),
            (1e-9, "nanoseconds"),
        ):
            if 6e8 < middle * scale < 5e9 and unit in (None, scale):
                table.account.note(f"times from {where}: Unix time in {word}")
                if middle * scale > 2.2e9:
                    table.account.warn(
                        f"{where} was read as Unix time, which puts it after 2039. If it holds dates like "
                        "2401311200, write their years in full."
                    )
                ticks = _ticks(table, column, values * scale)
                return _Part(table, Clock("date"), ticks, offsets=np.zeros(len(ticks), np.int32))
        counts = unit is None and names[0] in headers.COUNTER
        dated = any(name in (*headers.DATE, "datetime") for name in names)
        if unit is None and (part := self._days(table, column, values, dated, counts)):
            return part
        table.account.note(f"times from {where}: {'a count' if counts else f'units of {unit or 1:g} s'}")
        clock = Clock("count" if counts else "number", unit_s=unit or 1)
        return _Part(table, clock, _ticks(table, column, values * clock.unit_s))

    def _days(self, table: Table, column: int, values: Floats, dated: bool, counts: bool) -> _Part | None:
        """Numbers with no unit as dates, if they count days. Their spacing tells days from seconds."""
        where, middle = table.label(column), np.nanmedian(values)
        as_seconds = f"set columns = {{ seconds = {column + 1} }} under [sensor]"
        # From 1990 to 2100.
        word = next((word for word, zero in _DAY_COUNTS.items() if 7305 < middle - zero < 47_482), None)
        if word is None:
            if dated:
                table.account.warn(
                    f"{where} holds numbers that are no dates, and was read as seconds. "
                    f"Write dates like 2024-01-31 or, if seconds are meant, {as_seconds}."
                )
            return None
        first = np.unique(values[~np.isnan(values)][:10_000])
        step = float(np.median(np.diff(first))) if len(first) > 1 else np.inf
        same_hour = step in (1, 7) and first[0] % 1 > 0
        likely = word == "spreadsheet dates" and (step <= 0.5 or same_hour)
        if not (dated or likely or (self._dates_expected and step <= 31 and not counts)):
            if step <= 31 and not counts:
                table.account.warn(
                    f"{where} was read as seconds, but may hold {word}. If it does, set "
                    f"columns = {{ date = {column + 1} }} under [sensor]; if not, {as_seconds}."
                )
            return None
        table.account.note(f"times from {where}: {word}")
        if not dated:
            table.account.warn(f"{where} was read as {word}. If it holds seconds, {as_seconds}.")
        seconds = (values - _DAY_COUNTS[word]) * 86400
        whole = np.nanmax(np.abs(seconds - np.round(seconds))) < 0.44  # five decimals of a day
        return _Part(table, Clock("date"), _ticks(table, column, np.round(seconds, 0 if whole else 3)))

    def _stamps(self, table: Table, columns: list[int]) -> _Part:
        ticks = np.empty(len(table), np.int64)
        dates = np.zeros(len(table), np.int32)
        offsets = np.full(len(table), _NO_OFFSET, np.int32)
        problems: list[str] = []
        bare = np.zeros(len(table), bool)  # a time of day with no date
        start = 0
        for pieces in zip(*(table.pieces(column) for column in columns), strict=True):
            cells = pieces[0].split("\n")
            if len(pieces) == 2:
                cells = [f"{day} {time}" for day, time in zip(cells, pieces[1].split("\n"), strict=True)]
            rows = slice(start, start + len(cells))
            if quick := _iso(cells):
                ticks[rows], offsets[rows] = quick
            else:
                ticks[rows], dates[rows], offsets[rows] = self._each_stamp(cells, table, start, problems).T
                bare[rows] = (dates[rows] == 0) & (ticks[rows] != NO_TIME)
            start += len(cells)
        raise_all(problems)
        dated = bool((~bare & (ticks != NO_TIME)).any())
        if dated and bare.any():
            place = table.place(int(np.argmax(bare)))
            raise FieldmeshError(f"{place}: has a time of day but no date, unlike other rows. Add the date.")
        table.account.note("times from " + " and ".join(table.label(column) for column in columns))
        return _Part(table, Clock("date" if dated else "time of day"), ticks, dates, offsets)

    def _each_stamp(self, cells: list[str], table: Table, first_row: int, problems: list[str]) -> Ints:
        # Dates and times of day recur far more often than whole stamps, so each half is parsed once.
        days: dict[str, int] = {}
        if len(self._times_of_day) > 200_000:
            self._times_of_day.clear()
        parsed: list[int] = []
        for row, cell in enumerate(cells, first_row):
            day, _, time = cell.partition(" ")
            if day in days and (known := self._times_of_day.get(time)):
                parsed += (known[0], days[day], known[1])
                continue
            try:
                stamp = self._stamp(cell.strip(), table, row)
            except ValueError as error:
                problems.append(f"{table.place(row)}: {quoted(cell)} {error}")
                raise_all(problems if len(problems) == 5 else [])
                stamp = NO_TIME, 0, _NO_OFFSET
            else:
                if TIME_OF_DAY.fullmatch(time):
                    days[day], self._times_of_day[time] = stamp[1], (stamp[0], stamp[2])
            parsed += stamp
        return np.array(parsed, np.int64).reshape(-1, 3)

    def _stamp(self, text: str, table: Table, row: int) -> tuple[int, int, int]:
        """Microseconds since midnight, the date's code, and the offset."""
        if text.lower() in MISSING_WORDS:
            return NO_TIME, 0, _NO_OFFSET
        if match := COMPACT.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}".format(*match.groups("00")) + (match[7] or "")
        ticks, offset = 0, _NO_OFFSET
        if match := TIME_OF_DAY.search(text):
            hour, minute, second = int(match[1]), int(match[2]), int(match[3] or 0)
            if hour > (12 if match[5] else 24) or minute > 59 or second > 60:
                raise ValueError("is not a time of day. Mend it.")
            if match[5]:
                hour = hour % 12 + 12 * (match[5].lower() == "p")
            ticks = (hour * 3600 + minute * 60 + second) * SECOND + int((match[4] or "").ljust(6, "0")[:6])
            if match[6]:
                found = parse_offset(match[6])
                if found is None and self._zone is None:
                    raise ValueError(
                        'has a zone that is not clear. Set zone under [sensor], like "Asia/Kolkata".'
                    )
                offset = _NO_OFFSET if found is None else found
            text = f"{text[: match.start()].rstrip(' T,_-')} {text[match.end() :]}".strip(" ,")
        return ticks, self._calendar.code(text, table, row) if text else 0, offset

    def finish(self, series: list[Ints]) -> tuple[Clock, Ints]:
        """The time of every row given, NO_TIME where it has none. `series` tells the nodes' rows apart."""
        first = self._parts[0]
        for part in self._parts:
            if part.clock.kind != first.clock.kind:
                raise FieldmeshError(
                    f"{part.table.name}: its times are of another kind ({part.clock.kind}) than those of "
                    f"{first.table.name} ({first.clock.kind}). Write them alike."
                )
        midnights = self._calendar.days() * DAY
        zones: set[int] = set()
        for part, nodes in zip(self._parts, series, strict=True):
            if part.dates is not None and len(midnights) > 1:
                part.ticks += midnights[part.dates]
            if part.clock.kind == "time of day":
                _pass_midnights(part.ticks, nodes)
            elif part.clock.kind == "date":
                zones |= self._to_utc(part, nodes)
        zone = self._zone
        if zone is None and zones - {_NO_OFFSET}:
            if _NO_OFFSET in zones:
                raise FieldmeshError(
                    f"{self._first_without_zone()}: this time has no zone, but others have. "
                    'Set zone under [sensor], like "UTC" or "Europe/Paris".'
                )
            zone = dt.timezone(dt.timedelta(seconds=zones.pop())) if len(zones) == 1 else dt.UTC
        clock = replace(first.clock, zone=zone, labels=tuple(self._label_codes))
        parts, self._parts = self._parts, []
        return clock, first.ticks if len(parts) == 1 else np.concatenate([part.ticks for part in parts])

    def _to_utc(self, part: _Part, series: Ints) -> set[int]:
        timed = part.ticks != NO_TIME
        given = timed & (part.offsets != _NO_OFFSET) if part.offsets is not None else np.zeros_like(timed)
        local = timed & ~given
        zones = {_NO_OFFSET} if local.any() else set()
        if part.offsets is not None and given.any():
            part.ticks[given] -= part.offsets[given].astype(np.int64) * SECOND
            zones |= set(np.unique(part.offsets[given]).tolist())
        if self._zone is not None and local.any():
            part.ticks[local] = localise(part.ticks[local], series[local], self._zone)
        return zones

    def _first_without_zone(self) -> str:
        for part in self._parts:
            rows = (part.ticks != NO_TIME) & (True if part.offsets is None else part.offsets == _NO_OFFSET)
            if rows.any():
                return part.table.place(int(np.argmax(rows)))
        raise AssertionError("every time has a zone")


def _iso(cells: list[str]) -> tuple[Ints, int] | None:
    """The quick way, for ISO stamps that all have the same zone or none."""
    text = "\n".join(cells) + "\n"
    offset: int | None = _NO_OFFSET
    if zone := re.search(r"(?:Z|[-+]\d\d:\d\d)$", cells[0]):
        if text.count(zone[0] + "\n") != len(cells):
            return None
        text, offset = text.replace(zone[0] + "\n", "\n"), parse_offset(zone[0])
    if offset is None or _NOT_ISO.search(text[:-1]):
        return None
    try:
        ticks = np.array(text[:-1].split("\n"), "datetime64[us]").astype(np.int64)
    except ValueError:
        return None
    return (ticks, offset) if np.abs(ticks).max() < 1e10 * SECOND else None


def _ticks(table: Table, column: int, seconds: Floats) -> Ints:
    beyond = np.flatnonzero(np.abs(seconds) > 1e10)[:5].tolist()
    raise_all(
        [f"{table.place(row)}, {table.label(column)}: the time is out of range. Mend it." for row in beyond]
    )
    blank = np.isnan(seconds)
    ticks = np.round(np.where(blank, 0, seconds) * SECOND).astype(np.int64)
    ticks[blank] = NO_TIME
    return ticks


def _seconds_of_hours(table: Table, column: int) -> Floats:
    """Seconds since midnight, from hours or from times of day with no colon: 9, 930 or 93000."""
    values = table.numbers(column, truth=False)
    largest = np.max(values, where=~np.isnan(values), initial=0)
    if largest <= 24:
        return values * 3600
    values = values * 100 if largest <= 2400 else values
    return np.asarray(values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100)


def _from_calendar(table: Table, columns: dict[str, int]) -> _Part:
    """Times from a column for each of year, month, day and so on."""
    parts = {name: table.numbers(column, truth=False) for name, column in columns.items()}
    blank = np.isnan(list(parts.values())).any(axis=0)
    year, month, day = (
        np.where(blank, 1, parts.get(name, 1)).clip(-1, 9999).astype(np.int64)
        for name in ("year", "month", "day")
    )
    year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
    first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = first.astype("datetime64[D]") + (day - 1)
    span = "datetime64[M]" if "month" in parts else "datetime64[Y]"  # with no month, the day of the year
    wrong = np.flatnonzero((month < 1) | (month > 12) | (days.astype(span) != first.astype(span)))
    raise_all([f"{table.place(row)}: there is no such date. Mend it." for row in wrong[:5].tolist()])
    seconds = days.astype(np.int64) * 86400.0 + parts.get("minute", 0) * 60 + parts.get("second", 0)
    if "hour" in columns:
        seconds += _seconds_of_hours(table, columns["hour"])
    table.account.note("times from " + ", ".join(table.label(column) for column in columns.values()))
    return _Part(table, Clock("date"), _ticks(table, columns["year"], np.where(blank, np.nan, seconds)))


def _pass_midnights(ticks: Ints, series: Ints) -> None:
    """A node's time of day that falls back by over twelve hours has reached the next day."""
    rows = np.flatnonzero(ticks != NO_TIME)
    rows = rows[np.argsort(series[rows], kind="stable")]
    same = np.diff(series[rows], prepend=-9) == 0
    days = np.cumsum(same & (np.diff(ticks[rows], prepend=0) < -DAY // 2))
    ticks[rows] += (days - np.maximum.accumulate(np.where(same, 0, days))) * DAY
