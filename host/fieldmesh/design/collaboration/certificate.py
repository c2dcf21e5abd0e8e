"""Lower bounds on the distortion of all weights within the budgets, built from any one design.

The distortion f is convex in the information J, so f(J') >= f + c.J - c.J' with the prices c = -df/dJ, and it
is enough to bound c.J' from above. For every vector y, J_k <= |h_k - y|^2 + (y . a_k)^2, with equality at the
design's own y = h_k - t_k a_k. The last term is a square in the weights, which Cauchy-Schwarz bounds by the
energy, given a multiplier mu_m > 0 for each budget. Any y and mu give a true bound; good ones make it tight.
"""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.problem import CollaborationProblem, Performance, error_covariance
from fieldmesh.design.collaboration.whitening import Constant, Varying

_TINY = 1e-150


def noiseless_bound(problem: CollaborationProblem) -> float:
    """The distortion of a fusion node that is handed every reading that any sender hears."""
    return float(error_covariance(problem.prior, (problem.observation**2).sum(axis=1)).trace())


def varying_bound(problem: CollaborationProblem, whitening: Varying, score: Performance) -> float:
    """Holds for all weights, and meets the optimum when `score` is the optimum's. Costs one gradient."""
    price, unused = score.price, score.unused
    reach = problem.per_sender(whitening.pull_back(unused[:, problem.sensor] * problem.link_channel) ** 2)
    multipliers = np.sqrt((price * score.receiver) ** 2 @ reach) + _TINY
    # Scale y until c_k (y . a_k)^2 is at most the priced energy of time k; those terms then sum to sum(mu).
    largest_scale = 1 / np.sqrt(price * (reach @ (1 / multipliers)) + _TINY)
    best_scale = (unused * problem.observation).sum(axis=1) / ((unused**2).sum(axis=1) + _TINY)
    scale = np.clip(best_scale, 0, largest_scale)
    return _bound(problem, score, scale[:, None] * unused, float(multipliers.sum()))


def constant_bound(problem: CollaborationProblem, whitening: Constant, score: Performance) -> float:
    """Holds for constant weights. Their problem is not convex, so a gap may remain at the optimum."""
    if not problem.channel_noise:  # energy then buys nothing, so its price cannot bound the information
        return noiseless_bound(problem)
    slopes = score.unused[:, problem.sensor] * problem.link_channel * np.sqrt(score.price)[:, None]
    slopes = (whitening.inverse_root @ slopes.T).T
    gradient = (np.sqrt(score.price) * score.receiver) @ slopes
    multipliers = np.sqrt(problem.per_sender(gradient**2)) + _TINY
    largest = np.linalg.eigvalsh((slopes / multipliers[problem.sender]) @ slopes.T)[-1]
    return _bound(problem, score, score.unused, float(largest * multipliers.sum()))


def _bound(problem: CollaborationProblem, score: Performance, y: Floats, priced_energy: float) -> float:
    most_information = ((problem.observation - y) ** 2).sum(axis=1)
    return score.distortion + float(score.price @ (score.information - most_information)) - priced_energy
