"""The equations that each node holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.tasks.agreement.node_rows import NodeRows, read_node_rows
from fieldmesh.tasks.agreement.samples import covering_spread, past_readings, typical_and_spread
from fieldmesh.tasks.regression.settings import Settings

_MOST_UNKNOWNS = 64


@dataclass(frozen=True, eq=False)
class Data:
    names: list[str]  # of the coefficients
    features: Floats  # one row for each of `table`, or else for each node; the intercept's column included
    table: NodeRows | None
    offset: float  # the target's usual level, or 0 if there is no intercept
    spread: float  # of a node's targets about that, in the 2-norm; may be 0

    @cached_property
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
        offset, spread = level_and_spread(table.targets, nodes * len(np.unique(table.batches)), settings)
    else:
        for key in ("target", "batch"):
            if getattr(settings, key):
                raise project.problem(f"task.{key}", "names a column of data. Set data, or remove this key.")
        names, features = _node_features(project, settings)
        rows = past_readings(project)
        offset, spread = typical_and_spread(project, rows)
        spread = spread if settings.cost == "huber" else covering_spread(project, rows, spread)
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


def level_and_spread(targets: Floats, shares: int, settings: Settings) -> tuple[float, float]:
    """`Data.offset` and `Data.spread`, for targets that so many nodes and batches share."""
    offset = float(np.float32(np.median(targets))) if settings.intercept else 0.0
    sizes = np.abs(targets - offset)
    if settings.cost == "huber":  # outliers do not move that fit, so they must not set its unit
        sizes = np.minimum(sizes, 5 * np.median(sizes) or np.inf)
    return offset, float(np.linalg.norm(sizes) / np.sqrt(shares))


def rows_per_node(data: Data, nodes: int, settings: Settings) -> int:
    """In a reading. More rows than unknowns are folded into that many, which changes no least-squares fit."""
    if data.table is None:
        return 0
    most = int(np.bincount(data.table.batches * nodes + data.table.nodes).max())
    return most if settings.cost == "huber" else min(most, len(data.names))
