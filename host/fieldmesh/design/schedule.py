"""The shape of a radio graph: transmit slots, diameter, components and single points of failure."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fieldmesh.arrays import Bools, Ints, Sparse
from fieldmesh.errors import ArgumentError

_EXACT_DIAMETER_NODES = 600
_DIAMETER_SEARCHES = 60
_RECOLOURINGS = 4
_CUT_LEVELS = 8


def link_pattern(matrix: Any, name: str = "adjacency", *, mutual: bool = False) -> Sparse:
    """A symmetric sparse matrix with 1.0 for each link and an empty diagonal.

    An entry in either direction makes a link, unless `mutual`, which refuses one-way entries.
    """
    try:
        given = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} must be a square matrix of numbers: {error}") from None
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] == 0:
        raise ArgumentError(f"{name} must be square with one row per node, not of shape {given.shape}")
    entries = sparse.coo_array(given)
    if not np.all(np.isfinite(entries.data) & (entries.data >= 0)):
        raise ArgumentError(f"{name} holds NaN, infinite or negative entries; use 1 for a link, 0 for none")
    kept = (entries.data != 0) & (entries.row != entries.col)
    ends = (entries.row[kept].astype(np.int32), entries.col[kept].astype(np.int32))
    directed = sparse.csr_array((np.ones(kept.sum(), dtype=bool), ends), shape=given.shape)
    links = directed + directed.T
    if mutual and links.nnz != directed.nnz:
        one_way = sparse.coo_array(directed > directed.T)
        row, column = one_way.row[0], one_way.col[0]
        raise ArgumentError(
            f"{name} must be symmetric, but has [{row}, {column}] without [{column}, {row}]; "
            "keep only the links that work both ways"
        )
    links = sparse.csr_array(links, dtype=float)
    links.sort_indices()
    return links


def slots(hears: Any) -> Ints:
    """A slot from 0 for each node, shared with no neighbour and no neighbour's neighbour."""
    links = link_pattern(hears, "hears")
    conflicts = sparse.csr_array(links @ links + links)
    rivals = np.split(conflicts.indices, conflicts.indptr[1:-1])
    colours = _colour_most_constrained_first(rivals)
    fewest_possible = np.diff(links.indptr).max() + 1
    for _ in range(_RECOLOURINGS):
        if colours.max() + 1 <= fewest_possible:
            break
        colours = _recolour(conflicts, colours)
    return colours


def _colour_most_constrained_first(rivals: list[Ints]) -> Ints:
    """DSATUR: next comes the node whose rivals hold most colours, then the one with most rivals."""
    counts = np.array([len(each) for each in rivals])
    taken = np.zeros((counts.max() + 1, len(rivals)), dtype=bool)
    urgency = counts / (counts.max() + 1.0)
    colours = np.zeros(len(rivals), dtype=np.int64)
    for _ in rivals:
        node = urgency.argmax()
        colours[node] = colour = taken[:, node].argmin()
        urgency[node] = -np.inf
        urgency[rivals[node]] += ~taken[colour, rivals[node]]
        taken[colour, rivals[node]] = True
    return colours


def _recolour(conflicts: Sparse, colours: Ints) -> Ints:
    """Colour greedily again, a whole class at a time from the last. That never needs more colours."""
    taken = np.zeros((colours.max() + 1, len(colours)), dtype=bool)
    fresh = np.zeros_like(colours)
    for old in range(colours.max(), -1, -1):
        members = np.flatnonzero(colours == old)
        fresh[members] = taken[:, members].argmin(axis=0)
        rows = conflicts[members]
        taken[np.repeat(fresh[members], np.diff(rows.indptr)), rows.indices] = True
    return fresh


def diameter(adjacency: Any) -> int:
    """The most hops between two nodes that are joined at all.

    Exact up to 600 nodes. Beyond that the search is cut short, and may end on an upper bound.
    """
    links = link_pattern(adjacency)
    count = links.shape[0]
    _, labels = csgraph.connected_components(links, directed=False)
    # Bounds on each node's distance to its farthest node (Takes and Kosters, 2011).
    least = np.zeros(count)
    most = np.bincount(labels)[labels] - 1.0
    for search in range(count if count <= _EXACT_DIAMETER_NODES else _DIAMETER_SEARCHES + labels.max()):
        if most.max() <= least.max():
            break
        # Central nodes lower the upper bounds, outlying ones raise the lower.
        outlying = most.argmax()
        unsettled = (least < most) & (labels == labels[outlying])
        source = np.where(unsettled, least, np.inf).argmin() if search % 2 else outlying
        hops = csgraph.dijkstra(links, indices=source, unweighted=True)
        reached = np.isfinite(hops)
        hops = hops[reached]
        least[reached] = np.maximum(least[reached], np.maximum(hops, hops.max() - hops))
        most[reached] = np.minimum(most[reached], hops.max() + hops)
    return int(most.max())


def least_cut(capacities: Any) -> float:
    """A lower bound on the capacity of the links that cross any cut of a connected, symmetric graph.

    A cut that parts two neighbours crosses their link, and one of the two links through each neighbour that
    they share. And any cut parts two neighbours in a spanning tree.
    """
    links = sparse.csr_array(capacities, dtype=float)
    if not links.nnz:
        return np.inf
    paths, below = links.copy(), 0.0
    for level in np.unique(np.quantile(links.data, np.linspace(0, 1, _CUT_LEVELS), method="lower")):
        strong = sparse.csr_array(links >= level, dtype=float)
        paths = paths + (level - below) * (strong @ strong).multiply(links > 0)
        below = level
    top = paths.data.max() + 1
    paths.data = top - paths.data
    return float(top - csgraph.minimum_spanning_tree(paths).data.max())


def removable(adjacency: Any) -> Bools:
    """True for each node whose loss splits nothing, that is, which is no articulation point."""
    import networkx  # slow to import, and most commands do without

    links = sparse.triu(link_pattern(adjacency), format="coo")
    graph = networkx.Graph(zip(links.row.tolist(), links.col.tolist(), strict=True))
    return ~np.isin(np.arange(links.shape[0]), list(networkx.articulation_points(graph)))


def components(adjacency: Any) -> list[Ints]:
    """The nodes of each connected part, largest part first."""
    _, labels = csgraph.connected_components(link_pattern(adjacency), directed=False)
    parts = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return sorted(parts, key=len, reverse=True)
