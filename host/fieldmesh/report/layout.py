"""Where to draw each node."""

import numpy as np
from scipy.sparse import csgraph

from fieldmesh.arrays import Floats
from fieldmesh.project.network import Network

_PIVOTS = 30
_MOST_SPRUNG = 200  # nodes; a spring layout takes time with their square


def places(network: Network) -> Floats:
    """(N, 2): the nodes' positions, or else a drawing in which linked nodes are close."""
    if network.positions is not None:
        return network.positions[:, :2]
    if len(network) < 3:
        return np.column_stack([np.arange(len(network)), np.zeros(len(network))])
    start = _by_hops(network)
    if len(network) > _MOST_SPRUNG:
        return start
    import networkx

    graph = networkx.from_scipy_sparse_array(network.adjacency)
    found = networkx.spring_layout(graph, pos=dict(enumerate(start)), iterations=100, seed=0)
    return np.array([found[node] for node in range(len(network))])


def _by_hops(network: Network) -> Floats:
    """Pivot MDS (Brandes and Pich): scaling of the hop counts to a few far-flung nodes, in linear time."""
    columns, nearest = [], np.full(len(network), np.inf)
    for _ in range(min(_PIVOTS, len(network))):
        hops = csgraph.dijkstra(network.adjacency, indices=int(nearest.argmax()), unweighted=True)
        columns.append(hops**2)
        nearest = np.minimum(nearest, hops)
    squares = np.column_stack(columns)
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    vectors, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(sizes[:2])
    # Nodes with the same hop counts would hide each other.
    jitter = np.random.default_rng(0).normal(0, 0.02, points.shape)
    spread: Floats = points / np.abs(points).max() + jitter
    return spread
