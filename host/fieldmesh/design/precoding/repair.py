"""Turn links down until every limit holds.

Transmitters can do this among themselves: beyond its own links, each needs only the network's sums of
the leakage tables.
"""

import numpy as np

from fieldmesh.arrays import Complexes, Floats

from .problem import PrecodingProblem, leakage_of, signal_of, traces

_TINY = 1e-300
_FRONTHAUL_MARGIN = 1e-7  # Newton's method nears the limit from above, so it aims just below
_FRONTHAUL_PASSES = 60


def scale_back(problem: PrecodingProblem, covariances: Complexes) -> Complexes:
    factors = back_off(problem, problem.received(covariances), traces(covariances))
    return covariances * factors[..., None, None]


def back_off(problem: PrecodingProblem, received: Floats, powers: Floats) -> Floats:
    """(Q, I): factors of at most 1 on the links' powers that bring them within all limits."""
    by_stream = 1.0 / np.maximum(leakage_of(received).sum(axis=0).max(axis=1), 1.0)
    factors: Floats = by_stream / np.maximum(powers @ by_stream, 1.0)[:, None]
    if problem.capacity_nats is not None:
        factors = factors * _fit_fronthaul(problem, problem.capacity_nats, received * factors[..., None])
    return factors


def _fit_fronthaul(problem: PrecodingProblem, capacity_nats: Floats, received: Floats) -> Floats:
    received = np.maximum(received, 0.0)
    signal, leakage = signal_of(received), leakage_of(received)
    # Turning down a link that mostly leaks would raise the other users' rates, so each link gives way
    # in proportion to the part of it that is signal.
    give = signal / (received.sum(axis=2) + _TINY)
    factors = np.ones_like(signal)
    for _ in range(_FRONTHAUL_PASSES):
        sinr = factors * signal / (problem.noise + np.einsum("qi,qij->j", factors, leakage))
        load = np.log1p(sinr).sum(axis=1)
        if (load <= capacity_nats).all():
            return factors
        excess = np.maximum(load - capacity_nats * (1.0 - _FRONTHAUL_MARGIN), 0.0)
        slope = (give * sinr / (1.0 + sinr)).sum(axis=1) + _TINY
        factors = factors * np.exp(-give * (excess / slope)[:, None])

    # One factor for all links lowers every SINR, since the noise stays.
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        fits = (problem.load_nats(received * (middle * factors)[..., None]) <= capacity_nats).all()
        low, high = (middle, high) if fits else (low, middle)
    return low * factors
