"""Changes of variable under which each sender's energy limit is a unit ball."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.problem import CollaborationProblem


class Varying:
    """A point has one row per time. A sender's covariance is the identity plus rank one: no factoring."""

    def __init__(self, problem: CollaborationProblem) -> None:
        self._problem = problem
        root = np.sqrt(1 + problem.variances * problem.per_sender(problem.link_observation**2))
        self._shrink = (problem.variances / (root * (root + 1)))[:, problem.sender] * problem.link_observation

    def weights(self, point: Floats) -> Floats:
        problem = self._problem
        signal = problem.per_sender(point * problem.link_observation)
        return np.asarray(point - self._shrink * signal[:, problem.sender])

    def pull_back(self, gradient: Floats) -> Floats:
        return self.weights(gradient)  # the map is symmetric


class Constant:
    """A point has one row, shared by all times."""

    def __init__(self, problem: CollaborationProblem) -> None:
        from scipy.sparse import block_diag

        self._up = problem.up
        factors = map(np.linalg.eigh, problem.energy_blocks)
        self.inverse_root = block_diag([(u / np.sqrt(values)) @ u.T for values, u in factors], format="csr")

    def weights(self, point: Floats) -> Floats:
        return np.asarray((self.inverse_root @ point[0]) * self._up)

    def pull_back(self, gradient: Floats) -> Floats:
        return np.asarray(self.inverse_root @ gradient.sum(axis=0))[None]


Whitening = Varying | Constant


def sender_norms(problem: CollaborationProblem, point: Floats) -> Floats:
    return np.sqrt(problem.per_sender(np.einsum("kl,kl->l", point, point)))
