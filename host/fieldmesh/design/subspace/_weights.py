"""The choice of a method, and the verdict on what it finds."""

from contextlib import suppress
from typing import Any

import numpy as np

from fieldmesh.design.subspace._exact import iterates
from fieldmesh.design.subspace._problem import WEAK, Infeasible, SubspaceProblem, SubspaceWeights, weakest
from fieldmesh.design.subspace._reference import cvxpy_weights
from fieldmesh.design.subspace._smoothed import smoothed_weights
from fieldmesh.design.subspace._sparse import metropolis_weights, sparse_weights
from fieldmesh.errors import ArgumentError

_METHODS = ("auto", "exact", "cvxpy", "smoothed", "metropolis", "sparse")
# The exact method's time grows as the cube of the number of links, and its memory as the square.
_EXACT_NODES = 320
_EXACT_LINKS = 6000
_LAST_RESORT_NODES = 700


def subspace_weights(
    adjacency: Any, basis: Any, method: str = "auto", *, gap: float = 1e-7
) -> SubspaceWeights:
    """Weights on the links of `adjacency` (N, N; dense or sparse) that project onto `basis` (N, r).

    `method` is one of:

    - "exact": the least rate, to within `gap`, with a bound that proves it.
    - "cvxpy": the same problem through a general solver, as a reference.
    - "smoothed": close to the least rate, for a few hundred nodes with any number of links.
    - "metropolis": a closed form, for the constant basis alone.
    - "sparse": for thousands of nodes, at some cost in rate. It needs cliques of more than r nodes.
    - "auto": exact up to 320 nodes, or smoothed if they have over 6,000 links; beyond that metropolis or
      sparse, and exact after all if sparse fails on at most 700 nodes and 6,000 links.

    Raises `Infeasible` if no weights converge, or only too slowly to be of use.
    """
    if method not in _METHODS:
        raise ArgumentError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    if not (isinstance(gap, int | float | np.floating) and 0 < gap < 1):
        raise ArgumentError(f"gap must be a number between 0 and 1, not {gap!r}")
    problem = SubspaceProblem.checked(adjacency, basis)
    if method == "metropolis" and not _is_average(problem):
        raise ArgumentError('method "metropolis" serves only the constant basis; use "auto" for this basis')
    if fault := problem.evident_fault():
        raise fault
    *hopefuls, last = automatic_methods(problem) if method == "auto" else [method]
    for hopeful in hopefuls:
        with suppress(Infeasible):
            return _solve(problem, hopeful, gap)
    return _solve(problem, last, gap)


def automatic_methods(problem: SubspaceProblem) -> list[str]:
    """The methods to try, in order."""
    few_links = len(problem.pairs) <= _EXACT_LINKS
    large = "metropolis" if _is_average(problem) else "sparse"
    if problem.size <= _EXACT_NODES:
        return ["exact"] if few_links or problem.is_trivial else ["smoothed", large]
    return [large, "exact"] if few_links and problem.size <= _LAST_RESORT_NODES else [large]


def _solve(problem: SubspaceProblem, method: str, gap: float) -> SubspaceWeights:
    if method == "metropolis":
        return metropolis_weights(problem)
    if method == "sparse":
        return sparse_weights(problem)
    if method == "exact" or problem.rank == problem.size:
        return exact_weights(problem, gap)
    return smoothed_weights(problem) if method == "smoothed" else cvxpy_weights(problem, gap)


def exact_weights(problem: SubspaceProblem, gap: float, share: float = 0.0) -> SubspaceWeights:
    """Weights whose rate is above the least by at most `gap`, or `share` of 1 - rate."""
    if problem.is_trivial:
        projector = np.eye(problem.size) if problem.rank == problem.size else problem.span @ problem.span.T
        return SubspaceWeights(projector, 0.0, "exact", 0.0)
    limit = problem.slowest_rate
    for point in iterates(problem):
        if point.bound > limit or point.rate <= min(limit, point.bound + max(gap, share * (1 - point.bound))):
            break
    if point.rate > limit:
        raise Infeasible(weakest(point.slow_shares), WEAK)
    return SubspaceWeights(point.weights, point.rate, "exact", min(point.bound, point.rate))


def _is_average(problem: SubspaceProblem) -> bool:
    return problem.rank == 1 and problem.has_constant
