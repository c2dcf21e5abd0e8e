"""Reads a table in which each row is one node's equation: features and a target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.tables import headers
from fieldmesh.tables.table import Table

_BATCH = ("epoch", "batch")


@dataclass(frozen=True, eq=False)
class NodeRows:
    names: list[str]  # of the features
    target_name: str
    features: Floats  # (rows, len(names))
    targets: Floats
    nodes: Ints
    batches: Ints  # each row's index in `batch_names`
    batch_names: list[str] | None  # None if the table has no such column


def read_node_rows(
    project: Project,
    path: str,
    target: str | None,
    features: Sequence[str] | None = None,
    batch: str | None = None,
) -> NodeRows:
    """By default the target is the column "target", and the features are all the other columns."""
    table = project.table(path)
    node = table.need((*headers.NODE, "id"), "Add a column that says whose each row is.")
    goal = table.need(target or "target", "Name the column to fit with target under [task].")
    group = table.need(batch) if batch else table.find(_BATCH)
    taken = (node, goal, group)
    if features is None:
        columns = [column for column in table.content() if column not in taken]
    else:
        columns = [table.need(name, "Mend the list under [task].") for name in features]
    if len({*taken, *columns}) < len(taken) + len(columns):
        raise FieldmeshError(f"{table.name}: a column is named twice under [task]. Give each one role.")
    for column in columns if features is None else ():
        if table.kind(column) in ("time", "text"):
            raise FieldmeshError(
                f"{table.name}: {table.label(column)} holds no numbers. Remove it, or list the columns to "
                "use under [task]."
            )

    nodes = project.node_indices(table, node)
    kept = nodes >= 0
    table.skip("excluded", ~kept)
    values = read_numbers(project, table, [*columns, goal], kept)
    gaps = kept & ~np.isfinite(values).all(axis=1)
    if gaps.any():
        table.account.warn(f"rows with an empty cell were left out: {table.skip('an empty cell', gaps)}.")
    kept &= ~gaps
    if not kept.any():
        raise FieldmeshError(f"{table.name}: has no complete row. Fill in its numbers.")
    names, batches = (None, np.zeros(len(table), int)) if group is None else table.distinct(group)
    return NodeRows(
        [table.columns[column] or f"column {column + 1}" for column in columns],
        table.columns[goal],
        values[kept, :-1],
        values[kept, -1],
        nodes[kept],
        batches[kept],
        names,
    )


def read_numbers(project: Project, table: Table, columns: Sequence[int], rows: Bools) -> Floats:
    missing = project.settings.sensor.missing
    return np.column_stack([table.numbers(column, rows=rows, missing=missing) for column in columns])


def groups(keys: Ints) -> list[Ints]:
    """The indices that share each key, by rising key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
