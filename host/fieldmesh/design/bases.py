"""Bases: the shapes that a field may take, as one row per node and one column per shape.

Every basis made here has orthogonal columns of mean square 1, and the constant comes first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from fieldmesh.arrays import Bools, Floats, Sparse
from fieldmesh.design.schedule import link_pattern
from fieldmesh.design.spectrum import lowest_modes
from fieldmesh.errors import ArgumentError, FieldmeshError

# A column is dependent when this share of it, or less, lies outside the columns before it.
_DEPENDENT = 1e-10
# Coordinates are rounded, so a straight line of nodes is straight only to about this share of its length.
_STRAIGHT = 1e-6
_LEAST_HISTORY_SHARE = 0.1
_COMPLETE_ROWS_PER_COLUMN = 10
_GAP_FILLING_PASSES = 200


@dataclass(frozen=True)
class Learned:
    basis: Floats
    borrowed: list[int]
    """Nodes with too little history, whose rows were interpolated from their neighbours'."""
    rows_used: int


def checked_basis(basis: Any, nodes: int | None = None) -> Floats:
    """`basis` as a finite (N, r) array. A vector counts as one column."""
    columns = _numbers(basis.toarray() if sparse.issparse(basis) else basis, "basis")
    if columns.ndim == 1:
        columns = columns[:, None]
    if columns.ndim != 2 or columns.size == 0:
        raise ArgumentError(
            f"basis must have a row per node and a column per shape, not shape {columns.shape}"
        )
    if nodes is not None and len(columns) != nodes:
        raise ArgumentError(f"basis has {len(columns)} rows for {nodes} nodes; give one row per node")
    if not np.isfinite(columns).all():
        row = np.flatnonzero(~np.isfinite(columns).all(axis=1))[0]
        raise ArgumentError(f"basis row {row} holds NaN or infinity; every node needs a full row of numbers")
    if not columns.any():
        raise ArgumentError("basis is all zeros; give at least one shape that the field may take")
    return columns


def checked_positions(positions: Any, nodes: int | None = None) -> Floats:
    """`positions` as a finite array with one to three coordinates per node."""
    points = _numbers(positions, "positions")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.size == 0 or points.shape[1] > 3:
        raise ArgumentError(f"positions must have one row of x, y per node, not shape {points.shape}")
    if nodes is not None and len(points) != nodes:
        raise ArgumentError(f"positions has {len(points)} rows for {nodes} nodes; give one row per node")
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise ArgumentError(f"positions row {row} holds NaN or infinity; give every node a position")
    return points


def orthonormal(basis: Any) -> Floats:
    """Orthonormal columns with the span of `basis`, in its order, less any that depend on earlier ones."""
    return _independent(checked_basis(basis), _DEPENDENT)


def constant(n: int) -> Floats:
    """The same value everywhere."""
    if not isinstance(n, int | np.integer) or n < 1:
        raise ArgumentError(f"n must be a whole number of nodes, 1 or more, not {n!r}")
    return np.ones((n, 1))


def plane(positions: Any) -> Floats:
    """1, x and y. Nodes on one line get two columns."""
    return _with_constant(_principal_coordinates(positions))


def quadratic(positions: Any) -> Floats:
    """1, x, y and their products, less those that the positions cannot tell apart."""
    axes = _principal_coordinates(positions)
    first, second = np.triu_indices(axes.shape[1])
    return _with_constant(np.hstack([axes, axes[:, first] * axes[:, second]]), _STRAIGHT)


def fourier(positions: Any, rank: int) -> Floats:
    """The `rank` lowest spatial frequencies over the nodes' bounding box.

    They are the cosines of half-periods, because a field does not repeat from one edge to the other.
    """
    points = checked_positions(positions)
    _check_rank(rank, len(points))
    extent = np.ptp(points, axis=0)
    spread = extent > _STRAIGHT * extent.max()
    found = orthonormal(constant(len(points)))
    if spread.any():
        phases = np.pi * (points - points.min(axis=0))[:, spread] / extent[spread]
        orders = np.indices((rank + 1,) * spread.sum()).reshape(spread.sum(), -1).T
        frequencies = np.round(((orders * extent.max() / extent[spread]) ** 2).sum(axis=1), 9)
        for order in orders[np.argsort(frequencies, kind="stable")[1:]]:
            if found.shape[1] == rank:
                break
            found = _extended(found, np.cos(phases * order).prod(axis=1), _STRAIGHT)
    if found.shape[1] < rank:
        raise FieldmeshError(
            f"the positions tell only {found.shape[1]} Fourier shapes apart, not the {rank} asked for; "
            "lower the rank, or check for nodes that share a position"
        )
    return _with_constant(found[:, 1:])


def graph(adjacency: Any, rank: int) -> Floats:
    """The `rank` smoothest eigenvectors of the graph's Laplacian."""
    links = link_pattern(adjacency)
    count = links.shape[0]
    _check_rank(rank, count)
    if rank == 1:
        return constant(count)
    _, modes = lowest_modes(_laplacian(links), orthonormal(constant(count)), rank - 1)
    return _with_constant(_signed(modes))


def learned(history: Any, rank: int, adjacency: Any, positions: Any = None) -> Learned:
    """The constant and `rank` - 1 principal components of `history` (T, N), each row less its own mean.

    Only rows without NaN count, while there are enough of them. Otherwise gaps are filled from the fit.
    """
    links = link_pattern(adjacency)
    count = links.shape[0]
    _check_rank(rank, count)
    readings = _numbers(history, "history")
    if readings.ndim != 2 or readings.shape[1] != count:
        raise ArgumentError(
            f"history must have one column for each of {count} nodes, not shape {readings.shape}"
        )
    points = None if positions is None else checked_positions(positions, count)
    present = np.isfinite(readings)
    seen = present.sum(axis=0)
    if not seen.any():
        raise FieldmeshError(
            "the history holds no readings to learn a basis from; use more rows, or another basis"
        )
    typical = np.median(seen[seen > 0])
    known = seen >= max(_LEAST_HISTORY_SHARE * typical, min(rank, typical))
    if known.sum() < rank:
        raise FieldmeshError(
            f"only {known.sum()} nodes have a history, too few to learn a basis of rank {rank}; "
            "lower the rank, or use another basis"
        )
    rows = _training_rows(readings[:, known], rank)
    strengths, shapes = _principal_components(rows)
    available = 1 + int((strengths > _DEPENDENT * np.linalg.norm(rows)).sum())
    if available < rank or not len(rows):
        raise FieldmeshError(
            f"the {len(rows)} usable rows of the history hold only {available} independent shapes, "
            f"not the {rank} asked for; learn from more rows, or lower the rank"
        )
    columns = np.zeros((count, rank - 1))
    columns[known] = _signed(shapes[: rank - 1].T)
    if rank > 1 and not known.all():
        columns[~known] = _interpolated(columns, known, links, points)
    return Learned(_with_constant(columns), np.flatnonzero(~known).tolist(), len(rows))


def _training_rows(readings: Floats, rank: int) -> Floats:
    present = np.isfinite(readings)
    complete = present.all(axis=1)
    usable = complete | (present.sum(axis=1) > rank)
    if complete.sum() >= min(_COMPLETE_ROWS_PER_COLUMN * rank, usable.sum()):
        return np.asarray(readings[complete])
    # Expectation-maximisation: fill the gaps from the low-rank fit, and fit again.
    present = present[usable]
    given = np.where(present, readings[usable], 0.0)
    level = given.sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    offset = ((given - level) * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    rows = np.where(present, given, level + offset)
    shapes = _principal_components(rows)[1][: rank - 1].T
    for _ in range(_GAP_FILLING_PASSES):
        level = rows.mean(axis=1, keepdims=True)
        centred = rows - level
        shapes = np.linalg.qr(centred.T @ (centred @ shapes))[0]
        previous, rows = rows, np.where(present, given, level + centred @ shapes @ shapes.T)
        if np.linalg.norm(rows - previous) <= 1e-7 * np.linalg.norm(centred):
            break
    return rows


def _principal_components(rows: Floats) -> tuple[Floats, Floats]:
    _, strengths, shapes = np.linalg.svd(rows - rows.mean(axis=1, keepdims=True), full_matrices=False)
    return strengths, shapes


def _interpolated(columns: Floats, known: Bools, links: Sparse, points: Floats | None) -> Floats:
    """Rows for the nodes not `known`, each the mean of its neighbours', with near ones counting more."""
    _, labels = csgraph.connected_components(links, directed=False)
    stranded = np.flatnonzero(~np.isin(labels, labels[known]))
    if len(stranded):
        raise FieldmeshError(
            f"the nodes at index {', '.join(map(str, stranded[:10]))} have no history, and no path to a node "
            "that has one; exclude them, or lengthen the range"
        )
    pull = links.tocoo(copy=True)
    if points is not None:
        squares = ((points[pull.row] - points[pull.col]) ** 2).sum(axis=1)
        pull.data = 1 / (squares + (1e-6 * squares.mean() or 1.0))
    rows = _laplacian(pull.tocsr())[~known]
    return np.asarray(splu(rows[:, ~known].tocsc()).solve(-(rows[:, known] @ columns[known])))


def _laplacian(links: Sparse) -> Sparse:
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def _principal_coordinates(positions: Any) -> Floats:
    """Centred coordinates along the axes in which the nodes are spread at all."""
    points = checked_positions(positions)
    points = points - points[0]  # exact for nodes that share a position, which a mean is not
    axes, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return _signed(axes[:, lengths > _STRAIGHT * lengths[0]])


def _with_constant(columns: Floats, tolerance: float = _DEPENDENT) -> Floats:
    count = len(columns)
    basis = _independent(np.hstack([constant(count), columns]), tolerance) * count**0.5
    basis[:, 0] = 1.0
    return np.asarray(basis)


def _independent(columns: Floats, tolerance: float) -> Floats:
    found: Floats = np.empty((len(columns), 0))
    for column in columns.T:
        if column.any():
            found = _extended(found, column / np.abs(column).max(), tolerance)
    return found


def _extended(found: Floats, column: Floats, tolerance: float) -> Floats:
    """Add to orthonormal columns the new part, if any, of a column whose entries are at most 1."""
    for _ in range(2):  # the second pass removes the rounding of the first
        column = column - found @ (found.T @ column)
    if np.abs(column).max() <= tolerance:
        return found
    return np.column_stack([found, column / np.linalg.norm(column)])


def _signed(columns: Floats) -> Floats:
    """Settle the sign that an eigensolver leaves open, so that every machine designs the same network."""
    large = np.abs(columns) > 0.5 * np.abs(columns).max(axis=0)
    return np.asarray(columns * np.sign(columns[large.argmax(axis=0), np.arange(columns.shape[1])]))


def _check_rank(rank: int, nodes: int) -> None:
    if not isinstance(rank, int | np.integer) or not 1 <= rank <= nodes:
        raise ArgumentError(f"rank must be a whole number from 1 to the {nodes} nodes, not {rank!r}")


def _numbers(values: Any, name: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} must be an array of real numbers: {error}") from None
