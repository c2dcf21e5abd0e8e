"""The nodes of a project, from the node table or from the ids that other tables use."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import cached_property
from itertools import chain

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.positions import position_columns, read_positions
from fieldmesh.project.settings import NetworkSettings
from fieldmesh.tables import headers, limits
from fieldmesh.tables.account import Account
from fieldmesh.tables.ids import IdLookup, as_written, canonical, parse_mac
from fieldmesh.tables.layout import cell_kind
from fieldmesh.tables.numbers import MISSING_WORDS
from fieldmesh.tables.table import Table
from fieldmesh.wording import listed, quoted, raise_all

EXCLUDED, UNKNOWN = -1, -2
_ROLES = ("id", "x", "y", "latitude", "longitude", "mac", "board")

MakeError = Callable[[str, str], FieldmeshError]  # Project.problem


class Nodes:
    """The nodes in use, in the order of their table. Excluded nodes are left out of everything."""

    def __init__(self, ids: Sequence[str], source: str, network: NetworkSettings, problem: MakeError) -> None:
        check_count(source, len(ids))
        self._source = source
        self._roster = IdLookup(as_written(ids))
        found = [self._roster.find(name) for name in network.exclude]
        if None in found:
            strangers = [name for name, row in zip(network.exclude, found, strict=True) if row is None]
            raise problem(
                "network.exclude", f"{source} has no node {listed(strangers)}. Mend or remove the id."
            )
        self._kept = np.ones(len(ids), bool)
        self._kept[[row for row in found if row is not None]] = False
        if not self._kept.any():
            raise problem("network.exclude", "leaves no nodes. Exclude fewer.")
        self._indices = np.where(self._kept, np.cumsum(self._kept) - 1, EXCLUDED)
        self._table: Table | None = None
        self._id_column = 0
        self.ids = tuple(name for name, kept in zip(self._roster.ids, self._kept, strict=True) if kept)
        self.listed = self._roster.ids  # the excluded ones too
        self.positions: Floats | None = None
        self.macs: tuple[bytes | None, ...] = (None,) * len(self.ids)
        self.boards: tuple[str | None, ...] = (None,) * len(self.ids)

    def __len__(self) -> int:
        return len(self.ids)

    def index(self, node: object) -> int:
        """The position of a node in `ids`. Raises KeyError for one that is unknown or excluded."""
        row = self._roster.find(str(node))
        if row is None or not self._kept[row]:
            raise KeyError(node)
        return int(self._indices[row])

    def numbers(self, column: str | Sequence[str]) -> Floats | None:
        """A further column of the node table, or None if there is none of that name."""
        found = None if self._table is None else self._table.find(column)
        if self._table is None or found is None or found == self._id_column:
            return None
        return self._table.numbers(found, rows=self._kept)[self._kept]

    def cells(self, column: str) -> list[tuple[str, str]]:
        """Each node's place in the node table and its cell of a further column; empty if there is none."""
        found = None if self._table is None else self._table.find(column)
        if self._table is None or found is None or found == self._id_column:
            return []
        cells = self._table.text(found)
        return [(self._table.place(row), cells[row]) for row in np.flatnonzero(self._kept).tolist()]

    def match(self, names: Sequence[str], account: Account | None = None, titles: bool = False) -> Ints:
        """The index of each name, or EXCLUDED, or UNKNOWN. `titles` are headers or file names."""
        roster = self._roster
        rows = [roster.find_title(name) if titles else roster.find(name) for name in names]
        respelt = [
            f"{quoted(name)} as {quoted(roster.ids[row])}"
            for name, row in zip(names, rows, strict=True)
            if row is not None and roster.exact(name) is None
        ]
        if respelt and account:
            text = f"ids spelt otherwise than in {self._source} were matched: {listed(respelt, shown=3)}"
            if titles:
                account.note(text)
            else:
                account.warn(text, quirk="ids spelt otherwise")
        return np.array([UNKNOWN if row is None else self._indices[row] for row in rows], np.int32)

    def other_id_column(self, names: Sequence[str]) -> str:
        """Advice to take the ids from another column of the node table, if that has more of `names`."""
        table, names = self._table, names[:200]
        if table is None:
            return ""
        best, most = None, int(np.sum(self.match(names, titles=True) != UNKNOWN))
        for column, lookup in self._other_ids.items():
            found = sum(
                lookup.find_title(name) is not None or bool(lookup.find_within(name)) for name in names
            )
            if found > most and found * 2 >= len(names):
                best, most = column, found
        if best is None:
            return ""
        place = quoted(table.written(best)) if table.written(best) else best + 1
        return (
            f"They are in {table.label(best)} of {table.name}: set node_columns = {{ id = {place} }} "
            "under [network]."
        )

    @cached_property
    def _other_ids(self) -> dict[int, IdLookup]:
        """The further columns of the node table that could serve as ids."""
        table = self._table
        if table is None:
            return {}
        taken = {self._id_column, *chain(*position_columns(table))}
        columns = {c: table.text(c) for c in range(min(len(table.columns), 60)) if c not in taken}
        return {c: IdLookup(cells) for c, cells in columns.items() if len(set(cells) - {""}) == len(cells)}

    def within(self, text: str) -> dict[tuple[int, int], str]:
        """The ids that are a part of a longer name, as `IdLookup.find_within` places them."""
        return {place: self.listed[row] for place, row in self._roster.find_within(text).items()}

    def match_column(self, table: Table, column: int) -> tuple[Ints, str]:
        """`match` for each row of a table, and a sentence naming the unknown ids, if any."""
        names, codes = table.distinct(column)
        check_count(table.name, len(names))
        indices = self.match(names, table.account)
        unknown = np.flatnonzero(indices == UNKNOWN)
        examples = [
            f"{quoted(names[code])} ({table.account.line_word} {table.line(int(np.argmax(codes == code)))})"
            for code in unknown[:5]
        ]
        sentence = (
            f"{table.label(column)} has ids that are not in {self._source}: {listed(examples, len(unknown))}"
        )
        return indices[codes], sentence if examples else ""

    def _describe(self, table: Table, id_column: int, range_m: float | None) -> list[str]:
        """Takes what the node table adds to the ids, and returns its problems."""
        self._table, self._id_column = table, id_column
        problems = []
        try:
            self.positions = read_positions(table, self._kept, range_m)
        except FieldmeshError as error:
            problems.append(str(error))
        rows = np.flatnonzero(self._kept).tolist()
        if table.has(headers.BOARD):
            cells = table.text(headers.BOARD)
            self.boards = tuple(cells[row] or None for row in rows)
        if table.has(headers.MAC):
            cells = table.text(headers.MAC)
            self.macs = tuple(parse_mac(cells[row]) for row in rows)
            problems += [
                f"{table.place(row)}: {quoted(cells[row])} is not a MAC address. Write six bytes, "
                "like 24:6F:28:01:02:03, or leave the cell empty."
                for row, mac in zip(rows, self.macs, strict=True)
                if mac is None and cells[row].lower() not in MISSING_WORDS
            ]
            macs = {row: mac.hex(":") for row, mac in zip(rows, self.macs, strict=True) if mac}
            problems += _repeats(table, macs, "the MAC address")
        table.skip("excluded", ~self._kept)
        return problems


def check_count(name: str, count: int) -> None:
    if count > limits.NODES:
        raise limits.too_large(name, f"names {count:,} nodes", f"{limits.NODES:,}", "Is it the right file?")


def _repeats(table: Table, cells: dict[int, str], what: str) -> list[str]:
    first: dict[str, int] = {}
    return [
        f"{table.place(row)}: {what} {quoted(cell)} is already in {table.account.line_word} "
        f"{table.line(first[cell])}. Give each node its own."
        for row, cell in cells.items()
        if first.setdefault(cell, row) != row
    ]


def _name_evident_columns(table: Table) -> None:
    names = ["id"]
    lengths = ["x", "y"]
    for column in range(1, len(table.columns)):
        if any(map(parse_mac, table.head(column))):
            names.append("mac")
        else:
            names.append(lengths.pop(0) if lengths and table.kind(column) == "number" else "")
    if "" in names or len(lengths) == 1:
        if table.take_comment_as_header():
            return
        raise FieldmeshError(
            f"{table.name}: has no header, and its {len(names)} columns are not evidently id, x and y. "
            "Add a header, or count from 1 under [network], like node_columns = { id = 1, x = 2, y = 3 }."
        )
    table.take_as(names)


def _id_column(table: Table) -> int:
    found = table.find(("id", *headers.NODE))
    flags = found is not None and table.columns[found].lower() == "sensor" and found > 0
    if found is not None and (not flags or table.is_assigned(found)):
        return found
    first = [canonical(cell) for cell in table.head(0)]
    plain_ids = table.kind(0) == "text" or all(cell.isdigit() for cell in first)
    worded = "number" not in map(cell_kind, table.columns)  # or the header may be a faulty first row
    if worded and not headers.is_known(table.columns[0]) and plain_ids and len(set(first)) == len(first):
        return 0
    remedy = "Add one, or point to it under [network], like node_columns = { id = 1 }."
    return table.need(("id", "sensor", *headers.MAC), remedy)


def _is_slip(name: str) -> bool:
    return bool(get_close_matches(name.lower(), _ROLES, cutoff=0.8))


def read_nodes(table: Table, network: NetworkSettings, problem: MakeError) -> Nodes:
    check_count(table.name, len(table))
    table.assign(network.node_columns, "node_columns")
    # Tasks may read a further column of any name, so only a slip in the name of a role is a fault.
    sound = [c for c, name in enumerate(table.columns) if headers.is_known(name) or not _is_slip(name)]
    table.check_obeyed(sound, "node_columns", _ROLES)
    if not any(table.columns):
        _name_evident_columns(table)
    column = _id_column(table)
    table.account.note(f"ids from {table.label(column)}")
    ids = table.text(column)
    problems = [
        f"{table.place(row)}: has no id. Add one, or remove the row." for row, i in enumerate(ids) if not i
    ]
    problems += _repeats(table, {row: canonical(name) for row, name in enumerate(ids) if name}, "the id")
    try:
        nodes = Nodes(ids, table.name, network, problem)
    except FieldmeshError as error:
        raise FieldmeshError("\n".join([*problems[:20], str(error)])) from None
    raise_all(problems + nodes._describe(table, column, network.range_m))
    return nodes
