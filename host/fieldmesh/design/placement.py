"""Which nodes need a sensor, and which sets of sensors determine the field by themselves."""

import itertools
import math
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.design.bases import orthonormal
from fieldmesh.errors import ArgumentError, FieldmeshError

# A row adds a direction when its squared distance from the others' span is above this share of the longest's.
_NEW_DIRECTION = 1e-14
# A quorum may be this many times worse conditioned than the best one found.
_CONDITION_SLACK = 30.0
# Any row that adds this share of what the best row would add is good enough to be taken in its turn.
_GOOD_ENOUGH = 0.3
_ENUMERATED_SUBSETS = 3000


def choose_sensors(basis: Any, count: int, allowed: Any = None) -> Ints:
    """The `count` nodes whose readings give the least noisy fit, best first (greedy MinPinv).

    Each step adds the node that leaves the least sum of 1 / singular value squared over the chosen rows
    of the orthonormal basis. `allowed`, a mask or a list of indices, limits the choice.
    """
    rows = orthonormal(basis)
    rank = rows.shape[1]
    nodes = np.arange(len(rows)) if allowed is None else _indices(allowed, len(rows), "allowed")
    if not isinstance(count, int | np.integer) or not rank <= count <= len(nodes):
        raise ArgumentError(
            f"count must be a whole number from the basis's rank, {rank}, to the {len(nodes)} nodes "
            f"that may have a sensor, not {count!r}"
        )
    rows = rows[nodes]
    chosen: list[int] = []
    while len(chosen) < count:
        if len(chosen) < rank:
            # By the inverse of a bordered Gram matrix, the sum grows by (1 + |mix|^2) / |remainder|^2.
            mix = rows @ np.linalg.pinv(rows[chosen])
            remainder = _squares(rows - mix @ rows[chosen])
            if remainder.max() <= _NEW_DIRECTION * _squares(rows).max():
                raise FieldmeshError(
                    f"the nodes that may have a sensor tell only {len(chosen)} of the basis's {rank} shapes "
                    "apart; allow nodes elsewhere, or use a smaller basis"
                )
            gain = remainder / (1 + _squares(mix))
        else:
            # By Sherman and Morrison, it falls by this much.
            solved = np.linalg.solve(rows[chosen].T @ rows[chosen], rows.T).T
            gain = _squares(solved) / (1 + (solved * rows).sum(axis=1))
        gain[chosen] = -1.0
        chosen.append(_first_best(gain))
    return nodes[chosen]


def quorums(basis: Any, sensing: Any, count: int = 30) -> list[Ints]:
    """Up to `count` different sets of r sensing nodes, each of which determines the fit well.

    The sets overlap as little as they can. There are none if all the sensors together do not determine it.
    """
    rows = orthonormal(basis)
    rank = rows.shape[1]
    nodes = _indices(sensing, len(rows), "sensing")
    if not isinstance(count, int | np.integer) or count < 1:
        raise ArgumentError(f"count must be a whole number, 1 or more, not {count!r}")
    rows = rows[nodes]
    if len(nodes) < rank or np.linalg.matrix_rank(rows, tol=_NEW_DIRECTION**0.5) < rank:
        return []
    if math.comb(len(nodes), rank) <= _ENUMERATED_SUBSETS:
        subsets = np.array(list(itertools.combinations(range(len(nodes)), rank)))
    else:
        subsets = _varied_subsets(rows, 4 * count)
    strength = np.linalg.svd(rows[subsets], compute_uv=False)[:, -1]
    sound = strength * _CONDITION_SLACK >= strength.max()
    subsets, merit = subsets[sound], strength[sound] / strength.max()
    uses = np.zeros(len(nodes))
    chosen: list[int] = []
    for _ in range(min(count, len(subsets))):
        score = merit - uses[subsets].sum(axis=1)  # merit is at most 1, so it only breaks ties
        score[chosen] = -np.inf
        chosen.append(_first_best(score))
        uses[subsets[chosen[-1]]] += 1
    return [nodes[subsets[index]] for index in chosen]


def _varied_subsets(rows: Floats, count: int) -> Ints:
    """Gram-Schmidt `count` times, pivoting on the least used of the rows that are good enough."""
    random = np.random.default_rng(0)
    uses = np.zeros(len(rows))
    found: dict[tuple[int, ...], None] = {}
    for _ in range(count):
        remainder = _squares(rows)
        directions = np.empty((0, rows.shape[1]))
        turn = uses + random.random(len(rows))
        subset = []
        for step in range(rows.shape[1]):
            # The first row need only be no dwarf, so that nodes in the middle get their turn as well.
            share = _GOOD_ENOUGH**2 if step else _CONDITION_SLACK**-2
            pivot = int(np.where(remainder >= share * remainder.max(), turn, np.inf).argmin())
            direction = rows[pivot] - directions.T @ (directions @ rows[pivot])
            directions = np.vstack([directions, direction / np.linalg.norm(direction)])
            remainder = remainder - (rows @ directions[-1]) ** 2
            subset.append(pivot)
        uses[subset] += 1
        found[tuple(sorted(subset))] = None
    return np.array(list(found))


def _first_best(scores: Floats) -> int:
    """Like argmax, but rounding does not decide between equals."""
    return int((scores >= scores.max() - 1e-9 * abs(scores.max())).argmax())


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ik,ik->i", rows, rows))


def _indices(selection: Any, nodes: int, name: str) -> Ints:
    given = np.asarray(selection)
    if given.dtype == bool and given.shape == (nodes,):
        return np.flatnonzero(given)
    whole = given.ndim == 1 and (given.dtype.kind in "iu" or not given.size)
    if not whole or ((given < 0) | (given >= nodes)).any():
        raise ArgumentError(f"{name} must be a mask of {nodes} booleans, or indices from 0 to {nodes - 1}")
    return np.unique(given).astype(np.int64)
