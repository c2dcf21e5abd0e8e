"""From covariances of any rank to precoders with a given number of streams, within all limits."""

import numpy as np

from fieldmesh.arrays import Complexes

from .problem import PrecodingProblem, adjoint, leakage_of, outer, traces
from .repair import back_off

# A link that no user would notice is switched off, which frees its fronthaul. Solvers leave such links at
# about their tolerance rather than at zero.
_FAINT = 1e-4
# A link with a real part of its transmitter's power is meant, even if its user is far weaker than others.
_REAL_POWER, _INAUDIBLE = 0.05, 1e-7


def by_eigenvector(problem: PrecodingProblem, covariances: Complexes, streams: int) -> Complexes:
    """Keep each link's leading eigenvectors: by power or, if that is better overall, by signal.

    Either way the part kept lies below the covariance, so it leaks no more and needs no more power.
    """
    roots = _roots(covariances)
    loudest = np.linalg.eigh(adjoint(roots) @ problem.gains @ roots)[1][..., ::-1]
    choices = [_within_limits(problem, each[..., :streams]) for each in (roots, roots @ loudest)]
    return max(choices, key=lambda factors: problem.value(outer(factors)))


def by_randomisation(
    problem: PrecodingProblem, covariances: Complexes, streams: int, samples: int, seed: int
) -> Complexes:
    """Mix each link's eigenvectors with random phases, and keep each user's best draw.

    A draw has the power of the covariance, and its leakage only on average. Hardly any draw meets all
    limits at once, so draws are compared after scaling back instead of being rejected.
    """
    random = np.random.default_rng(seed)
    roots = _roots(covariances)
    best = np.zeros_like(roots[..., :streams])
    best_values = np.zeros(problem.users)
    for _ in range(samples):
        draw = roots @ np.exp(2j * np.pi * random.random(best.shape)) / np.sqrt(streams)
        drawn = outer(draw)
        excess = np.maximum(leakage_of(problem.received(drawn)).sum(axis=0).max(axis=1), 1.0)
        values = problem.link_values(drawn).sum(axis=0) / excess
        better = values > best_values
        best[:, better], best_values[better] = draw[:, better], values[better]
    return _within_limits(problem, best)


def reallocate(problem: PrecodingProblem, factors: Complexes) -> Complexes:
    """Keep the beams and choose their powers afresh, which wins back most of what recovery lost."""
    from scipy import sparse
    from scipy.optimize import linprog

    covariances = outer(factors)
    powers = traces(covariances)
    transmitter, user = np.nonzero(powers)
    if not len(user):
        return factors
    count, users = powers.shape
    leakage = leakage_of(problem.received(covariances))[transmitter, user]
    rows = np.column_stack([user[:, None] * users + np.arange(users), users * users + transmitter])
    entries = np.column_stack([leakage, powers[transmitter, user]])
    columns = np.repeat(np.arange(len(user)), users + 1)
    limits = sparse.csr_array((entries.ravel(), (rows.ravel(), columns)), (users * users + count, len(user)))
    values = problem.link_values(covariances)[transmitter, user]
    solved = linprog(-values / np.abs(values).max(), limits, np.ones(limits.shape[0]))
    if not solved.success:
        return factors
    scales = np.zeros_like(powers)
    scales[transmitter, user] = np.maximum(solved.x, 0.0)
    return _within_limits(problem, factors * np.sqrt(scales)[..., None, None])


def _roots(covariances: Complexes) -> Complexes:
    """Square roots with the strongest column first."""
    values, vectors = np.linalg.eigh(covariances)
    roots = vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return np.asarray(roots[..., ::-1])


def _within_limits(problem: PrecodingProblem, factors: Complexes) -> Complexes:
    loudest = problem.received(outer(factors)).max(axis=2)
    floor = np.where(traces(outer(factors)) > _REAL_POWER, _INAUDIBLE, _FAINT) * min(loudest.max(), 1.0)
    factors = factors * (loudest > floor)[..., None, None]
    covariances = outer(factors)
    scales = back_off(problem, problem.received(covariances), traces(covariances))
    # A column's phase is free. Making its largest entry real gives every machine the same answer.
    largest = np.take_along_axis(factors, np.abs(factors).argmax(axis=-2, keepdims=True), axis=-2)
    return np.asarray(factors * np.exp(-1j * np.angle(largest)) * np.sqrt(scales)[..., None, None])
