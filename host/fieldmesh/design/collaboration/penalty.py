"""The paper's penalty CCP (its Algorithm 2): a sequence of semidefinite programs, each its problem (36).

The slack Z_k is left out. At the optimum tr Z_k = tr U_k - 2 w_k . anchor_k + |anchor_k|^2, which stands
in the objective instead. Weights come in blocks: one for each time, or one for all if they are constant.
"""

from collections.abc import Callable

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.problem import CollaborationProblem

# The penalty is not free of scale. The paper tuned it for budgets of 0.1, so all budgets are scaled to that.
BUDGET = 0.1
FIRST_PENALTY, PENALTY_GROWTH, LARGEST_PENALTY = 0.1, 1.5, 100.0
TOLERANCE = 1e-3
ITERATIONS = 60
SOLVER = "SCS"  # of the semidefinite programs; an interior-point solver takes far longer

# From the anchor and the penalty to the weights and the objective.
Step = Callable[[Floats, float], tuple[Floats, float]]


class Lifted:
    """The constants of (36)."""

    def __init__(self, problem: CollaborationProblem) -> None:
        self.problem = problem
        self.blocks = 1 if problem.constant else problem.times
        self.block = np.arange(problem.times) % self.blocks  # of each time
        # G_k, (K, L, N), with a_k = G_k' w_k
        self.mixing = problem.link_channel[:, :, None] * np.eye(problem.sensors)[problem.sensor] / BUDGET**0.5
        # C: the information with every reading at hand
        self.ceiling = np.linalg.inv(problem.prior) + np.diag((problem.observation**2).sum(axis=1))
        # A sender's Q_m is its own diagonal block of this matrix, and likewise for the root.
        same_sender = problem.sender[:, None] == problem.sender
        signal = np.sqrt(problem.variances) * problem.link_observation
        signal_energy = signal[:, :, None] * signal[:, None, :] * same_sender
        if problem.constant:
            self.energy = signal_energy.sum(axis=0, keepdims=True) + np.diag(problem.up.sum(axis=0))
        else:
            self.energy = signal_energy + np.eye(problem.links)
        self.energy_root = np.linalg.cholesky(self.energy).transpose(0, 2, 1)


def penalty_ccp(lifted: Lifted, step: Step, anchor: Floats) -> tuple[Floats, list[float]]:
    problem = lifted.problem
    penalty, previous, history = FIRST_PENALTY, np.inf, []
    for _ in range(ITERATIONS):
        anchor, objective = step(anchor, penalty)
        weights = problem.within_budgets(anchor / BUDGET**0.5)
        history.append(problem.score(weights).distortion)
        if abs(objective - previous) <= TOLERANCE:
            break
        penalty, previous = min(PENALTY_GROWTH * penalty, LARGEST_PENALTY), objective
    return weights, history


def cvxpy_step(lifted: Lifted) -> Step:
    import cvxpy as cp

    from fieldmesh.design.collaboration.conic import solve_program

    problem = lifted.problem
    times, links = problem.times, problem.links
    moments = [cp.Variable((links + 1, links + 1), PSD=True) for _ in range(lifted.blocks)]  # (31)
    weights = cp.vstack([moment[links, :links] for moment in moments])
    covariance, shortfall = cp.Variable((times, times), symmetric=True), cp.Variable(times)  # V and p
    whitened = cp.vstack([root @ weights[block] for block, root in enumerate(lifted.energy_root)])
    identity = np.eye(times)
    constraints = [
        cp.bmat([[lifted.ceiling - cp.diag(shortfall), identity], [identity, covariance]]) >> 0,  # (28)
        *(moment[links, links] == 1 for moment in moments),
        *(cp.sum_squares(whitened[:, problem.sender == m]) <= BUDGET for m in range(problem.senders)),
    ]
    for k, (mixing, gains) in enumerate(zip(lifted.mixing, problem.observation, strict=True)):
        received = np.eye(problem.sensors) + mixing.T @ moments[lifted.block[k]][:links, :links] @ mixing
        corner = cp.reshape(shortfall[k], (1, 1), order="C")
        constraints.append(cp.bmat([[corner, gains[None]], [gains[:, None], received]]) >> 0)  # (29)
    penalty_now, pull = cp.Parameter(nonneg=True), cp.Parameter(weights.shape)
    spread = sum(cp.trace(moment) - 1 for moment in moments)
    objective = cp.trace(covariance) + penalty_now * spread - 2 * cp.sum(cp.multiply(pull, weights))
    program = cp.Problem(cp.Minimize(objective), constraints)

    def step(anchor: Floats, penalty: float) -> tuple[Floats, float]:
        penalty_now.value, pull.value = penalty, penalty * anchor
        solve_program(program, SOLVER, warm_start=True)
        return weights.value, float(program.value + penalty * (anchor**2).sum())

    return step
