"""Weights to fall back on when a node dies."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fieldmesh.design.subspace._problem import Infeasible, SubspaceProblem, SubspaceWeights
from fieldmesh.design.subspace._smoothed import smoothed_weights
from fieldmesh.design.subspace._weights import exact_weights

_SHARE = 0.1  # of 1 - rate that may be given up. Rounds go as its square root, so that is 5% more of them.
_FEW_LINKS = 450  # up to here the exact method is the quickest
_MANY_LINKS = 2500  # beyond here it takes seconds a node
_TRUSTED = 0.6  # a short search is believed if it keeps this share of the whole network's 1 - rate


def standby_weights(
    adjacency: Any, basis: Any, progress: Callable[[], object] | None = None
) -> list[SubspaceWeights | None]:
    """For each node, weights for the network without it, or None if there are none.

    They are (N, N), with the dead node's row and column those of the identity, and their rate is that
    among the living. `progress` is called after each node. The work is dense, so this suits networks of
    up to about a hundred nodes.
    """
    problem = SubspaceProblem.checked(adjacency, basis)
    whole = _from_scratch(problem) if len(problem.pairs) > _FEW_LINKS else None
    found = []
    for node in range(problem.size):
        found.append(_without(problem, node, whole))
        if progress is not None:
            progress()
    return found


def _without(problem: SubspaceProblem, dead: int, whole: SubspaceWeights | None) -> SubspaceWeights | None:
    rest = problem.without(dead)
    if not rest.rank or rest.evident_fault():
        return None
    living = np.ix_(*[np.delete(np.arange(problem.size), dead)] * 2)
    found = None
    if whole is not None and not rest.is_trivial:
        with suppress(Infeasible):
            found = smoothed_weights(rest, replace(whole, weights=whole.weights[living]))
    if whole is None or found is None or 1 - found.rate < _TRUSTED * (1 - whole.rate):
        found = _from_scratch(rest) or found
    if found is None:
        return None
    weights = np.eye(problem.size)
    weights[living] = found.weights
    return replace(found, weights=weights)


def _from_scratch(problem: SubspaceProblem) -> SubspaceWeights | None:
    try:
        if len(problem.pairs) <= _MANY_LINKS or problem.is_trivial:
            return exact_weights(problem, 0.0, _SHARE)
        return smoothed_weights(problem)
    except Infeasible:
        return None
