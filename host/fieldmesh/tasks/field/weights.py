"""Weights for a project's network, with standby weights for each death, or a refusal with remedies."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design import subspace
from fieldmesh.design.placement import quorums
from fieldmesh.errors import ArgumentError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.forecast import MOST_GAIN, Forecast
from fieldmesh.tasks.field.settings import Settings

_MOST_FOR_STANDBY = 100  # a node stores one row per other node, and the host solves one problem for each
_LINKS_SHOWN = 12
_QUORUMS = 30  # the bits of a mask
_MOST_GROWN = 10  # of them


@dataclass(frozen=True, eq=False)
class Rows:
    """L = I - W for the whole network (index 0) and, if there is standby, without each node (1 + node)."""

    links: Floats  # (variants, links)
    sums: Floats  # (variants, N): of each whole row
    gaps: Floats  # (variants,): 1 - rate; 0 where no weights exist
    method: str


def rows_for(
    project: Project,
    network: Network,
    settings: Settings,
    basis: Floats,
    sensing: Bools,
    progress: Progress,
    may_fall_back: bool = False,
) -> Rows:
    progress("Designing weights", 0, 1)
    try:
        whole = subspace.subspace_weights(network.adjacency, basis, settings.weights)
    except subspace.Infeasible as error:
        if may_fall_back:
            raise
        progress("Looking for a remedy", 0, 1)
        raise project.problem("task.basis", _refusal(project, network, basis, error)) from error
    except ArgumentError as error:
        raise project.problem("task.weights", str(error)) from error
    variants: list[subspace.SubspaceWeights | None] = [whole]
    if settings.standby and settings.method == "sums" and 2 < len(network) <= _MOST_FOR_STANDBY:
        done = itertools.count(1)
        standby = subspace.standby_weights(
            network.adjacency, basis, lambda: progress("Designing standby weights", next(done), len(network))
        )
        variants += [
            weights if can_spare(basis, sensing, node) else None for node, weights in enumerate(standby)
        ]

    links, sums = np.zeros((len(variants), len(network.senders))), np.zeros((len(variants), len(network)))
    gaps = np.zeros(len(variants))
    for k, variant in enumerate(variants):
        if variant is not None:
            links[k], gaps[k] = -network.per_link(variant.weights), 1 - variant.rate
            if not holds_constant(basis):
                sums[k] = 1 - variant.weights @ np.ones(len(network))
    return Rows(links.astype(np.float32), sums.astype(np.float32), gaps.astype(np.float32), whole.method)


def holds_constant(basis: Floats) -> bool:
    ones = np.ones(len(basis))
    return bool(np.abs(ones - basis @ (basis.T @ ones)).max() < 1e-8)


def can_spare(basis: Floats, sensing: Bools, node: int) -> bool:
    """Whether the other sensors still fix the field."""
    others = sensing & (np.arange(len(basis)) != node)
    return bool(others.any() and np.linalg.matrix_rank(basis[others], 1e-7) == basis.shape[1])


def firm_quorums(expected: Forecast, sensing: Bools) -> tuple[list[Ints], Ints]:
    """The quorums, and for each node the mask of those that fix its estimate firmly without its reading.

    The smallest sets may all be too loose for a node that the other sensors together fix well. It then
    gets a larger one.
    """
    model, nodes = expected.model, np.arange(len(sensing))

    def firm_for(members: Ints) -> Bools:
        present = np.isin(nodes, members)
        return np.asarray(~present & (model.variances(present)[0] <= MOST_GAIN**2))

    groups = quorums(model.basis, sensing, _QUORUMS)
    firm = [firm_for(members) for members in groups]
    for grown in range(_MOST_GROWN):
        kept = np.any(firm[: _QUORUMS - _MOST_GROWN] + firm[len(firm) - grown :], axis=0)
        wanting = np.flatnonzero(~expected.loose & ~kept)
        if not len(wanting):
            break
        others = np.flatnonzero(sensing & (nodes != wanting[0]))
        # The sensors that weigh most in its estimate, as few as will do.
        weight = np.abs(np.linalg.pinv(model.basis[others]).T @ model.basis[wanting[0]])
        others, size = others[np.argsort(-weight, kind="stable")], model.rank
        while size < len(others) and not (
            np.linalg.matrix_rank(model.basis[others[:size]], 1e-7) == model.rank
            and firm_for(others[:size])[wanting[0]]
        ):
            size += 1 + size // 4
        if len(groups) == _QUORUMS:
            del groups[-grown - 1], firm[-grown - 1]
        groups.append(others[:size])
        firm.append(firm_for(others[:size]))
    return groups, np.sum(
        [each << bit for bit, each in enumerate(np.array(firm, int))], axis=0, dtype=np.int32
    )


def _refusal(project: Project, network: Network, basis: Floats, error: subspace.Infeasible) -> str:
    remedies = []
    range_m = project.settings.network.range_m
    if range_m is not None and network.positions is not None:
        needed = subspace.mending_range(network.positions, basis, range_m)
        if needed is not None:
            remedies.append(
                f"a range of {math.ceil(needed * 10) / 10:g} m (range_m), if the radios reach that far"
            )
    links = subspace.mending_links(network.adjacency, basis, network.positions)
    if links:
        shown = ", ".join(f"{network.ids[i]}-{network.ids[j]}" for i, j in links[:_LINKS_SHOWN])
        more = f" and {len(links) - _LINKS_SHOWN} more" if len(links) > _LINKS_SHOWN else ""
        remedies.append(f"these links, by moving boards or lowering min_delivery: {shown}{more}")
    remedies.append(
        f'a smaller basis than this one of rank {basis.shape[1]}; basis = "constant" always works'
    )
    remedies.append('method = "gather", which works on any connected network')
    at_fault = f" At fault: {network.names(error.nodes)}." if len(error.nodes) else ""
    listed = "".join(f"\n  - {remedy}" for remedy in remedies)
    cause = f"no weights exist for this basis on this network ({error.cause})."
    return f"{cause}{at_fault} Any of these mends it:{listed}"
