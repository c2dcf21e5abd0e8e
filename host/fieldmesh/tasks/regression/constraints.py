"""Reads linear constraints between neighbours, and splits each into a half for either end."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tables import headers
from fieldmesh.tables.table import Table
from fieldmesh.tasks.agreement.node_rows import read_numbers


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each says: coefficients[0] . (those of `from`) + coefficients[1] . (those of `to`) = value."""

    links: Ints  # the link on which `from` hears `to`
    coefficients: Floats  # (2, constraints, unknowns)
    values: Floats
    noise: Floats  # relative to a target's; 0 where it must hold exactly
    lines: list[str]  # where each is in its file


def read(
    project: Project, network: Network, path: str, names: list[str], target_noise: float | None
) -> Constraints:
    """Without `target_noise`, a row of data counts as much as the median constraint with noise."""
    table = project.table(path)
    one, other = (project.node_indices(table, role) for role in (headers.FROM, headers.TO))
    kept = (one >= 0) & (other >= 0)
    table.skip("excluded", ~kept)
    if not kept.any():
        raise FieldmeshError(f"{table.name}: has no constraint between nodes in use. Add some.")
    rows: list[int] = np.flatnonzero(kept).tolist()

    def column(name: Any) -> Floats:
        found = table.find(name)
        return np.zeros(len(rows)) if found is None else read_numbers(project, table, [found], kept)[kept, 0]

    def require(fine: Any, text: str) -> None:
        if not np.all(fine):
            more = int(np.size(fine) - np.count_nonzero(fine)) - 1
            raise FieldmeshError(
                f"{table.place(rows[int(np.argmin(fine))])}: {text}"
                + f" {more} more rows are alike." * (more > 0)
            )

    value = table.need(("difference", "value"))
    values, noise = column(value), np.nan_to_num(column("noise"))
    require(np.isfinite(values), f"{table.label(value)} is empty. Fill it in, or remove the row.")
    require(noise >= 0, "noise is negative. Give a standard deviation, or leave it empty for an exact one.")
    if noise.any():
        noise = noise / (target_noise or np.median(noise[noise > 0]))
    if _is_general(table, names):
        ends = [[column(f"{end}_{name}") for name in names] for end in ("from", "to")]
        coefficients = np.nan_to_num(np.array(ends)).transpose(0, 2, 1)
        require(coefficients.any(axis=(0, 2)), "all its coefficients are 0. Remove the row.")
    else:
        coefficients = np.array([1.0, -1.0])[:, None, None] * np.ones((len(rows), 1))

    keys, wanted = network.receivers * len(network) + network.senders, (one * len(network) + other)[kept]
    require(
        np.isin(wanted, keys),
        "its two nodes are not neighbours. Remove the row, or link them with range_m or min_delivery.",
    )
    return Constraints(
        np.searchsorted(keys, wanted), coefficients, values, noise, [table.place(r) for r in rows]
    )


def _is_general(table: Table, names: list[str]) -> bool:
    """Whether the table gives coefficients, rather than plain differences."""
    expected = [f"{end}_{name}" for end in ("from", "to") for name in names]
    choices = ", ".join(expected)
    known = {table.find(name) for name in (*expected, headers.FROM, headers.TO)}
    for column, name in enumerate(table.columns):
        if column not in known and re.match(r"(from|to)[ _-]", name, re.IGNORECASE):
            raise FieldmeshError(
                f"{table.name}: {table.label(column)} names no coefficient. Use some of {choices}."
            )
    general = any(map(table.has, expected))
    if not general and len(names) > 1:
        raise FieldmeshError(
            f"{table.name}: does not say which coefficients it ties. Add some of the columns {choices}."
        )
    return general


def halves(
    network: Network, given: Constraints, origin: Floats, colouring: Floats, spread: float
) -> dict[str, Any]:
    """Whitened, and in the order of the links. The two ends' `ties . unknowns - levels` must be equal."""
    ties = given.coefficients @ colouring
    length = np.sqrt((ties**2).sum(axis=(0, 2)) / 2)
    level = (given.values - given.coefficients.sum(axis=0) @ origin) / (2 * length)
    count, lean = len(level), given.coefficients[:, :, 0].sum(axis=0) / (2 * length)
    links = np.concatenate([given.links, network.reverse[given.links]])
    order = np.lexsort((np.tile(np.arange(count), 2), links))
    return {
        "ties": np.concatenate([ties[0] / length[:, None], -ties[1] / length[:, None]])[order],
        "levels": np.concatenate([level, -level])[order],
        "leans": np.concatenate([lean, -lean])[order],  # what a level loses as the intercepts rise by 1
        "variances": np.tile((given.noise * spread / length) ** 2, 2)[order],
        "tie_links": links[order],
        "tie_pairs": np.argsort(order).reshape(2, count),  # each constraint's two halves
    }
