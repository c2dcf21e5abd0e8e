"""The paper's ADMM for one step of penalty CCP, with the cones (45) to (48).

Where it departs from the printed text:
- The X step sets the gradients of Proposition 2 to zero and solves for the variables, which the structure
  of G_k allows. Algorithms 3 and 4 approach the same point by descent, once their sign is turned downhill.
- The gradient in p is rho (p - gamma_2) - rho diag(C - diag p - Upsilon_1^11); the print has a plus.
- The third case of the cone projection (41) returns beta-tilde.
- It stops on the residuals of the equalities and the change of the slacks.
"""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.penalty import BUDGET, Lifted

TOLERANCE = 1e-3
ITERATIONS = 2000

# One array for each kind of cone: the energy cones' vectors and their radii, then (46), (47) and (48).
_Cones = list[Floats]


class Admm:
    """A `penalty.Step`. Slacks and multipliers carry over from call to call."""

    def __init__(self, lifted: Lifted, tolerance: float = TOLERANCE) -> None:
        self.lifted, self.tolerance, self.rho = lifted, tolerance, 1.0
        problem = lifted.problem
        times, links, sensors = problem.times, problem.links, problem.sensors
        self.slacks: _Cones = [
            np.zeros((lifted.blocks, links)),
            np.zeros(problem.senders),
            np.zeros((2 * times, 2 * times)),
            np.zeros((times, sensors + 1, sensors + 1)),
            np.zeros((lifted.blocks, links + 1, links + 1)),
        ]
        self.duals = [np.zeros_like(slack) for slack in self.slacks]  # divided by rho
        self._weights_inverse = np.linalg.inv(lifted.energy + 2 * np.eye(links))
        # U + sum_k G_k G_k' U G_k G_k' = R is solved through Y_k = G_k' U G_k. Each link has one sensor, so
        # G_k' G_j is diagonal, and each entry of Y meets only its own values at other times.
        overlap = np.einsum("kln,jln->nkj", lifted.mixing, lifted.mixing)
        overlap *= lifted.block[:, None] == lifted.block
        self._moments_inverse = np.linalg.inv(np.eye(times) + overlap[:, None] * overlap[None])

    def __call__(self, anchor: Floats, penalty: float) -> tuple[Floats, float]:
        for iteration in range(1, ITERATIONS + 1):
            targets: _Cones = [slack - dual for slack, dual in zip(self.slacks, self.duals, strict=True)]
            weights, objective, values = self._minimise(targets, anchor, penalty)
            shifted = [value + dual for value, dual in zip(values, self.duals, strict=True)]
            slacks = [*self._onto_energy_cones(shifted[0], shifted[1]), *map(_onto_semidefinite, shifted[2:])]
            residual, change = _distance(values, slacks), self.rho * _distance(slacks, self.slacks)
            self.slacks = slacks
            self.duals = [point - slack for point, slack in zip(shifted, slacks, strict=True)]
            if max(residual, change) <= self.tolerance:
                break
            # The paper gives no rho, and the best one moves with the penalty: keep the two residuals level.
            if iteration % 10 == 0 and not change / 5 <= residual <= change * 5:
                factor = 2.0 if residual > change else 0.5
                self.rho *= factor
                self.duals = [dual / factor for dual in self.duals]
        return weights, objective

    def _minimise(self, targets: _Cones, anchor: Floats, penalty: float) -> tuple[Floats, float, _Cones]:
        """The X step: the weights, the objective of (36), and the left sides of the cone constraints."""
        lifted, problem, rho = self.lifted, self.lifted.problem, self.rho
        times, links = problem.times, problem.links
        alpha, _, upsilon_1, upsilon_2, upsilon_3 = targets
        mixing, mixing_t = lifted.mixing, lifted.mixing.transpose(0, 2, 1)

        def spread(per_time: Floats) -> Floats:
            on_links = mixing @ per_time @ mixing_t
            return np.asarray(on_links.sum(axis=0, keepdims=True) if problem.constant else on_links)

        pull = np.einsum("bji,bj->bi", lifted.energy_root, alpha)
        pull += 2 * upsilon_3[:, links, :links] + 2 * penalty / rho * anchor
        weights = np.einsum("bij,bj->bi", self._weights_inverse, pull)
        shortfall = (upsilon_2[:, 0, 0] + np.diag(lifted.ceiling - upsilon_1[:times, :times])) / 2
        covariance = upsilon_1[times:, times:] - np.eye(times) / rho
        right = spread(upsilon_2[:, 1:, 1:] - np.eye(problem.sensors))
        right += upsilon_3[:, :links, :links] - penalty / rho * np.eye(links)
        received = np.einsum("abkj,jab->kab", self._moments_inverse, mixing_t @ right @ mixing)
        moments = right - spread(received)

        identity = np.eye(times)
        values = [
            np.einsum("bij,bj->bi", lifted.energy_root, weights),
            np.full(problem.senders, BUDGET**0.5),
            np.block([[lifted.ceiling - np.diag(shortfall), identity], [identity, covariance]]),
            np.empty_like(upsilon_2),
            np.ones_like(upsilon_3),
        ]
        values[3][:, 0, 0] = shortfall
        values[3][:, 0, 1:] = values[3][:, 1:, 0] = problem.observation
        values[3][:, 1:, 1:] = received + np.eye(problem.sensors)
        values[4][:, :links, :links] = moments
        values[4][:, links, :links] = values[4][:, :links, links] = weights
        violation = np.einsum("bii->", moments) - 2 * np.vdot(weights, anchor) + np.vdot(anchor, anchor)
        return weights, float(covariance.trace() + penalty * violation), values

    def _onto_energy_cones(self, vectors: Floats, radii: Floats) -> tuple[Floats, Floats]:
        problem = self.lifted.problem
        norms = np.sqrt(problem.per_sender((vectors**2).sum(axis=0)))
        projected = np.maximum(np.maximum((norms + radii) / 2, radii), 0)
        shrink = np.minimum(projected / np.maximum(norms, 1e-150), 1)
        return vectors * shrink[problem.sender], projected


def _onto_semidefinite(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _distance(first: _Cones, second: _Cones) -> float:
    return float(sum(np.linalg.norm(a - b) for a, b in zip(first, second, strict=True)))
