"""Subspace weights: the exact method beside cvxpy with SCS, and the sparse method beside the exact one.

    python -m benchmarks.subspace_weights

The networks are generated. Times are CPU seconds on one thread.
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import networkx
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from benchmarks.support.bounds import Bounds
from fieldmesh.arrays import Floats, Sparse
from fieldmesh.design import bases, subspace_weights
from fieldmesh.design.subspace import standby_weights

Result = TypeVar("Result")


def timed(work: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    began_s = time.process_time()
    return work(*arguments), time.process_time() - began_s


def scattered(nodes: int, neighbours: int = 20) -> tuple[Sparse, Floats]:
    """Nodes in a square, each linked to its nearest, and the plane basis."""
    positions = np.random.default_rng(0).random((nodes, 2))
    others = KDTree(positions).query(positions, neighbours + 1)[1][:, 1:].ravel()
    links = sparse.csr_array((np.ones(len(others)), (np.repeat(np.arange(nodes), neighbours), others)))
    links.resize(nodes, nodes)
    return links + links.T, bases.plane(positions)


def small_world(nodes: int) -> tuple[Floats, Floats]:
    """The paper's kind of network: mean degree 14, and five Fourier shapes over random positions."""
    links = networkx.to_numpy_array(networkx.connected_watts_strogatz_graph(nodes, 14, 0.3, seed=0))
    return links, bases.fourier(np.random.default_rng(0).random((nodes, 2)), 5)


def with_scs(links: Floats, basis: Floats) -> Floats:
    """The problem as a cvxpy user would write it, at SCS's default accuracy."""
    import cvxpy

    span, identity = bases.orthonormal(basis), np.eye(len(links))
    weights, rate = cvxpy.Variable(links.shape, symmetric=True), cvxpy.Variable()
    error = weights - span @ span.T
    absent = np.nonzero(np.triu(links == 0, 1))
    limits = [
        weights[absent] == 0,
        weights @ span == span,
        error << rate * identity,
        error >> -rate * identity,
    ]
    cvxpy.Problem(cvxpy.Minimize(rate), limits).solve(solver="SCS")
    return np.asarray(weights.value * (links + identity > 0))


def row(network: str, method: str, cpu_s: float, rate: float, drift: float, remark: str = "") -> None:
    print(f"{network:<19}{method:<14}{cpu_s:7.2f}{rate:13.8f}{drift:10.0e}  {remark}", flush=True)


def drift(weights: Floats | Sparse, basis: Floats) -> float:
    return float(np.abs(weights @ basis - basis).max())


def sparse_beside_exact(bounds: Bounds) -> float:
    """Gives the time of `exact` at 300 nodes, which is the yardstick of the other times."""
    links, basis = scattered(300)
    best, best_s = timed(subspace_weights, links, basis, "exact")
    row("300, plane", best.method, best_s, best.rate, drift(best.weights, basis))
    bounds.at_least("1 - rate of exact at 300 nodes", 1 - best.rate, 1.2e-3)
    for nodes, least_margin, most_time in ((300, 5e-4, 0.2), (2000, 5e-6, 0.8), (10_000, 1e-7, 5)):
        links, basis = scattered(nodes)
        found, cpu_s = timed(subspace_weights, links, basis, "sparse")
        remark = f"{cpu_s / best_s:.2f} of the time of exact at 300"
        if nodes == 300:
            remark = f"{(1 - found.rate) / (1 - best.rate):.0%} of the best 1 - rate"
        row(f"{nodes}, plane", found.method, cpu_s, found.rate, drift(found.weights, basis), remark)
        bounds.at_least(f"1 - rate of sparse at {nodes} nodes", 1 - found.rate, least_margin)
        bounds.at_most(f"the time of sparse at {nodes} nodes over exact's at 300", cpu_s / best_s, most_time)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak memory so far: {peak / 1e6:.0f} MB")
    bounds.at_most("peak MB", peak / 1e6, 800)
    return best_s


def standby(exact_s: float, bounds: Bounds) -> None:
    for nodes in (52, 100):
        links, basis = scattered(nodes, 14)
        entries, cpu_s = timed(standby_weights, links, basis)
        found = [entry for entry in entries if entry is not None]
        worst = max(found, key=lambda entry: entry.rate)
        remark = f"the slowest of {len(found)} sets"
        row(f"{nodes}, plane", "standby", cpu_s, worst.rate, drift(worst.weights, basis), remark)
        bounds.at_most(
            f"the time of standby at {nodes} nodes over exact's at 300", cpu_s / exact_s, nodes / 25
        )


def exact_beside_scs(bounds: Bounds) -> None:
    import cvxpy  # noqa: F401  so that its import is not timed

    links, basis = small_world(200)
    best, best_s = timed(subspace_weights, links, basis, "exact")
    row("200, small world", best.method, best_s, best.rate, drift(best.weights, basis))
    weights, cpu_s = timed(with_scs, links, basis)
    rate = float(np.linalg.norm(weights - basis @ np.linalg.pinv(basis), 2))
    remark = f"{cpu_s / best_s:.0f} times the time of exact"
    row("200, small world", "cvxpy + SCS", cpu_s, rate, drift(weights, basis), remark)
    bounds.at_least("the time of SCS over exact's", cpu_s / best_s, 10)
    bounds.at_least("1 - rate of exact at 200 nodes", 1 - best.rate, 2e-3)


if __name__ == "__main__":
    print(f"{'nodes, network':<19}{'method':<14}{'CPU s':>7}{'rate':>13}{'|WU - U|':>10}")
    with Bounds() as bounds:
        standby(sparse_beside_exact(bounds), bounds)
        exact_beside_scs(bounds)
