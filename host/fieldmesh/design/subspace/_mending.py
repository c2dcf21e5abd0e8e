"""Remedies for an infeasible network: the links, or the radio range, that would mend it."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import lsqr

from fieldmesh.arrays import Floats, Ints
from fieldmesh.design.bases import checked_basis, checked_positions, orthonormal
from fieldmesh.design.schedule import components, link_pattern
from fieldmesh.design.subspace._exact import Iterate, iterates
from fieldmesh.design.subspace._problem import SPLIT, Infeasible, SubspaceProblem
from fieldmesh.design.subspace._sparse import sparse_weights
from fieldmesh.design.subspace._weights import automatic_methods
from fieldmesh.errors import ArgumentError

# A remedy aims for this many times the least allowed 1 - rate, since a barely feasible network is very slow.
_COMFORT = 20
_MOST_SOLVES = 40
_FEWEST_SOLVES = 6
# A solve counts as the square of its links. A limit by the clock would give other links on other machines.
_SOLVE_BUDGET = 6e7
_LENGTH_PENALTY = 4
_RANGE_GROWTH = 1.2
_MOST_RANGE_SOLVES = 8
_MOST_NEIGHBOURS = 320
_CLIQUE_ATTEMPTS = 16
_EDGE_NODES_PER_BRIDGE = 5
_TRIAL_PASSES = 3


def mending_links(
    adjacency: Any, basis: Any, positions: Any = None, candidates: Any = None
) -> list[tuple[int, int]]:
    """Absent links (i, j), i < j, that would make the network feasible. Empty if it is, or none are found.

    Short links are preferred: by `positions`, or else by hops. `candidates`, a list of pairs or an (N, N)
    matrix, limits the choice.
    """
    problem = SubspaceProblem.checked(adjacency, basis)
    points = None if positions is None else checked_positions(positions, problem.size)
    allowed = None if candidates is None else _candidate_pattern(candidates, problem.size)
    if _reaches(problem, problem.slowest_rate):
        return []
    mend = _by_certificate if _is_small(problem) else _by_cliques
    return sorted((int(min(pair)), int(max(pair))) for pair in mend(problem, points, allowed))


def mending_range(positions: Any, basis: Any, start_m: float) -> float | None:
    """A range in metres, `start_m` or more and near the least, at which the network is feasible.

    None if a few trials find none.
    """
    from scipy.spatial import KDTree

    points = checked_positions(positions)
    span = orthonormal(checked_basis(basis, len(points)))
    if not (isinstance(start_m, int | float | np.number) and 0 < float(start_m) < math.inf):
        raise ArgumentError(f"start_m must be a positive range in metres, not {start_m!r}")
    tree = KDTree(points)
    unlinked = SubspaceProblem(sparse.csr_array((len(points), len(points))), span)
    solves = 0

    def works(range_m: float) -> bool:
        nonlocal solves
        # Without the pairs at just that distance, so that the answer holds however a caller rounds.
        problem = unlinked.with_pairs(tree.query_pairs(range_m * (1 - 1e-9), output_type="ndarray"))
        if problem.evident_fault():
            return False
        solves += 1
        return _reaches(problem, _comfortable_rate(problem))

    short = enough = float(start_m)
    while not works(enough):
        short, enough = enough, _rounded_up(enough * _RANGE_GROWTH)
        if solves >= _MOST_RANGE_SOLVES or tree.count_neighbors(tree, enough) > _MOST_NEIGHBOURS * len(
            points
        ):
            return None
    for _ in range(2):
        middle = _rounded_up((short + enough) / 2)
        if middle < enough:
            short, enough = (short, middle) if works(middle) else (middle, enough)
    return enough


def _rounded_up(value: float) -> float:
    """To two significant digits."""
    digits = 1 - math.floor(math.log10(value))
    return float(round(math.ceil(value * 10.0**digits - 1e-9) / 10.0**digits, digits))


def _comfortable_rate(problem: SubspaceProblem) -> float:
    """Sound networks of a few hundred nodes are near the limit themselves, so less is asked of them."""
    return 1 - (1 - problem.slowest_rate) * float(np.clip(_COMFORT * (60 / problem.size) ** 2, 1.5, _COMFORT))


def _is_small(problem: SubspaceProblem) -> bool:
    return automatic_methods(problem)[0] == "exact"


def _reaches(problem: SubspaceProblem, rate: float) -> bool:
    """Whether a small network has weights of this rate, or a large one has any that are quickly found."""
    if not _is_small(problem):
        return _fault_of_large(problem) is None
    if problem.evident_fault():
        return False
    if problem.is_trivial:
        return True
    for point in iterates(problem):
        if point.rate <= rate or point.bound > rate:
            break
    return point.rate <= rate


def _fault_of_large(problem: SubspaceProblem) -> Infeasible | None:
    fault = problem.evident_fault()
    if fault is None and "sparse" in automatic_methods(problem):
        try:
            sparse_weights(problem, _TRIAL_PASSES)
        except Infeasible as error:
            return error
    return fault


def _by_certificate(problem: SubspaceProblem, points: Floats | None, allowed: Any) -> Ints:
    """Add the links that the proof of infeasibility most relies on being absent, and solve again."""
    if points is None:
        hops = csgraph.shortest_path(problem.links, unweighted=True)
        lengths = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1)
    else:
        lengths = np.linalg.norm(points[:, None] - points, axis=2)
    lengths = np.maximum(lengths, 1e-3 * lengths.mean() or 1.0)
    absent = np.triu(problem.links.toarray() == 0, 1)
    if allowed is not None:
        absent &= allowed.toarray() > 0
    goal = _comfortable_rate(problem)
    solves = int(
        np.clip(_SOLVE_BUDGET / (len(problem.pairs) + problem.size) ** 2, _FEWEST_SOLVES, _MOST_SOLVES)
    )
    added = feasible = np.zeros((0, 2), dtype=np.intp)
    for solve in range(solves):
        mended = problem.with_pairs(np.vstack([problem.pairs, added]))
        for point in iterates(mended):
            if point.rate <= goal or (point.bound > goal and point.rate - point.bound < (1 - goal) / 4):
                break
        if point.rate <= goal:
            return added
        if point.rate <= mended.slowest_rate and not len(feasible):
            feasible = added
        # A link takes away at most one mode that never decays, so many such modes call for many links.
        stuck = int((np.linalg.eigvalsh(point.laplacian) < (1 - goal) / 4).sum()) - problem.rank
        hurry = round(len(added) * 8 * solve / solves**2)  # larger batches as the solves run out
        batch = max(stuck // 2, hurry, round(_MOST_SOLVES / solves))
        if not absent.any():
            break
        scores = np.abs(_misfit(point)) / lengths**_LENGTH_PENALTY
        for _ in range(min(batch, int(absent.sum()))):
            pair = np.unravel_index(np.where(absent, scores, -1.0).argmax(), scores.shape)
            added = np.vstack([added, pair])
            absent[pair] = False
            scores[list(pair), :] /= 2  # spread a batch over the weak places
            scores[:, list(pair)] /= 2
    return feasible


def _misfit(point: Iterate) -> Floats:
    """The certificate Y less MU' + UM', for the M that makes it zero on the links and the diagonal.

    Y would remain a certificate with any link on which this is zero too, so such a link cannot help.
    """
    problem, span = point.problem, point.problem.span
    first, second = np.vstack([problem.pairs, np.column_stack([np.arange(problem.size)] * 2)]).T
    rows = np.tile(np.repeat(np.arange(len(first)), problem.rank), 2)
    columns = (np.concatenate([first, second])[:, None] * problem.rank + np.arange(problem.rank)).ravel()
    system = sparse.csr_array((span[np.concatenate([second, first])].ravel(), (rows, columns)))
    mix = lsqr(system, point.certificate[first, second], atol=1e-10, btol=1e-10)[0]
    fitted = mix.reshape(span.shape) @ span.T
    return np.asarray(point.certificate - fitted - fitted.T)


def _by_cliques(problem: SubspaceProblem, points: Floats | None, allowed: Any) -> Ints:
    """For networks too large to solve exactly: make a clique of the nodes around each weak place."""
    mended = problem
    for attempt in range(_CLIQUE_ATTEMPTS):
        fault = _fault_of_large(mended)
        if fault is None:
            extra = sparse.triu(mended.links > problem.links, format="coo")
            return np.column_stack([extra.row, extra.col])
        groups = _groups(mended, fault, points, problem.rank + attempt // 4)
        pairs = np.vstack([group[np.column_stack(np.triu_indices(len(group), 1))] for group in groups])
        if allowed is not None:
            pairs = pairs[allowed[pairs[:, 0], pairs[:, 1]] > 0]
        mended = problem.with_pairs(np.vstack([mended.pairs, pairs]))
    return np.zeros((0, 2), dtype=np.intp)


def _groups(problem: SubspaceProblem, fault: Infeasible, points: Floats | None, others: int) -> list[Ints]:
    """Sets of nodes to link to each other, of about `others` nodes around each weak place."""
    from scipy.spatial import KDTree

    places = problem.span if points is None else points  # like rows of a smooth basis lie near each other

    def nearest(node: int, among: Ints, count: int) -> Ints:
        return among[np.argsort(((places[among] - places[node]) ** 2).sum(axis=1), kind="stable")[:count]]

    groups = []
    if fault.cause != SPLIT:
        for node in fault.nodes:
            group = nearest(node, np.arange(problem.size), others + 1)
            if problem.links[group][:, group].nnz == len(group) * (len(group) - 1):
                # The near nodes hold together already, so this is a joint: brace it from side to side.
                group = _spread(places, np.append(node, problem.links[[node]].indices), others + 2)
            groups.append(group)
        return groups
    main, *parts = components(problem.links)
    tree = KDTree(places[main])
    for part in parts:
        distances, facing = tree.query(places[part])
        # A large part would swing about a single bridge, so it gets several along its near edge.
        edge = np.argsort(distances, kind="stable")[: math.isqrt(len(part))]
        for index in _spread(places[part], edge, 1 + len(edge) // _EDGE_NODES_PER_BRIDGE):
            sides = nearest(part[index], part, others), nearest(main[facing[index]], main, others)
            groups.append(np.hstack(sides))
    return groups


def _spread(places: Floats, nodes: Ints, count: int) -> Ints:
    """The first of `nodes`, and then each time the one that is farthest from those taken."""
    taken = [0]
    clearance = np.full(len(nodes), np.inf)
    while len(taken) < min(count, len(nodes)):
        clearance = np.minimum(clearance, np.linalg.norm(places[nodes] - places[nodes[taken[-1]]], axis=1))
        taken.append(int(clearance.argmax()))
    return nodes[taken]


def _candidate_pattern(candidates: Any, size: int) -> Any:
    if sparse.issparse(candidates) or getattr(candidates, "shape", None) == (size, size):
        if candidates.shape != (size, size):
            raise ArgumentError(
                f"candidates must be {size} by {size} like the adjacency, not {candidates.shape}"
            )
        return link_pattern(candidates, "candidates")
    try:
        pairs = np.array([(first, second) for first, second in candidates], dtype=np.intp).reshape(-1, 2)
        return link_pattern(sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(size, size)))
    except (TypeError, ValueError):
        raise ArgumentError(
            f"candidates must be pairs of indices from 0 to {size - 1}, or a {size} by {size} matrix"
        ) from None
