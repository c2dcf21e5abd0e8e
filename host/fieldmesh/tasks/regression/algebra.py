"""The central answers of the regression task, in whitened unknowns."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fieldmesh.arrays import Floats, Sparse
from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.model import usable
from fieldmesh.tasks.agreement.params import agreement_scalars
from fieldmesh.tasks.regression.params import scalars_of

_LOOSEST = 1e6  # a probe beyond this shows that the data fix no answer
_SHIFT = 1e-11  # lets repeated constraints and free unknowns through the factorisation


@dataclass(frozen=True, eq=False)
class Solution:
    unknowns: Floats  # (N, size)
    looseness: float  # the probe's largest entry
    misses: Floats  # per constraint that must hold exactly: by how much it cannot


def node_rows(blueprint: Blueprint, readings: Floats) -> Floats:
    """(N, rows, size + 1): features and target, all 0 for a node with no reading."""
    scalars, size = scalars_of(blueprint), len(blueprint.names)
    if readings.shape[1] != (scalars["rows"] * (size + 1) or 1):
        return np.zeros((len(readings), 1, size + 1))
    rows = readings
    if not scalars["rows"]:
        rows = np.column_stack([blueprint.arrays["row"], (readings - scalars["offset"]) / scalars["spread"]])
    return np.where(usable(readings)[:, None], rows, 0).reshape(len(readings), -1, size + 1)


def own_terms(blueprint: Blueprint, readings: Floats) -> tuple[Floats, Floats]:
    """Each node's curvature (N, size, size), and right-hand sides (N, size, 2) for the fit and the probe."""
    rows = node_rows(blueprint, readings)
    products = rows[:, :, :-1].transpose(0, 2, 1) @ rows
    fit = products[:, :, -1]
    return products[:, :, :-1], np.stack(
        [fit, np.broadcast_to(blueprint.arrays["probe"], fit.shape)], axis=-1
    )


def tie_matrix(network: Network, blueprint: Blueprint) -> Sparse:
    """From all nodes' unknowns to the halves of the constraints."""
    ties = blueprint.arrays["ties"]
    count, size = ties.shape
    columns = network.receivers[blueprint.arrays["tie_links"], None] * size + np.arange(size)
    return sparse.csr_array(
        (ties.ravel(), columns.ravel(), np.arange(count + 1) * size), (count, len(network) * size)
    )


def firmness(blueprint: Blueprint) -> Floats:
    firm: Floats = 1 / (1 + agreement_scalars(blueprint)["rho"] * blueprint.arrays["variances"] / 2)
    return firm


def solve(network: Network, blueprint: Blueprint, readings: Floats, without: int = -1) -> Solution | None:
    """None if the data present fix no answer."""
    others = np.arange(len(network)) != without
    curvature, sides = own_terms(blueprint, np.where(others[:, None], readings, np.nan))
    if "ties" in blueprint.arrays:
        found = _constrained(network, blueprint, curvature, sides, without)
        return found if found.looseness < _LOOSEST else None
    total = curvature.mean(axis=0)
    values = np.linalg.eigvalsh(total)
    if not values[0] > max(1.0, values[-1] / _LOOSEST) / _LOOSEST:
        return None
    fit, probe = np.linalg.solve(total, sides.mean(axis=0)).T
    return Solution(np.tile(fit, (len(network), 1)), float(np.abs(probe).max()), np.zeros(0))


def _constrained(
    network: Network, blueprint: Blueprint, curvature: Floats, sides: Floats, without: int
) -> Solution:
    arrays, (nodes, size, _) = blueprint.arrays, sides.shape
    pairs = arrays["tie_pairs"]
    one, other = pairs[:, (network.receivers[arrays["tie_links"][pairs]] != without).all(axis=0)]
    halves = tie_matrix(network, blueprint)
    ties, variances = halves[one] - halves[other], arrays["variances"][one]
    if without >= 0:
        curvature[without], sides[without] = np.eye(size), 0
    blocks = sparse.bsr_array((curvature, np.arange(nodes), np.arange(nodes + 1)), (nodes * size,) * 2)
    system = sparse.block_array([[blocks, ties.T], [ties, -sparse.diags_array(variances)]], format="csc")
    shift = sparse.diags_array(np.repeat([_SHIFT, -_SHIFT], [nodes * size, len(one)]))
    wanted = np.vstack([sides.reshape(-1, 2), np.outer(2 * arrays["levels"][one], [1, 0])])
    factors, found = splu(sparse.csc_array(system + shift)), np.zeros_like(wanted)
    for _ in range(3):  # refining takes the shift out again
        found += factors.solve(wanted - system @ found)
    fit, probe = found[: nodes * size].T
    misses = np.abs(ties @ fit - 2 * arrays["levels"][one]) * (variances == 0)
    return Solution(fit.reshape(nodes, size), float(np.abs(probe).max()), misses)


def coefficients(blueprint: Blueprint, unknowns: Floats) -> Floats:
    values: Floats = blueprint.arrays["origin"] + unknowns @ blueprint.arrays["colouring"].T
    return values
