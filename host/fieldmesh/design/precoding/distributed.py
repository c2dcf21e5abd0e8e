"""Run the transmitters against each other over a graph.

Their steps use their own channels and their neighbours' messages only. Every few steps the network also
takes stock: it scales its covariances back within the limits, keeps the best so far, and stops when a
bound from the mean prices shows that it is close enough. That needs only sums over the transmitters, and
never feeds back into the steps.
"""

import numpy as np

from fieldmesh.arrays import Bools, Floats

from .problem import PrecodingProblem, Progress, outer
from .recovery import by_eigenvector
from .repair import scale_back
from .transmitters import StepRule, Transmitters

MAX_STEPS = 3000
_STOCKTAKING_STEPS = 20
_PATIENCE_STEPS = 800
_DIVERGED = 1e30


def metropolis(graph: Bools) -> Floats:
    """Averaging weights that keep sums on any graph, so the shares always add up to the limit."""
    degrees = graph.sum(axis=1)
    weights = graph / (1.0 + np.maximum(degrees[:, None], degrees))
    return np.asarray(weights + np.diag(1.0 - weights.sum(axis=1)))


def solve(
    problem: PrecodingProblem,
    graph: Bools,
    rule: StepRule,
    exchanges: int,
    tolerance: float,
    max_steps: int,
    bound: float,
) -> Progress:
    """`bound` is an upper bound known beforehand. It can end the run, but does not steer it."""
    weights = metropolis(graph)
    transmitters = Transmitters(problem, problem.transmitters, rule)
    progress = Progress(np.zeros_like(problem.gains), bound=bound)
    limited = problem.capacity_nats is not None
    milestone, milestone_step = 0.0, 0
    for step in range(1, max_steps + 1):
        messages = transmitters.step()
        for _ in range(exchanges):
            messages = np.tensordot(weights, messages, axes=1)
        transmitters.hear(messages)
        if not np.abs(messages).max() < _DIVERGED:
            break  # the best point so far stands
        if step % _STOCKTAKING_STEPS and step < max_steps:
            continue

        iterate = transmitters.local.covariances
        # Cutting the rank changes the rates, so under limited fronthaul iterates are judged after it.
        feasible = outer(by_eigenvector(problem, iterate, rule.streams)) if limited else iterate
        prices = transmitters.prices.mean(axis=0)
        progress.bound = min(progress.bound, problem.bound(prices, transmitters.local.subgradients))
        progress.note(step, problem, iterate, scale_back(problem, feasible))
        if progress.value > (1.0 + tolerance) * milestone:
            milestone, milestone_step = progress.value, step
        # That problem's bound may stay out of reach. A stall then ends the run, but proves nothing.
        progress.converged = progress.within(tolerance)
        if progress.converged or (limited and step - milestone_step >= _PATIENCE_STEPS):
            break
    return progress
