"""The readings to replay, as one value to each epoch and node."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import sense
from fieldmesh.project.grid import Series, is_regular
from fieldmesh.project.nodes import EXCLUDED, UNKNOWN, Nodes
from fieldmesh.project.quantities import rows_of_quantity
from fieldmesh.project.settings import SensorSettings
from fieldmesh.project.shapes import Shape
from fieldmesh.tables import limits
from fieldmesh.tables.account import Account
from fieldmesh.tables.clock import NO_TIME, SECOND, Clock
from fieldmesh.tables.times import TimeReader
from fieldmesh.wording import counted, listed, quoted, raise_all

# What loggers and archives write for no reading. A DS18B20 that has come loose gives -127.
_LIKELY_MARKERS = (-99999, -32768, -9999.9, -9999, -999.99, -999.9, -999, -200, -127, -99.9, -99)
_LIKELY_MARKERS += (999, 999.9, 9999, 9999.9, 32767, 65535, 99999)  # type: ignore[assignment]


@dataclass(frozen=True)
class Readings:
    values: Floats  # (epochs, nodes), NaN where there is no reading
    times: Sequence[str]  # of each epoch: ISO 8601 for dates, otherwise as written


@dataclass
class _Block:
    """One table's numbers. Each row of `values` is from one node, or each column is."""

    shape: Shape
    values: Floats  # (rows, columns)
    nodes: Ints  # (rows, 1) or (1, columns)
    rows: Bools  # those in use
    ticks: Ints = field(init=False)  # the time of each row

    @property
    def series(self) -> Ints:
        return self.nodes[:, 0] if self.shape.node is not None else np.zeros(len(self.rows), np.int8)


def _long_block(shape: Shape, node_column: int, nodes: Nodes, sensor: SensorSettings) -> _Block:
    table = shape.table
    rows = rows_of_quantity(table, sensor)
    indices, unknown = nodes.match_column(table, node_column)
    if unknown:
        advice = nodes.other_id_column(shape.ids())
        table.account.warn(f"{unknown}. Their rows were skipped. {advice}".strip(), quirk="unknown ids")
    table.skip("unknown node", rows & (indices == UNKNOWN))
    table.skip("excluded node", rows & (indices == EXCLUDED))
    rows &= indices >= 0
    values = table.numbers(shape.columns[0], rows=rows, missing=sensor.missing, truth=False, percent=1)
    return _Block(shape, values[:, None], indices[:, None], rows)


def _wide_block(shape: Shape, nodes: Nodes, sensor: SensorSettings) -> _Block:
    table = shape.table
    indices = nodes.match(shape.titles, table.account, titles=True)
    strangers = [quoted(title) for title, i in zip(shape.titles, indices, strict=True) if i == UNKNOWN]
    if strangers:
        advice = nodes.other_id_column(shape.titles)
        text = f"left out, as there is no node of that id: {listed(strangers)}. {advice}"
        table.account.warn(text.strip(), quirk="unknown titles")
    used = [(column, int(i)) for column, i in zip(shape.columns, indices, strict=True) if i >= 0]
    values = np.empty((len(table), len(used)))
    problems: list[str] = []
    owners: dict[int, int] = {}
    for place, (column, node) in enumerate(used):
        if owners.setdefault(node, column) != column:
            problems.append(
                f"{table.name}: columns {owners[node] + 1} and {column + 1} are both for node "
                f"{quoted(nodes.ids[node])}. Rename or remove one."
            )
        try:
            values[:, place] = table.numbers(column, missing=sensor.missing, truth=False, percent=1)
        except FieldmeshError as error:
            problems += str(error).splitlines()
            if "Set decimal" in problems[-1]:
                break
    raise_all(problems)
    shape.columns = [column for column, _ in used]
    rows = rows_of_quantity(table, sensor) if shape.by_file_name and used else np.full(len(table), bool(used))
    if not used:
        table.skip("unknown or excluded node", ~rows)
    return _Block(shape, values, np.array([[node for _, node in used]], np.int32), rows)


def _warn_of_markers(block: _Block) -> None:
    values = block.values
    suspect = np.isin(values, _LIKELY_MARKERS) & block.rows[:, None]
    if not suspect.any():
        return
    ordinary = ~suspect & ~np.isnan(values) & block.rows[:, None]
    low, high = values.min(where=ordinary, initial=np.inf), values.max(where=ordinary, initial=-np.inf)
    margin = (high - low) / 20 if ordinary.any() else 0
    table = block.shape.table
    for marker in np.unique(values[suspect]).tolist():
        if not low - margin <= marker <= high + margin:
            found = suspect & (values == marker)
            table.account.warn(
                f"{marker:g} is far from the other readings and occurs {counted(int(found.sum()), 'time')}. "
                f"If it means no reading, set missing = [{marker:g}] under [sensor].",
                table.line(int(np.argmax(found.any(axis=1)))),
                quirk=f"marker {marker}",
            )


def _occurrences(series: Ints) -> Ints:
    """How many rows of the same node come before each row."""
    order = np.argsort(series, kind="stable")
    counts = np.empty(len(series), np.int64)
    counts[order] = np.arange(len(series)) - np.searchsorted(series[order], series[order])
    return counts


def _read_blocks(
    shapes: list[Shape], nodes: Nodes, sensor: SensorSettings, zone: dt.tzinfo | None
) -> tuple[list[_Block], Clock, Ints]:
    times = TimeReader(sensor.date_order, zone)
    blocks: list[_Block] = []
    problems: list[str] = []
    series: list[Ints] = []
    for shape in shapes:
        series.append(np.zeros(len(shape.table), np.int8))
        try:
            long = shape.node is not None
            block = (
                _long_block(shape, shape.node or 0, nodes, sensor)
                if long
                else _wide_block(shape, nodes, sensor)
            )
            _warn_of_markers(block)
            blocks.append(block)
            series[-1] = block.series
        except FieldmeshError as error:
            problems += str(error).splitlines()
        try:
            if shape.time:
                times.add(shape.table, shape.time)
            else:
                shape.table.account.note("no time column, so each node's readings are taken in their order")
                times.add_counts(shape.table, _occurrences(series[-1]))
        except FieldmeshError as error:
            raise FieldmeshError("\n".join([*problems[:20], str(error)])) from None
    try:
        clock, ticks = times.finish(series)
    except FieldmeshError as error:
        raise FieldmeshError("\n".join([*problems[:20], str(error)])) from None
    raise_all(problems)
    return blocks, clock, ticks


def _as_rows(block: _Block, clock: Clock, count: int) -> Readings | None:
    """The rows of a wide table one for one, in order of time, if they are evenly spaced."""
    table, ticks = block.shape.table, block.ticks
    rows = np.flatnonzero(block.rows)
    if clock.kind != "label":
        rows = rows[np.argsort(ticks[rows], kind="stable")]
        again = np.flatnonzero(np.diff(ticks[rows]) == 0) + 1
        if not np.array_equal(block.values[rows[again]], block.values[rows[again - 1]], equal_nan=True):
            return None
        repeats, rows = rows[again], np.delete(rows, again)
        if not is_regular(ticks[rows]):
            return None
        table.skip("repeated", np.isin(np.arange(len(table)), repeats))
    _check_size(table.account, len(rows), count)
    in_order = bool((np.diff(rows) > 0).all())
    if not in_order:
        table.account.warn("the rows are not in order of time, and were sorted.")
    table.account.note("evenly spaced, so each row is one epoch")
    values = np.full((len(rows), count), np.nan)
    values[:, block.nodes[0]] = block.values if in_order and len(rows) == len(table) else block.values[rows]
    if clock.kind == "date" or not block.shape.time:
        return Readings(values, clock.texts(ticks[rows]))
    written = table.text(block.shape.time[-1])
    return Readings(values, [written[row] for row in rows.tolist()])


def _check_size(account: Account, epochs: int, count: int) -> None:
    if epochs * count > limits.CELLS:
        what = f"makes {epochs:,} epochs of {count:,} nodes"
        raise limits.too_large(account.name, what, f"{limits.CELLS:,} values")


def _present(block: _Block, first_node: int) -> tuple[Ints, Ints, Floats]:
    """The node, time and value of each reading."""
    present = ~np.isnan(block.values) & block.rows[:, None]
    if block.shape.node is not None:
        block.shape.table.skip("no reading", block.rows & ~present[:, 0])
    nodes = np.broadcast_to(block.nodes, present.shape)[present].astype(np.int32, copy=False)
    nodes += first_node
    return nodes, np.broadcast_to(block.ticks[:, None], present.shape)[present], block.values[present]


def _series(groups: list[list[_Block]], count: int) -> Series:
    """The `count` nodes are numbered anew for each quantity's group of blocks, so that all share one grid."""
    parts = [_present(block, index * count) for index, blocks in enumerate(groups) for block in blocks]
    for blocks in groups:
        blocks.clear()  # their memory is needed for the sort
    nodes, stamps, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return Series.sorted(nodes, stamps, values)


def _step(sensor: SensorSettings, clock: Clock, spacing: int) -> tuple[int, str]:
    if not clock.in_seconds:
        return spacing if clock.kind == "count" else SECOND, ""
    if sensor.step_s:
        return round(sensor.step_s * SECOND), "step_s"
    # A period far below the log's own spacing asks for a quick replay, not for empty epochs.
    if sensor.period_s and sensor.period_s * SECOND > spacing / 2:
        return round(min(sensor.period_s, 1e9) * SECOND), "period_s"
    return spacing, "the usual spacing"


def _on_grid(
    groups: list[list[_Block]], clock: Clock, nodes: Nodes, sensor: SensorSettings, account: Account
) -> list[Readings]:
    timed = [(block.shape.table, block.ticks) for blocks in groups for block in blocks]
    series, columns = _series(groups, len(nodes)), len(groups) * len(nodes)

    def place(tick: int) -> str:
        found = ((table, np.flatnonzero(ticks == tick)) for table, ticks in timed)
        return next(table.place(rows[0]) for table, rows in found if len(rows))

    def text(tick: int) -> str:
        return clock.texts(np.array([tick]))[0]

    if len(clashes := series.contradictions()):
        at, node = int(series.ticks[clashes[0]]), nodes.ids[series.nodes[clashes[0]] % len(nodes)]
        # Clocks go back by an hour in the night, so only a few readings can clash for that reason.
        hours = np.unique(series.ticks[clashes] // (3600 * SECOND))
        at_night = clock.kind == "date" and bool((np.isin(hours % 24, (23, 0, 1, 2, 3))).all())
        remedy = " If the clocks went back, set zone under [sensor]." if at_night else ""
        account.warn(
            f"a node has two different readings at one time, {counted(len(clashes), 'time')} in all, such as "
            f"node {node} at {text(at)}. The first was kept.{'' if clock.zone else remedy}"
        )
    spacing = series.spacing()
    step, source = _step(sensor, clock, spacing)
    first, last = int(series.ticks.min()), int(series.ticks.max())
    epochs = (last - first) // step + 1
    span = f"the times run from {text(first)} ({place(first)}) to {text(last)} ({place(last)})"
    remedy = "Mend any wrong time, or set a longer step_s under [sensor]."
    if epochs * columns > limits.CELLS or epochs > max(100_000, 100 * len(series.ticks)):
        raise FieldmeshError(
            f"{account.name}: {span}, which makes {epochs:,} epochs of {step / SECOND:g} s: "
            f"too many to hold, or nearly all empty. {remedy}"
        )
    start, slots, firsts = series.slots(step, spacing, int(clock.offsets(np.array([first]))[0]))
    values = np.full((int(slots.max()) + 1, columns), np.nan)
    values[slots[firsts], series.nodes[firsts]] = series.values[firsts]
    if source:
        account.note(f"put on epochs of {step / SECOND:g} s ({source}), keeping each node's first reading")
    if later := len(firsts) - np.count_nonzero(firsts):
        account.note(f"{counted(int(later), 'later reading')} in the same epoch not used")
    if (empty := int(np.isnan(values).all(axis=1).sum())) * 2 > len(values):
        account.warn(f"{empty:,} of {len(values):,} epochs have no reading: {span}. {remedy}")
    times = clock.texts(start + step * np.arange(len(values)))
    return [Readings(own, times) for own in np.hsplit(values, len(groups))]


def _why_empty(shapes: list[Shape], nodes: Nodes) -> str:
    names = list(dict.fromkeys(name for shape in shapes[:200] for name in shape.ids()))
    shape = shapes[0]
    if (nodes.match(names, titles=shape.node is None) != UNKNOWN).any():
        return (
            "has no reading with a time for any node: its cells are empty, among missing, or of excluded "
            "nodes. Fill them in, or mend missing or exclude."
        )
    if shape.by_file_name:
        remedy = f"Rename each file after its node, like {nodes.ids[0]}{shape.table.path.suffix}."
    elif shape.node is None:
        remedy = "Head each column with the id of its node or, if the file is one node's, name it after that."
    else:
        remedy = f"Mend those in {shape.table.label(shape.node)}."
    return (
        f"has no reading for any node. It names {listed([quoted(name) for name in names])}; the nodes are "
        f"{listed([quoted(name) for name in nodes.ids])}. "
        + (nodes.other_id_column(names) or f"They need the same ids. {remedy}")
    )


def _timed_blocks(
    shapes: list[Shape], nodes: Nodes, sensor: SensorSettings, zone: dt.tzinfo | None, account: Account
) -> tuple[list[_Block], Clock]:
    blocks, clock, all_ticks = _read_blocks(shapes, nodes, sensor, zone)
    ticks = np.split(all_ticks, np.cumsum([len(shape.table) for shape in shapes])[:-1])
    for block, times in zip(blocks, ticks, strict=True):
        block.ticks = times
        if (timeless := block.rows & (times == NO_TIME)).any():
            where = block.shape.table.skip("no time", timeless)
            block.shape.table.account.warn(f"rows with no time were skipped ({where}).", quirk="no time")
            block.rows &= ~timeless
    if not any((~np.isnan(block.values[block.rows])).any() for block in blocks):
        raise FieldmeshError(f"{account.name}: {_why_empty(shapes, nodes)}")
    sense.warn_of_mixed_units(shapes, account)
    return blocks, clock


def _refuse_shared_cells(by_quantity: dict[str, list[_Block]]) -> None:
    """A table that names no quantity would give the same numbers for each."""
    takers: dict[tuple[str, int, int], str] = {}
    for quantity, blocks in by_quantity.items():
        for block in (block for block in blocks if block.rows.any()):
            table = block.shape.table
            for column in block.shape.columns:
                other = takers.setdefault((table.name, column, int(block.rows.argmax())), quantity)
                if other != quantity:
                    raise FieldmeshError(
                        f"{table.name}: nothing tells whether {table.label(column)} holds {other} or "
                        f"{quantity}. Name the quantity in each header, in a column headed quantity, or as "
                        f"the name of each file in a folder, like {quantity}.csv."
                    )


def read_readings(
    wanted: list[tuple[SensorSettings, list[Shape]]], nodes: Nodes, zone: dt.tzinfo | None, account: Account
) -> list[Readings]:
    """Those of each quantity, on the same epochs. `account` is that of the one file, or of all together."""
    sensor, by_quantity, clocks = wanted[0][0], {}, []
    for own, shapes in wanted:
        try:
            by_quantity[own.column_quantity], clock = _timed_blocks(shapes, nodes, own, zone, account)
        except FieldmeshError as error:
            raise (
                FieldmeshError(f"{error} (This is about {own.quantity}.)") if wanted[1:] else error
            ) from None
        clocks.append(clock)
    _refuse_shared_cells(by_quantity)
    clock, groups = clocks[0], list(by_quantity.values())
    if any(other.kind != clock.kind for other in clocks):
        kinds = listed([f"{c.kind}s for {name}" for name, c in zip(by_quantity, clocks, strict=True)])
        raise FieldmeshError(f"{account.name}: the times are {kinds}. Write them all in one way.")

    found = []
    if all(len(blocks) == 1 and blocks[0].shape.node is None for blocks in groups):
        rows = () if sensor.step_s and clock.in_seconds else zip(groups, clocks, strict=True)
        found = [each for blocks, own in rows if (each := _as_rows(blocks[0], own, len(nodes)))]
    if len(found) < len(groups) or any(list(each.times) != list(found[0].times) for each in found[1:]):
        if clock.kind == "label" and len({blocks[0].shape.table.name for blocks in groups}) > 1:
            raise FieldmeshError(
                f"{account.name}: the quantities' rows have different labels, and no times by which to "
                "match them. Give each table the same rows, or a column of times."
            )
        found = _on_grid(groups, clock, nodes, sensor, account)
    sense.warn_of_idle_keys(sensor, clock, account)
    # A node may lack one quantity, so the gaps that count are those in all.
    sense.warn_of_gaps(reduce(np.fmax, (each.values for each in found)), nodes, clock, account)
    return found
