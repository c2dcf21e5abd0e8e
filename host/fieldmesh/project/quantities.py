"""Tells from their headers which quantity each column of readings holds, and picks the one wanted."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from fieldmesh.arrays import Bools
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.settings import SensorSettings
from fieldmesh.tables import headers
from fieldmesh.tables.table import Table
from fieldmesh.wording import listed, quoted

# Patterns for the words in a header that name a quantity.
_WORDS = {
    "temperature": "temperature|temperatura?|température|temp|airtc|airtemp|tair|atmp|tempc",
    "humidity": "humidity|humidité|humid|humi|hum|rh|feuchte",
    "pressure": "pressure|press|pres|pression|baro|luftdruck",
    "voltage": "battery|battv?|vbatt?|bat|voltage|volts?|vcc",
    "panel temperature": "ptemp",
    "dew point": "dewpoint|dewpt|dewp|dew[ _]point",
    "light": "light|lux|intensity|illuminance",
    "signal": "rssi|snr|lqi",
    "co2": "e?co2",
    "particles": r"pm[ _]?(?:10|2[._]?5|1)",
    "wind": "wind(?:[ _]?(?:speed|dir|direction))?|wspd|wdir",
    "rain": "rain|rainfall|precipitation",
    "moisture": "moisture",
    "position": "latitude|longitude|lat|lon|altitude|elevation",
}
_NAMED = re.compile(
    "(?<![a-z])(?:" + "|".join(f"({words})" for words in _WORDS.values()) + ")(?![a-z])", re.I
)
_CHANNEL = re.compile(r"^ch: ?\d+")  # a logger's own number for one of its sensors
_BY_UNIT = dict.fromkeys(["c", "°c", "degc", "celsius", "°f", "degf", "k"], "temperature")
_BY_UNIT |= dict.fromkeys(["hpa", "kpa", "pa", "mbar"], "pressure") | {"%rh": "humidity", "lux": "light"}
_BY_UNIT |= dict.fromkeys(["v", "mv", "volts"], "voltage") | {"dbm": "signal"}
_FILLERS = headers.UNITS | {"air", "relative", "rel", "avg", "mean", "max", "smp", "tot", "level", "ppm"}


@dataclass(frozen=True)
class Heading:
    """What a header says: "shed:humidity" is the quantity humidity of the owner shed."""

    quantity: str  # "" if it names none
    owner: str
    by_unit: bool = False  # only the unit tells the quantity

    @property
    def bare(self) -> bool:
        """Whether it names a quantity and no node, like "Air temp, °C"."""
        words = re.findall(r"[^\W_]+", _CHANNEL.sub("", self.owner.lower()))
        return bool(self.quantity) and not self.by_unit and all(word in _FILLERS for word in words)


def unit_of(table: Table, column: int) -> str:
    """A column's unit, unless it is a last letter that may be a part of a name, as in room_c."""
    unit = table.unit(column).replace(" ", "")
    return "" if len(unit) < 3 and unit.isalpha() and table.columns[column].lower().endswith(unit) else unit


def heading(text: str, unit: str = "") -> Heading:
    name = headers.split_unit(text)[0] if text.endswith((")", "]")) else text[:200]
    if match := _NAMED.search(name):
        return Heading(list(_WORDS)[(match.lastindex or 1) - 1], _NAMED.sub("", name).strip(" _:.,/-"))
    return Heading(_BY_UNIT.get(unit, ""), name, by_unit=True)


def headings(table: Table, columns: list[int]) -> dict[int, Heading]:
    return {column: heading(table.columns[column], unit_of(table, column)) for column in columns}


def shared_owners(found: dict[int, Heading]) -> set[str]:
    """The nodes that have columns of several quantities."""
    quantities = defaultdict(set)
    for each in found.values():
        if each.quantity and each.owner and not each.bare:
            quantities[each.owner].add(each.quantity)
    return {owner for owner, names in quantities.items() if len(names) > 1}


def are_one_node(found: dict[int, Heading], wanted: str) -> bool:
    """Whether columns are the quantities of one logger, rather than nodes."""
    bare = {each.quantity for each in found.values() if each.bare}
    kinds = [each.quantity for each in found.values() if each.quantity]
    owned = any(each.quantity == wanted and not each.bare and not each.by_unit for each in found.values())
    if shared_owners(found) or owned or (wanted in kinds and wanted not in bare):
        return False
    return bool(bare) and len(set(kinds)) > 1 and len(kinds) * 2 >= len(found)


class Lacking(FieldmeshError):
    """A table holds other quantities than the one wanted."""

    def __init__(self, held: str, remedy: str = "") -> None:
        super().__init__(f"{held} {remedy}")
        self.held = held


def of_file(file: str, wanted: Sequence[str]) -> str:
    """Where several are wanted, the quantity that a file is named after, like humidity.csv, if any."""
    stem = PurePath(file).name.partition(".")[0].lower()
    named = heading(stem).quantity if stem not in wanted and heading(stem).bare else stem
    return named if len(wanted) > 1 and named in (*wanted, *headers.QUANTITIES) else ""


def lacking(table: Table, held: list[str], sensor: SensorSettings) -> Lacking:
    offered = [name for name in headers.QUANTITIES if any(heading(each).quantity == name for each in held)]
    remedy = f'Set quantity = "{offered[0]}" under [sensor], or keep' if offered else "Keep"
    return Lacking(
        f"{table.name}: holds {listed(list(dict.fromkeys(held)))}, but not {sensor.column_quantity}.",
        f"{remedy} only the readings to replay.",
    )


def refuse_another(table: Table, held: list[str], sensor: SensorSettings) -> None:
    """Where `quantity` is set, readings that are evidently of another one do not serve."""
    if (
        sensor.quantity
        and held
        and all(each in headers.QUANTITIES and each != sensor.quantity for each in held)
    ):
        raise lacking(table, held, sensor)


def value_column(table: Table, others: list[int], sensor: SensorSettings) -> int:
    """The column of readings, in a table that has one reading to a row."""
    wanted = sensor.column_quantity
    plain = table.find(headers.VALUE)
    if plain is not None and (table.is_assigned(plain) or isinstance(sensor.columns, list)):
        return plain
    others = [column for column in others if table.columns[column]] or others
    numeric = [column for column in others if table.kind(column) != "text"] or others
    found = headings(table, numeric)
    named = table.find(headers.QUANTITIES.get(wanted, wanted))
    if named is None:
        fitting = [column for column, each in found.items() if each.quantity == wanted]
        fitting = [column for column in fitting if found[column].bare] or fitting
        named = fitting[0] if len(fitting) == 1 else None
    if plain is not None and not (sensor.quantity and named is not None):
        return plain
    if named is not None:
        if len(numeric) > 1 and not sensor.quantity and not table.is_assigned(named):
            table.account.warn(
                f"of several columns, {quoted(table.columns[named])} was read. To choose, set quantity or "
                f"columns = {{ value = {named + 1} }} under [sensor].",
                quirk="several columns",
            )
        return named
    if len(numeric) == 1:
        refuse_another(table, [found[numeric[0]].quantity], sensor)
        return numeric[0]
    if not numeric:
        raise FieldmeshError(f"{table.name}: has no column of readings. Add one.")
    if sensor.quantity and all(each.quantity not in ("", wanted) for each in found.values()):
        raise lacking(table, [each.quantity for each in found.values()], sensor)
    raise FieldmeshError(
        f"{table.name}: which column holds the readings? It could be "
        f"{listed([table.label(column) for column in numeric], shown=12)}. Name it, or count from 1, "
        f"under [sensor], like columns = {{ value = {numeric[-1] + 1} }}."
    )


def rows_of_quantity(table: Table, sensor: SensorSettings) -> Bools:
    """In a log of several quantities under one value column, the rows of the one wanted."""
    code, column = code_of_quantity(table, sensor), table.find(headers.QUANTITY)
    if code is None or column is None:
        return np.ones(len(table), bool)
    names, codes = table.distinct(column)
    table.account.note(f"only the rows of the quantity {quoted(names[code])}")
    table.skip("another quantity", codes != code)
    return np.asarray(codes == code)


def code_of_quantity(table: Table, sensor: SensorSettings) -> int | None:
    """Which of the distinct cells in a column of quantities is wanted. None if there is no choice."""
    wanted, column = sensor.column_quantity, table.find(headers.QUANTITY)
    names = [] if column is None else table.distinct(column)[0]
    if len(names) < 2:
        refuse_another(table, [heading(name).quantity for name in names], sensor)
        return None
    plain = [headers.plain(headers.split_unit(name)[0]) for name in names]
    worded = [spelt for name, spelt in zip(names, plain, strict=True) if heading(name).quantity == wanted]
    exported = f"reading:{wanted}", "reading"
    for spelling in (
        *headers.QUANTITIES.get(wanted, [wanted]),
        *exported,
        *(worded if len(worded) == 1 else ()),
    ):
        if headers.plain(spelling) in plain:
            return plain.index(headers.plain(spelling))
    raise lacking(table, names, sensor)
