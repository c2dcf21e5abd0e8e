"""The equations that each node holds, and the whitened unknowns in which nodes work.

    coefficients = origin + colouring @ unknowns

The colouring comes from the features alone, and the origin is only the target's usual level. So features
of any size and offset suit single precision, and no node is handed any part of the answer.
"""

from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Inputs
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.tasks.agreement.node_rows import NodeRows, groups, read_node_rows
from fieldmesh.tasks.agreement.samples import past_readings, typical_and_spread
from fieldmesh.tasks.regression.params import scalars_of
from fieldmesh.tasks.regression.settings import Settings

_DEPENDENT = 1e-9  # a singular value this small, among columns of equal length, is none
_MOST_UNKNOWNS = 64


@dataclass(frozen=True, eq=False)
class Data:
    names: list[str]  # of the coefficients
    features: Floats  # one row for each of `table`, or else for each node; the intercept's column included
    table: NodeRows | None
    offset: float  # the target's usual level, or 0 if there is no intercept
    spread: float  # of a node's targets about that, in the 2-norm; may be 0

    @property
    def batches(self) -> int:
        return 1 if self.table is None else len(np.unique(self.table.batches))


def read(project: Project, settings: Settings) -> Data:
    table, nodes = None, len(project.nodes)
    if settings.data:
        sensor = project.settings.sensor
        if sensor.replay or sensor.driver:
            raise project.problem(
                "task.data", "this table and [sensor] both give the target. Remove one of them."
            )
        table = read_node_rows(project, settings.data, settings.target, settings.features, settings.batch)
        names, features = table.names, table.features
        offset = float(np.float32(np.median(table.targets))) if settings.intercept else 0.0
        spread = float(
            np.linalg.norm(table.targets - offset) / np.sqrt(nodes * len(np.unique(table.batches)))
        )
    else:
        for key in ("target", "batch"):
            if getattr(settings, key):
                raise project.problem(f"task.{key}", "names a column of data. Set data, or remove this key.")
        names, features = _node_features(project, settings)
        offset, spread = typical_and_spread(project, past_readings(project))
        if not settings.intercept:
            offset, spread = 0.0, float(np.hypot(offset, spread))
    if settings.intercept:
        alone = table.target_name if table else "estimate"
        names = ["intercept", *names] if names else [alone]
        features = np.column_stack([np.ones(len(features)), features])
    if not 1 <= len(names) <= _MOST_UNKNOWNS:
        raise project.problem(
            "task.features",
            f"a model has from 1 to {_MOST_UNKNOWNS} coefficients, not {len(names)}. List the features.",
        )
    if len(set(names)) < len(names):
        raise project.problem("task.features", "two coefficients would have the same name. Rename a column.")
    return Data(names, features, table, offset, spread)


def _node_features(project: Project, settings: Settings) -> tuple[list[str], Floats]:
    nodes, names = project.nodes, settings.features
    if names is None:
        names = ["x", "y"] if nodes.positions is not None and not settings.constraints else []
    features = np.empty((len(nodes), len(names)))
    for k, name in enumerate(names):
        column = nodes.numbers(name)
        if name in ("x", "y") and nodes.positions is not None:
            column = nodes.positions[:, "xy".index(name)]
        if column is None:
            raise project.problem(
                "task.features", f'the node table has no column "{name}". Add it, or name a table under data.'
            )
        if not np.isfinite(column).all():
            first = nodes.ids[int(np.argmin(np.isfinite(column)))]
            raise FieldmeshError(
                f'{project.settings.network.nodes}: node {first} has no "{name}". Fill it in.'
            )
        features[:, k] = column
    return list(names), features


def whitening(data: Data, nodes: int) -> tuple[Floats, list[str]]:
    """The matrix that makes the mean curvature the identity, and the features that depend on each other."""
    lengths = np.linalg.norm(data.features, axis=0) / np.sqrt(nodes * data.batches)
    lengths[lengths == 0] = 1.0
    square = np.linalg.qr(data.features / lengths / np.sqrt(nodes * data.batches), mode="r")
    _, found, turn = np.linalg.svd(square)
    values = np.pad(found, (0, len(turn) - len(found)))
    absent = values < _DEPENDENT
    involved = np.abs(turn[absent]).max(axis=0, initial=0) > 1e-6
    matrix = (turn.T / np.where(absent, 1.0, values)) @ turn / lengths[:, None]
    return matrix, [name for name, is_in in zip(data.names, involved, strict=True) if is_in]


def rows_per_node(data: Data, nodes: int) -> int:
    """In a reading. More rows than unknowns are folded into that many, which changes no fit."""
    if data.table is None:
        return 0
    return min(int(np.bincount(data.table.batches * nodes + data.table.nodes).max()), len(data.names))


def as_inputs(data: Data, blueprint: Blueprint, nodes: int) -> Inputs:
    """Each node's rows of the table, whitened, with one epoch for each batch."""
    table, scalars, size = data.table, scalars_of(blueprint), len(data.names)
    assert table is not None
    rows = np.column_stack([data.features @ blueprint.arrays["colouring"], table.targets - data.offset])
    used, batches = np.unique(table.batches, return_inverse=True)
    values = np.full((len(used), nodes, scalars["rows"], size + 1), np.nan)
    for members in groups(batches * nodes + table.nodes):
        own = rows[members] / scalars["spread"]
        if len(own) > size:
            own = np.asarray(np.linalg.qr(own, mode="r"))[:size]
        values[batches[members[0]], table.nodes[members[0]]] = np.pad(
            own, ((0, scalars["rows"] - len(own)), (0, 0))
        )
    times = table.batch_names and [table.batch_names[batch] for batch in used]
    return Inputs(values.reshape(len(used), nodes, -1), times)
