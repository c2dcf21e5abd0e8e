"""Weights for a project's network, with standby weights for each death, or a refusal with remedies."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import subspace
from fieldmesh.errors import ArgumentError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.settings import Settings

_MOST_FOR_STANDBY = 100  # a node stores one row per other node, and the host solves one problem for each
_LINKS_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Rows:
    """L = I - W for the whole network (index 0) and, if there is standby, without each node (1 + node)."""

    links: Floats  # (variants, links)
    sums: Floats  # (variants, N): of each whole row
    gaps: Floats  # (variants,): 1 - rate; 0 where no weights exist
    method: str


def rows_for(
    project: Project, network: Network, settings: Settings, basis: Floats, sensing: Bools, progress: Progress
) -> Rows:
    progress("Designing weights", 0, 1)
    try:
        whole = subspace.subspace_weights(network.adjacency, basis, settings.weights)
    except subspace.Infeasible as error:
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
