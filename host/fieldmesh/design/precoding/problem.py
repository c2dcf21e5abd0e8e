"""The precoding problem in the units that every solver uses, and what can be said of any point of it.

Received powers are counted in leakage limits and transmit powers in each transmitter's own budget, so
every limit is 1. The unknowns are the covariances X[q, i] = F F^H of transmitter q's signal for user i:

    maximise    sum over q, i of  tr(R[q, i] X[q, i]) - alpha[q] * (sum of the moduli of X[q, i])
    subject to  sum over q of tr(R[q, j] X[q, i]) <= 1     for every pair of users i != j
                sum over i of tr X[q, i] <= 1              for every transmitter q

Nearly everything is a function of the table received[q, i, j] = tr(R[q, j] X[q, i]), the power at user j
of what q sends to user i. Its diagonal is signal and the rest is leakage.
"""

from dataclasses import dataclass, field

import numpy as np

from fieldmesh.arrays import Complexes, Floats


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def outer(factors: Complexes) -> Complexes:
    return factors @ adjoint(factors)


def traces(matrices: Complexes) -> Floats:
    return np.asarray(np.einsum("...aa->...", matrices).real)


def _as_reals(matrices: Complexes) -> Floats:
    """Flatten so that the dot product of two Hermitian matrices is the trace of their product."""
    return np.ascontiguousarray(matrices).reshape(*matrices.shape[:-2], -1).view(np.float64)


def measure(probes: Complexes, matrices: Complexes) -> Floats:
    """tr(probes[q, k] matrices[q, i]) as (Q, I, K), for Hermitian probes."""
    return _as_reals(matrices) @ _as_reals(probes).swapaxes(-1, -2)


def combine(probes: Complexes, weights: Floats) -> Complexes:
    """The sum over k of weights[q, i, k] probes[q, k]: the transpose of `measure`."""
    flat = (weights @ _as_reals(probes)).view(np.complex128)
    return flat.reshape(*flat.shape[:-1], *probes.shape[-2:])


def signal_of(received: Floats) -> Floats:
    """(Q, I): what each user receives of its own stream from each transmitter."""
    return np.asarray(np.einsum("...ii->...i", received))


def leakage_of(received: Floats) -> Floats:
    """The table with its signal entries set to zero."""
    return received * (1.0 - np.eye(received.shape[-1]))


@dataclass(frozen=True)
class PrecodingProblem:
    gains: Complexes  # (Q, I, nT, nT): R = H^H H
    alpha: Floats  # (Q,)
    noise: Floats  # (I,)
    capacity_nats: Floats | None = None  # (Q,): the fronthaul limits

    @property
    def transmitters(self) -> int:
        return int(self.gains.shape[0])

    @property
    def users(self) -> int:
        return int(self.gains.shape[1])

    def received(self, covariances: Complexes) -> Floats:
        return measure(self.gains, covariances)

    def link_values(self, covariances: Complexes) -> Floats:
        """(Q, I): each link's term of the objective."""
        signal = np.einsum("qiab,qiba->qi", self.gains, covariances).real
        return np.asarray(signal - self.alpha[:, None] * np.abs(covariances).sum(axis=(2, 3)))

    def value(self, covariances: Complexes) -> float:
        return float(self.link_values(covariances).sum())

    def disturbance(self, received: Floats) -> Floats:
        """(I,): noise plus interference at each user."""
        return np.asarray(self.noise + leakage_of(received).sum(axis=(0, 1)))

    def load_nats(self, received: Floats) -> Floats:
        """(Q,): the sum of the rates that each transmitter's fronthaul must carry."""
        return np.asarray(np.log1p(signal_of(received) / self.disturbance(received)).sum(axis=1))

    def violation(self, covariances: Complexes) -> float:
        """The largest excess over any limit, as a fraction of that limit."""
        received = self.received(covariances)
        worst = max(leakage_of(received).sum(axis=0).max(), traces(covariances).sum(axis=1).max())
        if self.capacity_nats is not None:
            worst = max(worst, (self.load_nats(received) / self.capacity_nats).max())
        return max(float(worst) - 1.0, 0.0)

    def bound(self, multipliers: Floats, subgradients: Complexes | float = 0.0) -> float:
        """An upper bound on the optimum, by weak duality.

        It holds for any multipliers (I, I) >= 0 with a zero diagonal, and any Hermitian subgradients
        whose entries have a modulus of at most alpha.
        """
        net = self.gains - combine(self.gains, multipliers) - subgradients
        return float(multipliers.sum()) + best_use_of_power(net)


def best_use_of_power(net_gains: Complexes) -> float:
    """The most that the power limits alone allow of the sum of tr(net_gains X)."""
    return float(np.maximum(np.linalg.eigvalsh(net_gains)[..., -1].max(axis=1), 0.0).sum())


@dataclass
class Progress:
    """What a solver has seen: its best point within all limits, its best bound, and the way there."""

    covariances: Complexes
    value: float = 0.0
    bound: float = np.inf
    converged: bool = False
    rows: list[tuple[int, float, float, float, float]] = field(default_factory=list)

    def note(self, step: int, problem: PrecodingProblem, iterate: Complexes, feasible: Complexes) -> None:
        value = problem.value(feasible)
        if value > self.value:
            self.covariances, self.value = feasible, value
        self.rows.append((step, problem.value(iterate), value, self.bound, problem.violation(iterate)))

    def within(self, tolerance: float) -> bool:
        return self.value >= (1.0 - tolerance) * self.bound
