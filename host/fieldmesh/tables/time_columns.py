"""Finds the columns of a table that hold its times."""

from fieldmesh.tables import headers
from fieldmesh.tables.dates import TIME_OF_DAY, is_compact
from fieldmesh.tables.table import Table

_COLUMNS_SEEN = 60


def calendar_columns(table: Table) -> dict[str, int]:
    """The columns of a date that is split into year, month, day and so on, or none."""
    names = {c: headers.plain(name) for c, name in enumerate(table.columns[:_COLUMNS_SEEN])}
    found = {}
    for part, spellings in headers.CALENDAR.items():
        column = next((c for c, name in names.items() if name in spellings), None)
        if column is not None and table.kind(column) == "number":
            found[part] = column
            del names[column]  # of two columns called mm, the second holds minutes
        elif part != "month":
            break
    return found if len(found) > 1 else {}


def holds_hours(table: Table, column: int) -> bool:
    """Whether a column may hold times of day as bare numbers: 9, 930 or 93000."""
    cells = [cell for cell in table.head(column) if cell]
    return bool(cells) and all(cell.isdecimal() and len(cell) < 7 and int(cell) <= 240_000 for cell in cells)


def _holds_compact_dates(table: Table, column: int) -> bool:
    cells = table.head(column)
    return all(map(is_compact, cells)) and (len(set(cells)) > 1 or len(cells[0]) > 8)  # or it may be an id


def _date_and_colon(table: Table, column: int) -> tuple[bool, bool]:
    cells = [cell for cell in table.head(column, 20) if cell]
    return any(TIME_OF_DAY.sub("", cell).strip() for cell in cells), any(":" in cell for cell in cells)


def time_columns(table: Table) -> list[int]:
    """No column, one, a date and a time of day, or the parts of a date."""
    date, time = table.find(headers.DATE), table.find(headers.TIME)
    seen = range(min(len(table.columns), _COLUMNS_SEEN))
    stamps = [c for c in seen if table.kind(c) == "time"]
    parts = list(calendar_columns(table).values())
    if parts and not stamps and {date, time} <= {None, *parts}:
        return parts
    if time is None and date is None and stamps:
        time = stamps[0]
    first = date if time is None else time
    if first is None:
        counter = table.find((*headers.COUNTER, "t"))
        if counter is not None:
            return [counter]
        return [c for c in seen if _holds_compact_dates(table, c)][:1]

    for other in (c for c in (date, *stamps) if c is not None and c != first):
        holds = _date_and_colon(table, first), _date_and_colon(table, other)
        if holds[0] == (False, True) and holds[1][0]:
            return [other, first]
        if holds == ((True, False), (False, True)):
            return [first, other]
    hour = table.find((*headers.CALENDAR["hour"], "time"))
    if date is not None and hour is not None and _date_and_colon(table, date) == (True, False):
        days = table.head(date)
        asked = table.is_assigned(date) and table.is_assigned(hour)
        needed = len(set(zip(days, table.head(hour), strict=True))) > len(set(days))
        if (asked or needed) and holds_hours(table, hour) and (date in stamps or all(map(is_compact, days))):
            return [date, hour]
    if date is None or table.is_assigned(first):
        return [first]
    return [date if table.is_assigned(date) or (date in stamps and first not in stamps) else first]
