"""The central answers of the regression task, in whitened unknowns."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import splu

from fieldmesh.arrays import Floats, Sparse
from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.huber import huber_fit
from fieldmesh.tasks.agreement.model import usable
from fieldmesh.tasks.agreement.params import agreement_scalars
from fieldmesh.tasks.regression.params import scalars_of

_LOOSEST = 1e6  # a probe beyond this shows that the data fix no answer
_JOLTS = 16
_SHIFT = 1e-11  # lets repeated constraints and free unknowns through the factorisation


@dataclass(frozen=True, eq=False)
class Solution:
    unknowns: Floats  # (N, size)
    looseness: float  # the probe's largest entry
    misses: Floats  # per constraint that must hold exactly: by how much it cannot
    give: float = 1.0  # with constraints: how far random residuals of size 1 move the loosest unknown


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
    curvature = products[:, :, :-1]
    if ridge := scalars_of(blueprint).get("ridge"):
        curvature = curvature + ridge / len(rows) * penalised(blueprint).T @ penalised(blueprint)
    return curvature, np.stack([fit, np.broadcast_to(blueprint.arrays["probe"], fit.shape)], axis=-1)


def penalised(blueprint: Blueprint) -> Floats:
    """From the unknowns to the coefficients that bear a penalty, over the targets' unit."""
    scalars = scalars_of(blueprint)
    return np.asarray(blueprint.arrays["colouring"][scalars["unpenalised"] :] / scalars["spread"])


def tie_matrix(network: Network, blueprint: Blueprint) -> Sparse:
    """From all nodes' unknowns to the halves of the constraints."""
    ties = blueprint.arrays["ties"]
    count, size = ties.shape
    columns = network.receivers[blueprint.arrays["tie_links"], None] * size + np.arange(size)
    return sparse.csr_array(
        (ties.ravel(), columns.ravel(), np.arange(count + 1) * size), (count, len(network) * size)
    )


def firmness(blueprint: Blueprint, variances: Floats) -> Floats:
    return np.asarray(1 / (1 + agreement_scalars(blueprint)["rho"] * variances / 2))


def solve(network: Network, blueprint: Blueprint, readings: Floats, without: int = -1) -> Solution | None:
    """None if the data present fix no answer."""
    others = np.arange(len(network)) != without
    readings = np.where(others[:, None], readings, np.nan)
    curvature, sides = own_terms(blueprint, readings)
    if "ties" in blueprint.arrays:
        found = _constrained(network, blueprint, curvature, sides, without)
        return found if found.looseness < _LOOSEST else None
    total = curvature.mean(axis=0)
    values = np.linalg.eigvalsh(total)
    if not values[0] > max(1.0, values[-1] / _LOOSEST) / _LOOSEST:
        return None
    fit, probe = np.linalg.solve(total, sides.mean(axis=0)).T
    spread = scalars_of(blueprint)["spread"]
    if lasso := blueprint.scalars.get("lasso"):
        fit = _shrunk(fit, total, lasso / len(network) / spread * penalised(blueprint))
    elif width := blueprint.scalars.get("width"):
        rows = node_rows(blueprint, readings).reshape(-1, len(fit) + 1)
        rows = rows[rows.any(axis=1)]
        fit = huber_fit(rows[:, :-1], rows[:, -1], width / spread)
        if fit is None:
            return None
        inside = rows[np.abs(rows[:, :-1] @ fit - rows[:, -1]) <= width / spread, :-1]
        probe = np.linalg.lstsq(inside.T @ inside / len(network), sides[0, :, 1])[0]
    return Solution(np.tile(fit, (len(network), 1)), float(np.abs(probe).max()), np.zeros(0))


def _shrunk(fit: Floats, curvature: Floats, terms: Floats) -> Floats:
    """What the penalty |terms @ unknowns|_1 makes of a fit. Its dual is least squares in a box."""
    root, weights = np.linalg.cholesky(curvature), np.linalg.norm(terms, axis=1)
    forces = np.linalg.solve(root, terms.T / weights)
    slopes = lsq_linear(forces, root.T @ fit, (-weights, weights), method="bvls", tol=1e-14, max_iter=1000).x
    return np.asarray(fit - np.linalg.solve(root.T, forces @ slopes))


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
    wanted = np.hstack([wanted, np.random.default_rng(0).normal(size=(len(wanted), _JOLTS))])
    factors, found = splu(sparse.csc_array(system + shift)), np.zeros_like(wanted)
    for _ in range(3):  # refining takes the shift out again
        found += factors.solve(wanted - system @ found)
    fit, probe, *jolts = found[: nodes * size].T
    give = float(np.sqrt(np.mean(np.square(jolts), axis=0)).max())
    misses = np.abs(ties @ fit - 2 * arrays["levels"][one]) * (variances == 0)
    return Solution(fit.reshape(nodes, size), float(np.abs(probe).max()), misses, give)


def coefficients(blueprint: Blueprint, unknowns: Floats) -> Floats:
    values: Floats = blueprint.arrays["origin"] + unknowns @ blueprint.arrays["colouring"].T
    return values


def refined(blueprint: Blueprint, results: Floats) -> Floats:
    """The coefficients in double precision, from results that also hold the level and the unknowns."""
    size, colouring = len(blueprint.names), blueprint.arrays["colouring"]
    rough, level, unknowns = results[:, :size], results[:, size], results[:, size + 1 :].copy()
    zero = (rough == 0) & bool(blueprint.scalars.get("lasso"))
    zero[:, : scalars_of(blueprint).get("unpenalised", 0)] = False
    for node in np.flatnonzero(zero.any(axis=1)):
        # The other coefficients make up for those that are dropped, so that predictions stay.
        basis = np.linalg.qr(colouring[zero[node]].T)[0]
        unknowns[node] -= basis @ (basis.T @ unknowns[node])
    fine = unknowns @ colouring.T
    fine[:, 0] += level
    return np.where(zero, 0.0, fine)


def in_predictions(blueprint: Blueprint, values: Floats) -> Floats:
    """Linear in the coefficients. The largest entry bounds the root mean square of their predictions."""
    return np.asarray(blueprint.arrays["gauge"] * values @ np.linalg.inv(blueprint.arrays["colouring"]).T)
