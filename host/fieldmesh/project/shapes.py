"""The shape of a table of readings: a column to each node, a row to each reading, or one node's file."""

import re
from dataclasses import dataclass, field

import numpy as np

from fieldmesh.arrays import Bools
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import quantities
from fieldmesh.project.nodes import UNKNOWN, Nodes
from fieldmesh.project.settings import SensorSettings
from fieldmesh.tables import headers
from fieldmesh.tables.ids import IdLookup, canonical, natural_order
from fieldmesh.tables.numbers import MISSING_WORDS
from fieldmesh.tables.table import Table
from fieldmesh.tables.time_columns import time_columns
from fieldmesh.wording import counted, listed, quoted

_ROLES = ("time", "date", "node", "value")
_ROW_NUMBER = re.compile(
    r"n|no|nr|num|number|count|counter|seq|scan|line|idx|entry_?id|rec(ord)?_?(no|nr)?", re.I
)
_ID_WORD = re.compile(r"id$|logger|(?<![a-z])(id|sta|station|site|serial|code|poste)(?![a-z])", re.I)
_NUMBER_BEGINS = re.compile(r"^[^\w\n]*\d", re.MULTILINE)


@dataclass
class Shape:
    table: Table
    time: list[int]
    columns: list[int] = field(default_factory=list)  # of values
    titles: list[str] = field(default_factory=list)  # the node of each, unless there is a column of nodes
    node: int | None = None
    by_file_name: bool = False  # the one title is from the name of the file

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


def _holds_ids(table: Table, column: int, nodes: Nodes | None) -> bool:
    cells = [canonical(cell) for cell in table.head(column)]
    if nodes is not None:
        return bool(np.mean(nodes.match(cells) != UNKNOWN) > 0.5)
    times = table.head(0)
    return table.kind(column) == "text" or (all(map(str.isdigit, cells)) and len(set(times)) < len(times))


def _name_evident_columns(table: Table, time: list[int], nodes: Nodes | None, one_node: bool) -> None:
    """Names the columns of a table that has no header, if their number and content show what they are."""
    count = len(table.columns)
    timed = bool(time) or _runs_like_time(table, False)
    time = time or [0]
    rest = [column for column in range(count) if column not in time]
    if len(rest) == 2 and _holds_ids(table, rest[0], nodes):
        roles = ["node", "value"]
    elif len(rest) == 1 and one_node:
        roles = ["value"]
    elif table.take_comment_as_header(lambda names: _fit(names, nodes, len(rest) if timed else count)):
        return
    elif nodes is not None and len(nodes.listed) == (len(rest) if timed else count):
        time, rest = (time, rest) if timed else ([], list(range(count)))
        roles = list(nodes.listed)
        every = [*["date", "time"][2 - len(time) :], *roles]
        key = f", or set columns = [{', '.join(map(quoted, every))}] under [sensor]" if count < 13 else ""
        table.account.warn(
            f"has no header, so its {counted(len(rest), 'column')} of readings were taken to be the "
            f"{counted(len(rest), 'node')} in their order. To confirm that, add a header of ids{key}."
        )
    else:
        roles_of_one = f"time = {time[-1] + 1}, value = {count}"
        long = "time = 1, node = 2, value = 3" if count > 2 and not one_node else ""
        remedy = f"count them from 1 under [sensor], like columns = {{ {long or roles_of_one} }}"
        wide = "" if one_node else "If each column is a node, add a header of their ids. Otherwise "
        raise FieldmeshError(
            f"{table.name}: has no header, and what its {count} columns hold is not evident. "
            f"{wide or 'Add a header, or '}{remedy}."
        )
    names = dict(zip([*time, *rest], [*["date", "time"][2 - len(time) :], *roles], strict=True))
    table.take_as([table.columns[column] or names[column] for column in range(count)])


def _fit(names: list[str], nodes: Nodes | None, columns: int) -> bool:
    """Whether the words of a comment say more of the columns than the order of the nodes does."""
    return (
        nodes is None
        or len(nodes.listed) != columns
        or bool((nodes.match(names, titles=True) != UNKNOWN).any())
    )


def _counts_rows(table: Table, column: int) -> bool:
    cells = [canonical(cell) for cell in table.head(column)]
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    steps = set(np.diff([int(cell) for cell in cells]).tolist())
    return len(steps) == 1 and steps.pop() > 0


def _first_is_time(table: Table, known_to_be_no_node: bool) -> bool:
    """Whether a first column with an unfamiliar name holds the times."""
    return not table.columns[0] or _runs_like_time(table, known_to_be_no_node)


def _runs_like_time(table: Table, known_to_be_no_node: bool) -> bool:
    cells = table.head(0)
    if table.kind(0) == "text":
        return True
    if all(re.fullmatch(r"1\d{9}(\d{3})?([.,]\d+)?", cell) for cell in cells) and cells == sorted(cells):
        return True  # Unix time
    return _counts_rows(table, 0) and (known_to_be_no_node or cells[0] in ("0", "1"))


def _numbers_rows(table: Table, column: int, time: list[int]) -> bool:
    """Whether a column beside the times is a logger's count of its rows."""
    name = table.columns[column]
    if name == "#":
        return True
    placed = column < time[0] if name else table.has_header
    return (placed or bool(_ROW_NUMBER.fullmatch(name.rstrip(".")))) and _counts_rows(table, column)


def _column_of_ids(table: Table, time: list[int], others: list[int], nodes: Nodes | None) -> int | None:
    """A column of ids under an unfamiliar name: it holds the nodes, or tells rows of one time apart."""
    times = list(zip(*(table.head(column) for column in time), strict=True))
    for column in others[:60] if len(others) > 1 else ():
        if table.kind(column) == "text" or _ID_WORD.search(table.columns[column]):
            cells = table.head(column)
            if nodes is not None and _holds_ids(table, column, nodes):
                return column
            if times and len(set(times)) * 1.5 <= len(set(zip(times, cells, strict=True))) == len(cells):
                return column
    return None


def _names_no_node(table: Table, column: int, nodes: Nodes) -> bool:
    if (nodes.match(table.head(column)) != UNKNOWN).any():
        return False
    return bool((nodes.match(table.distinct(column)[0]) == UNKNOWN).all())


@dataclass(frozen=True)
class ShapeFinder:
    sensor: SensorSettings
    nodes: Nodes | None  # None where the readings themselves name the nodes
    excluded: IdLookup
    several: bool  # there are more files

    def find(self, table: Table, file_id: str) -> Shape:
        table.assign(self.sensor.columns, "columns")
        shape = self._find(table, file_id)
        # A column that the user calls humidity is at hand for `quantity`, even if it is not read.
        measured = [
            c
            for c, name in enumerate(table.columns)
            if table.is_assigned(c) and quantities.heading(name).quantity
        ]
        used = [*shape.time, shape.node, *shape.columns, table.find(headers.QUANTITY), *measured]
        table.check_obeyed(used, "columns", _ROLES)
        return shape

    def _find(self, table: Table, file_id: str) -> Shape:
        nodes = self.nodes
        own = nodes is not None and nodes.match([file_id], titles=True)[0] != UNKNOWN
        time = time_columns(table)
        if (
            not any(name for column, name in enumerate(table.columns) if column not in time)
            and not table.has_header
        ):
            _name_evident_columns(table, time, nodes, self.several or own)
            time = time_columns(table)
        titled = np.zeros(len(table.columns), bool)
        if nodes is not None:
            titled = nodes.match(table.columns, titles=True) != UNKNOWN
            time = [c for c in time if not titled[c] or table.kind(c) == "time" or table.is_assigned(c)]
        else:
            titled[[c for c, name in enumerate(table.columns) if self.excluded.find(name) is not None]] = True
        node, value = table.find((*headers.NODE, *headers.MAC)), table.find(headers.VALUE)
        if not time and 0 not in (node, value) and not titled[0] and _first_is_time(table, nodes is not None):
            time = [0]
        spare = {
            *time,
            node,
            *(table.find(name) for name in (*headers.COUNTER, *headers.DATE, *headers.TIME)),
        }
        others = [c for c in range(len(table.columns)) if c not in spare or (titled[c] and c not in time)]
        if time and len(others) > 1:
            counters = [c for c in others if c != value and not titled[c] and _numbers_rows(table, c, time)]
            if counters:
                table.account.note(f"rows are numbered in {listed([table.label(c) for c in counters])}")
            others = sorted(set(others) - set(counters))
        named = 0 if nodes is None else int(titled[others].sum())
        if own and not named and nodes is not None:
            # A table of several nodes may have a number in its name by chance, like week1.csv.
            owners = list(quantities.shared_owners(quantities.headings(table, others)))
            own = np.count_nonzero(nodes.match(owners) != UNKNOWN) < 2
            own &= self.several or not nodes.other_id_column([table.columns[c] for c in others])
        told = table.is_assigned(value) or (value is not None and isinstance(self.sensor.columns, list))
        if not table.is_assigned(node):
            node = (
                None
                if named > 1 and not told
                else self._node_column(table, node, time, others, own or named > 0)
            )
        if node is not None:
            table.account.note(f"a row to each reading, nodes in {table.label(node)}")
            return self._one_value(Shape(table, time, node=node), [c for c in others if c != node])
        if told or (not named and (own or self._is_one_node(table, [c for c in others if not titled[c]]))):
            table.account.note(f"the readings of the node that the file is named after, {quoted(file_id)}")
            return self._one_value(Shape(table, time, titles=[file_id], by_file_name=True), others)
        return self._wide(Shape(table, time), others, titled)

    def _node_column(
        self, table: Table, node: int | None, time: list[int], others: list[int], placed: bool
    ) -> int | None:
        """`node` has a name for ids. `placed` if the name of the file or of a column is that of a node."""
        if node is not None and table.columns[node].lower() == "id" and _counts_rows(table, node):
            # The key of a database export, unless these are the nodes, each with one reading.
            node = node if len(others) == 1 and not self.several else None
        if node is not None and (self.nodes is None or not _names_no_node(table, node, self.nodes)):
            return node
        if placed:
            return node if node is not None and len(table.distinct(node)[0]) > 1 else None
        quantity = table.find(headers.QUANTITY)
        found = _column_of_ids(table, time, [c for c in others if c != quantity], self.nodes)
        return node if found is None else found

    def _is_one_node(self, table: Table, others: list[int]) -> bool:
        found = quantities.headings(table, others)
        if self.several:
            measured = any(table.has(names) for names in (headers.VALUE, *headers.QUANTITIES.values()))
            if measured or len(others) == 1:
                return True
        if (
            table.has(headers.VALUE)
            and len(others) > 1
            and (table.has(headers.QUANTITY) or any(each.bare for each in found.values()))
        ):
            return True
        return quantities.are_one_node(found, self.sensor.column_quantity)

    def _one_value(self, shape: Shape, others: list[int]) -> Shape:
        shape.columns = [quantities.value_column(shape.table, others, self.sensor)]
        shape.table.account.note(f"readings from {shape.table.label(shape.columns[0])}")
        return shape

    def _wide(self, shape: Shape, others: list[int], titled: Bools) -> Shape:
        table = shape.table
        remarks = [
            c
            for c in others
            if not table.columns[c] or (self.nodes is None and not titled[c] and _holds_words(table, c))
        ]
        if remarks:
            labels = listed([table.label(column) for column in remarks])
            table.account.warn(f"left out for having no name or no numbers: {labels}.", quirk="no numbers")
        titles = self._titles(table, sorted(set(others) - set(remarks)), titled)
        shape.columns, shape.titles = list(titles), list(titles.values())
        if not shape.columns:
            raise FieldmeshError(f"{table.name}: has no columns of readings. Give each node a column.")
        table.account.note("a column to each node")
        return shape

    def _titles(self, table: Table, columns: list[int], titled: Bools) -> dict[int, str]:
        """The node of each column that holds the quantity wanted."""
        nodes, wanted = self.nodes, self.sensor.column_quantity
        titles = {column: table.columns[column] for column in columns}
        found = quantities.headings(table, columns)
        # A name that is a node's in full, or that the user has excluded, is taken at its word.
        found = {
            c: each for c, each in found.items() if not titled[c] or (nodes is not None and each.by_unit)
        }
        kinds = {c: each.quantity for c, each in found.items() if each.quantity}
        if quantities.shared_owners(found):
            if wanted not in kinds.values():
                raise quantities.lacking(table, list(kinds.values()), self.sensor)
            table.account.note(f"only the columns of {wanted}")
            return {
                c: (found[c].owner or title) if c in kinds else title
                for c, title in titles.items()
                if kinds.get(c, wanted) == wanted
            }
        if len(kinds) == len(columns):
            quantities.refuse_another(table, list(kinds.values()), self.sensor)
        if nodes is not None:
            owned = [c for c, kind in kinds.items() if kind == wanted or len(set(kinds.values())) == 1]
            matched = nodes.match([found[c].owner for c in owned], titles=True) != UNKNOWN
            return titles | {
                c: found[c].owner for c, fits in zip(owned, matched, strict=True) if fits and not titled[c]
            }
        # "battery" beside a, b and c is no node, but "battery room" is one.
        all_named = len(kinds) == len(found) and wanted in kinds.values()
        odd = [
            c
            for c, kind in kinds.items()
            if kind != wanted
            and (all_named or found[c].bare or (found[c].by_unit and wanted in kinds.values()))
        ]
        if odd and len(odd) < len(found):
            table.account.warn(
                f"left out as another quantity: {listed([table.label(c) for c in odd])}. "
                "To replay other columns, list their names as ids in a node table.",
                quirk="another quantity",
            )
            for column in odd:
                del titles[column]
        return titles


def _holds_words(table: Table, column: int) -> bool:
    """Whether a column holds remarks or times, and no readings."""
    if table.kind(column) == "time":
        return True
    if any(_NUMBER_BEGINS.search(piece) for piece in table.pieces(column)):
        return False
    return any(cell.lower() not in MISSING_WORDS for cell in table.distinct(column)[0])
