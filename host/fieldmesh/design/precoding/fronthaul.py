"""Central design under limited fronthaul, by successive approximation.

The limit, sum over i of log(1 + S[q, i] / N[i]) <= C[q], is not convex. Each round replaces it by its
tangent at the current point, solves that problem, and moves as far towards the answer as pays once the
true limit is restored. Where a transmitter serves one user the limit is linear, S <= (e^C - 1) N, and the
tangent is exact, so a few rounds suffice. The result is a local optimum.
"""

import numpy as np

from fieldmesh.arrays import Complexes, Floats

from . import interior
from .problem import PrecodingProblem, Progress, outer, signal_of
from .recovery import by_eigenvector
from .repair import scale_back

MAX_ROUNDS = 40
_INNER_TOLERANCE = 1e-4
_STEP_LENGTHS = (1.0, 0.7, 0.5, 0.25, 0.1)
_RANK_PENALTIES = (0.01, 0.1, 0.1, 1.0, 1.0, 10.0)  # in units of the objective per unit of power


def relaxation(problem: PrecodingProblem) -> Progress:
    """A convex problem that allows all that the fronthaul does, for an upper bound.

    Interference cannot exceed what the leakage and power limits let through, and the product of
    (1 + SINR) over the users is at least one plus their sum. So the signals, each divided by its user's
    largest possible disturbance, add up to at most e^C - 1.
    """
    assert problem.capacity_nats is not None
    strongest = np.linalg.eigvalsh(problem.gains)[..., -1].sum(axis=0)
    most = problem.noise + np.minimum(problem.users - 1, strongest)
    weights = np.eye(problem.transmitters)[:, :, None, None] * np.diag(1.0 / most)
    limits = np.expm1(np.minimum(problem.capacity_nats, 100.0))
    return interior.solve(problem, 1e-6, cuts=interior.Cuts(weights, limits))


def tangent(problem: PrecodingProblem, received: Floats) -> interior.Cuts:
    """The fronthaul limits, linearised at a point that meets them."""
    assert problem.capacity_nats is not None
    signal, disturbance = signal_of(received), problem.disturbance(received)
    by_signal = 1.0 / (disturbance + signal)
    by_interference = by_signal - 1.0 / disturbance
    own = np.eye(problem.users)
    weights = np.einsum("kq,ki,ij->kqij", np.eye(problem.transmitters), by_signal, own)
    weights += by_interference[:, None, None, :] * (1.0 - own)
    room = np.maximum(problem.capacity_nats - problem.load_nats(received), 0.0)
    return interior.Cuts(weights, room - by_interference @ problem.noise)


def solve(problem: PrecodingProblem, tolerance: float, max_rounds: int, streams: int) -> Progress:
    """Climb from the relaxation's answer and, unless that reaches the bound, from silence too."""
    relaxed = relaxation(problem)
    best = _climb(problem, relaxed.covariances, relaxed.bound, tolerance, max_rounds)
    if not best.within(tolerance):
        second = _climb(problem, np.zeros_like(problem.gains), relaxed.bound, tolerance, max_rounds)
        best = max(best, second, key=lambda progress: progress.value)
    best.covariances = lower_rank(problem, best.covariances, streams, tolerance)
    return best


def _climb(
    problem: PrecodingProblem, start: Complexes, bound: float, tolerance: float, max_rounds: int
) -> Progress:
    progress = Progress(np.zeros_like(start), bound=bound)
    progress.note(1, problem, start, scale_back(problem, start))
    progress.converged = progress.within(tolerance)
    while not progress.converged and len(progress.rows) < max_rounds:
        here, before = progress.covariances, progress.value
        cuts = tangent(problem, problem.received(here))
        there = interior.solve(problem, _INNER_TOLERANCE, cuts=cuts).covariances
        trials = [here + length * (there - here) for length in _STEP_LENGTHS]
        best = max(trials, key=lambda trial: problem.value(scale_back(problem, trial)))
        progress.note(len(progress.rows) + 1, problem, best, scale_back(problem, best))
        progress.converged = progress.within(tolerance) or progress.value <= (1.0 + tolerance) * before
    return progress


def lower_rank(
    problem: PrecodingProblem, covariances: Complexes, streams: int, tolerance: float
) -> Complexes:
    """Covariances that lose less when cut down to `streams` eigenvectors.

    When the fronthaul binds there are many optima, and an interior-point method ends amid them, at full
    rank. Charging for the power outside each link's leading eigenvectors moves it to one of low rank.
    """

    def recovered(candidate: Complexes) -> float:
        return problem.value(outer(by_eigenvector(problem, candidate, streams)))

    full = problem.value(covariances)
    best, best_value = covariances, recovered(covariances)
    for penalty in _RANK_PENALTIES:
        if best_value >= (1.0 - max(tolerance, 10 * _INNER_TOLERANCE)) * full:
            break
        minor = np.linalg.eigh(covariances)[1][..., :-streams]
        used = np.einsum("qiaa->", covariances).real
        cuts = tangent(problem, problem.received(covariances))
        solved = interior.solve(
            problem, _INNER_TOLERANCE, cuts=cuts, costs=penalty * full / used * outer(minor)
        )
        covariances = scale_back(problem, solved.covariances)
        if (value := recovered(covariances)) > best_value:
            best, best_value = covariances, value
    return best
