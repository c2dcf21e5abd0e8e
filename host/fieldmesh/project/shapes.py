"""The shape of a table of readings: a column to each node, a row to each reading, or one node's file."""

import re
from dataclasses import dataclass, field

import numpy as np

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.nodes import UNKNOWN, Nodes
from fieldmesh.project.settings import SensorSettings
from fieldmesh.tables import headers
from fieldmesh.tables.ids import canonical, natural_order
from fieldmesh.tables.table import Table
from fieldmesh.tables.times import time_columns
from fieldmesh.wording import listed, quoted


@dataclass
class Shape:
    table: Table
    time: list[int]
    columns: list[int] = field(default_factory=list)  # of values
    titles: list[str] = field(default_factory=list)  # the node of each, unless there is a column of nodes
    node: int | None = None

    def ids(self) -> list[str]:
        if self.node is not None:
            return natural_order(self.table.distinct(self.node)[0])
        units = [headers.split_unit(title) for title in self.titles]
        # "north (°C)" is the node north, but "room_c" and "room (east)" are names in full.
        return [
            name if unit in headers.UNITS and title[-1] in ")]" else title
            for title, (name, unit) in zip(self.titles, units, strict=True)
        ]


def first_row_is_ids(table: Table, nodes: Nodes | None) -> bool:
    """Whether a table that seems to have no header has one made of numeric ids alone."""
    if table.has_header or len(table) < 2 or table.kind(0) == "time":
        return False
    cells = [table.head(column, 1)[0] for column in range(len(table.columns))]
    if len({canonical(cell) for cell in cells}) < len(cells):
        return False
    if nodes is not None:
        return bool((nodes.match(cells) != UNKNOWN).all())
    below = [table.head(column, 20)[1:] for column in range(min(len(cells), 20))]
    return all(map(str.isdigit, cells)) and not any("".join(column).isdigit() for column in below)


def _file_id(table: Table) -> str:
    return re.sub(r"(\.(csv|tsv|txt|dat|log|xlsx))?(\.gz)?$", "", table.path.name, flags=re.IGNORECASE)


def _holds_ids(table: Table, column: int, nodes: Nodes | None) -> bool:
    cells = [canonical(cell) for cell in table.head(column)]
    if nodes is not None:
        return bool(np.mean(nodes.match(cells) != UNKNOWN) > 0.5)
    times = table.head(0)
    return table.kind(column) == "text" or (all(map(str.isdigit, cells)) and len(set(times)) < len(times))


def _name_evident_columns(table: Table, time: list[int], nodes: Nodes | None, several: bool) -> None:
    time = time or [0]
    rest = [column for column in range(len(table.columns)) if column not in time]
    if len(rest) == 2 and _holds_ids(table, rest[0], nodes):
        roles = ["node", "value"]
    elif len(rest) == 1 and several:
        roles = ["value"]
    elif nodes is not None and len(rest) == len(nodes.listed) and table.kind(time[0]) == "time":
        roles = list(nodes.listed)
        table.account.warn("has no header, so its columns were taken to be the nodes in their order.")
    else:
        raise FieldmeshError(
            f"{table.name}: has no header, and what its {len(table.columns)} columns hold is not evident. "
            "Add a header, or count them from 1 under [sensor], "
            "like columns = { time = 1, node = 2, value = 3 }."
        )
    names = dict(zip([*time, *rest], [*["date", "time"][-len(time) :], *roles], strict=True))
    table.take_as([names[column] for column in range(len(names))])


def _value_column(table: Table, others: list[int], sensor: SensorSettings) -> int:
    named = table.find(headers.QUANTITIES[sensor.column_quantity])
    plain = table.find(headers.VALUE)
    chosen = "quantity" in sensor.model_fields_set
    others = [column for column in others if table.columns[column]] or others
    numeric = [column for column in others if table.kind(column) != "text"] or others
    if plain is not None:
        return plain
    if named is not None:
        if len(numeric) > 1 and not chosen:
            table.account.warn(
                f"of several columns, {quoted(table.columns[named])} was read. To choose, set quantity or "
                'columns = { value = "its name" } under [sensor].'
            )
        return named
    if len(numeric) == 1:
        return numeric[0]
    raise FieldmeshError(
        f"{table.name}: which column holds the readings? It could be "
        f"{listed([table.label(column) for column in numeric]) or 'none'}. "
        'Name it under [sensor], like columns = { value = "its name" }.'
    )


def _counts_rows(table: Table, column: int) -> bool:
    cells = [canonical(cell) for cell in table.head(column)]
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    steps = set(np.diff([int(cell) for cell in cells]).tolist())
    return len(steps) == 1 and steps.pop() > 0


def _first_is_time(table: Table, known_to_be_no_node: bool) -> bool:
    """Whether a first column with an unfamiliar name holds the times."""
    cells = table.head(0)
    if not table.columns[0] or table.kind(0) == "text":
        return True
    if all(re.fullmatch(r"1\d{9}(\d{3})?([.,]\d+)?", cell) for cell in cells) and cells == sorted(cells):
        return True  # Unix time
    return _counts_rows(table, 0) and (known_to_be_no_node or cells[0] in ("0", "1"))


def find_shape(table: Table, sensor: SensorSettings, nodes: Nodes | None, several: bool) -> Shape:
    """`nodes` is None where the readings themselves name the nodes; `several` if there are more files."""
    table.assign(sensor.columns, "columns")
    time = time_columns(table)
    if not any(table.columns):
        _name_evident_columns(table, time, nodes, several)
        time = time_columns(table)
    titled = np.zeros(len(table.columns), bool)
    if nodes is not None:
        titled = nodes.match(table.columns, titles=True) != UNKNOWN
        time = [column for column in time if not titled[column] or table.kind(column) == "time"]
    node = table.find((*headers.NODE, *headers.MAC))
    if not time and node != 0 and not titled[0] and _first_is_time(table, nodes is not None):
        time = [0]
    spare = {*time, node, *(table.find(name) for name in (*headers.COUNTER, *headers.DATE, *headers.TIME))}
    others = [c for c in range(len(table.columns)) if c not in spare or (titled[c] and c not in time)]
    if time:
        others = [c for c in others if table.columns[c] or not table.has_header or not _counts_rows(table, c)]
    measured = any(table.has(names) for names in (headers.VALUE, *headers.QUANTITIES.values()))
    if node is not None and table.columns[node].lower() == "id" and _counts_rows(table, node):
        # The key of a database export, unless these are the nodes, each with one reading.
        node = node if len(others) == 1 and not several else None
    if node is not None and titled[others].sum() < 2:
        table.account.note(f"a row to each reading, nodes in {table.label(node)}")
        return _one_value(Shape(table, time, node=node), others, sensor)
    own = nodes is not None and nodes.match([_file_id(table)], titles=True)[0] != UNKNOWN
    if not titled[others].any() and (own or (several and (measured or len(others) == 1))):
        table.account.note("the readings of the node that the file is named after")
        return _one_value(Shape(table, time, titles=[_file_id(table)]), others, sensor)
    return _wide(Shape(table, time), others, nodes is None)


def _one_value(shape: Shape, others: list[int], sensor: SensorSettings) -> Shape:
    shape.columns = [_value_column(shape.table, others, sensor)]
    shape.table.account.note(f"readings from {shape.table.label(shape.columns[0])}")
    return shape


def _wide(shape: Shape, others: list[int], names_nodes: bool) -> Shape:
    table = shape.table
    remarks = [
        column
        for column in others
        if not table.columns[column]
        or (
            names_nodes
            and not any(re.search(r"(?m)^\W*\d", piece) for piece in table.pieces(column))
            and table.kind(column) == "text"
        )
    ]
    if remarks:
        labels = listed([table.label(column) for column in remarks])
        table.account.warn(f"left out for having no name or no numbers: {labels}.")
    shape.columns = sorted(set(others) - set(remarks))
    shape.titles = [table.columns[column] for column in shape.columns]
    if not shape.columns:
        raise FieldmeshError(f"{table.name}: has no columns of readings. Give each node a column.")
    table.account.note("a column to each node")
    return shape
