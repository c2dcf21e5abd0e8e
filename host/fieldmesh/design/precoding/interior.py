"""A primal-dual interior-point method that follows the problem's structure.

It takes Mehrotra's predictor-corrector steps in the HKM direction, on all nT x nT blocks at once. A
leakage limit ties together only the links of one stream, so the Newton system is one I x I block per
stream, bordered by the few limits that cross streams: power, and any cuts.

With alpha > 0, each entry x above the diagonal of a covariance gets a 2 x 2 cone [[u, x], [x*, v]],
whose least trace is 2|x|. The multipliers that tie these to the covariance are eliminated link by link.
"""

from dataclasses import dataclass, replace

import numpy as np

from fieldmesh.arrays import Complexes, Floats

from .problem import PrecodingProblem, Progress, adjoint, best_use_of_power, combine, measure, traces
from .repair import scale_back

MAX_STEPS = 80
_TO_BOUNDARY = 0.95
_CORNER = np.array([[[[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]]])  # probes for the corner of a 2 x 2 cone


@dataclass(frozen=True)
class Cuts:
    """Further limits on the table of received powers: sum(weights[k] * received) <= limits[k]."""

    weights: Floats  # (K, Q, I, I)
    limits: Floats  # (K,), positive


def solve(
    problem: PrecodingProblem,
    tolerance: float,
    max_steps: int = MAX_STEPS,
    cuts: Cuts | None = None,
    costs: Complexes | float = 0.0,
) -> Progress:
    """Solve without the fronthaul limits, which only `cuts` can stand in for.

    tr(costs X) is taken off the objective. The bound of the result is one on the problem as posed here.
    """
    problem = replace(problem, capacity_nats=None)
    path = _Path(problem, cuts, costs)
    progress = Progress(np.zeros_like(problem.gains))
    best, best_value = progress.covariances, 0.0
    for step in range(1, max_steps + 1):
        try:
            path.advance()
        except np.linalg.LinAlgError:
            break  # rounding has reached a cone's boundary; what is certified so far stands
        feasible = path.within_cuts(scale_back(problem, path.links.primal))
        value = problem.value(feasible) - float(np.sum(feasible * np.conj(costs)).real)
        if value > best_value:
            best, best_value = feasible, value
        progress.bound = min(progress.bound, path.bound())
        progress.note(step, problem, path.links.primal, feasible)
        if best_value >= (1.0 - tolerance) * progress.bound:
            progress.converged = True
            break
    progress.covariances, progress.value = best, problem.value(best)
    return progress


class _Cones:
    """A batch of positive definite primal matrices X with their dual slacks S."""

    def __init__(self, primal: Complexes, dual: Complexes) -> None:
        self.primal, self.dual = primal, dual
        self.degree = primal.size // primal.shape[-1]

    def factor(self) -> None:
        roots = np.linalg.cholesky(np.stack([self.primal, self.dual]))
        self._whiten: Complexes = np.linalg.inv(roots).astype(complex, copy=False)
        self.dual_inverse = adjoint(self._whiten[1]) @ self._whiten[1]

    def gram(self, probes: Complexes) -> Floats:
        """Re tr(probes[a] X probes[b] S^-1) for each cone, as (Q, cones, K, K)."""
        groups, count, size, _ = probes.shape
        stacked = probes.reshape(groups, 1, count * size, size)
        shape = (*self.primal.shape[:2], count, size, size)
        left = (stacked @ self.primal).reshape(*shape[:3], -1)
        right = np.ascontiguousarray(adjoint((stacked @ self.dual_inverse).reshape(shape)))
        return left.view(np.float64) @ right.reshape(left.shape).view(np.float64).swapaxes(-1, -2)

    def scaled(self, left: Complexes, right: Complexes) -> Complexes:
        product = left @ right @ self.dual_inverse
        return np.asarray((product + adjoint(product)) / 2)

    def shrinkage(self, primal_step: Complexes, dual_step: Complexes) -> Floats:
        """One over the primal and the dual step lengths at which some cone's boundary is met."""
        whitened: Complexes = self._whiten @ np.stack([primal_step, dual_step]) @ adjoint(self._whiten)
        if whitened.shape[-1] == 2:  # many and small: the closed form is ten times faster
            first, last = whitened[..., 0, 0].real, whitened[..., 1, 1].real
            lowest: Floats = (first + last) / 2 - np.hypot((first - last) / 2, np.abs(whitened[..., 0, 1]))
        else:
            lowest = np.linalg.eigvalsh(whitened)[..., 0]
        return np.asarray(-lowest.reshape(2, -1).min(axis=1))


@dataclass(frozen=True)
class _Step:
    cones: list[tuple[Complexes, Complexes]]  # primal and dual, for each batch
    slack: Floats
    prices: Floats
    ties: Floats


class _Path:
    """The iterate. Scalar limits are kept in one vector: I x I of leakage, Q of power, then the cuts.

    The I limits "of a stream on its own user" measure nothing. They keep the blocks square, and their
    multipliers go to zero like those of any other limit that does not bind.
    """

    def __init__(self, problem: PrecodingProblem, cuts: Cuts | None, costs: Complexes | float) -> None:
        count, users, size, _ = problem.gains.shape
        self.users, self.split = users, users * users
        self.others = 1.0 - np.eye(users)
        identity = np.eye(size, dtype=complex)
        self.reward = problem.gains - problem.alpha[:, None, None, None] * identity - costs

        # What is measured of each link: I received powers, its own power, and the entries with a cone.
        self.pairs = size * (size - 1) // 2 if problem.alpha.any() else 0
        shared = np.zeros((1 + 2 * self.pairs, size, size), dtype=complex)
        shared[0] = identity
        for pair, entry in enumerate(np.transpose(np.triu_indices(size, 1))[: self.pairs]):
            shared[1 + 2 * pair : 3 + 2 * pair, entry[:, None], entry] = _CORNER[0]
        self.probes = np.concatenate([problem.gains, np.broadcast_to(shared, (count, *shared.shape))], axis=1)

        self.border = np.zeros((count + (len(cuts.limits) if cuts else 0), count, users, users + 1))
        self.border[np.arange(count), np.arange(count), :, users] = 1.0
        if cuts:
            self.border[count:, ..., :users] = cuts.weights / cuts.limits[:, None, None, None]
        self.power_rows = slice(self.split, self.split + count)
        self._start(problem)

    def _start(self, problem: PrecodingProblem) -> None:
        """A point strictly inside both the primal and the dual limits."""
        count, users, size, _ = self.reward.shape
        level = 1.0 / (users * size + count * traces(problem.gains).max(axis=1))
        primal = level[:, None, None, None] * np.broadcast_to(np.eye(size, dtype=complex), self.reward.shape)
        primal = primal * 0.5 / max(self._used(measure(self.probes, primal)).max(), 1.0)
        self.slack = 1.0 - self._used(measure(self.probes, primal))
        self.ties = np.zeros((count, users, 2 * self.pairs))
        strongest = np.abs(self.reward).sum(axis=3).max(axis=(1, 2))
        typical = float((strongest * traces(primal)[:, 0]).mean())
        self.prices = typical / self.slack
        self.prices[self.power_rows] = 0.0
        lowest = np.linalg.eigvalsh(self._charge(self.prices, self.ties) - self.reward).min(axis=(1, 2))
        self.prices[self.power_rows] = np.maximum(-lowest, 0.0) + typical * size / traces(primal)[:, 0]
        self.links = _Cones(primal, self._charge(self.prices, self.ties) - self.reward)
        self.cones = [self.links]
        if self.pairs:
            unit = np.broadcast_to(np.eye(2, dtype=complex), (count, users * self.pairs, 2, 2))
            alpha = problem.alpha[:, None, None, None]
            self.cones.append(_Cones(typical / alpha * unit, alpha * unit))

    def _used(self, measured: Floats) -> Floats:
        """The left side of every scalar limit."""
        leakage = measured[..., : self.users].sum(axis=0) * self.others
        crossing = np.tensordot(self.border, measured[..., : self.users + 1], axes=3)
        return np.concatenate([leakage.ravel(), crossing])

    def _spread(self, prices: Floats) -> Floats:
        """The price of each received power and of the transmit power, link by link."""
        weights = np.tensordot(prices[self.split :], self.border, axes=1)
        weights[..., : self.users] += prices[: self.split].reshape(self.others.shape) * self.others
        return weights

    def _charge(self, prices: Floats, ties: Floats) -> Complexes:
        return combine(self.probes, np.concatenate([self._spread(prices), ties], axis=2))

    def within_cuts(self, covariances: Complexes) -> Complexes:
        return covariances / max(float(self._used(measure(self.probes, covariances)).max()), 1.0)

    def bound(self) -> float:
        """Weak duality, worked out afresh from the multipliers so that no drift of the slacks enters."""
        prices = self.prices.copy()
        prices[self.power_rows] = 0.0
        prices[: self.split : self.users + 1] = 0.0
        return float(prices.sum()) + best_use_of_power(self.reward - self._charge(prices, self.ties))

    def advance(self) -> None:
        self._factor()
        predictor = self._direction(0.0, None)
        gap = self._gap(predictor, 0.0, 0.0)
        centring = (self._gap(predictor, *self._lengths(predictor, 1.0)) / gap) ** 2
        degree = self.slack.size + sum(cones.degree for cones in self.cones)
        step = self._direction(centring * gap / degree, predictor)
        forward, back = self._lengths(step, _TO_BOUNDARY)
        for cones, (primal, dual) in zip(self.cones, step.cones, strict=True):
            cones.primal, cones.dual = cones.primal + forward * primal, cones.dual + back * dual
        self.slack = self.slack + forward * step.slack
        self.prices = self.prices + back * step.prices
        self.ties = self.ties + back * step.ties

    def _factor(self) -> None:
        users, kept = self.users, self.users + 1
        for cones in self.cones:
            cones.factor()
        gram = self.links.gram(self.probes)
        if self.pairs:
            corners = self.cones[1].gram(_CORNER).reshape(*gram.shape[:2], self.pairs, 2, 2)
            self._tie_block = gram[..., kept:, kept:].copy()
            for pair in range(self.pairs):
                own = slice(2 * pair, 2 * pair + 2)
                self._tie_block[..., own, own] += corners[:, :, pair]
            self._tie_response = np.linalg.solve(self._tie_block, gram[..., kept:, :kept])
            gram = gram[..., :kept, :kept] - gram[..., :kept, kept:] @ self._tie_response

        diagonal = self.slack / self.prices
        self._blocks = gram[..., :users, :users].sum(axis=0) * self.others[:, None] * self.others[..., None]
        self._blocks += diagonal[: self.split].reshape(users, users, 1) * np.eye(users)
        crossing = gram @ self.border.transpose(1, 2, 3, 0)
        self._edge = crossing[:, :, :users].sum(axis=0) * self.others[..., None]
        self._edge_response = np.linalg.solve(self._blocks, self._edge)
        self._corner = (
            np.tensordot(self.border, crossing, axes=3)
            + np.diag(diagonal[self.split :])
            - np.tensordot(self._edge, self._edge_response, axes=([0, 1], [0, 1]))
        )

    def _direction(self, target: float, predictor: _Step | None) -> _Step:
        """Newton's step towards X S = target, with the predictor's second-order term if given."""
        kept = self.users + 1
        aims = [target * cones.dual_inverse for cones in self.cones]
        slack_aim = target / self.prices
        if predictor:
            aims = [aim - c.scaled(*s) for aim, c, s in zip(aims, self.cones, predictor.cones, strict=True)]
            slack_aim = slack_aim - predictor.slack * predictor.prices / self.prices

        measured = measure(self.probes, aims[0])
        ties, untied = self.ties, measured[..., :kept]
        if self.pairs:
            mismatch = (measured[..., kept:] - measure(_CORNER, aims[1]).reshape(ties.shape))[..., None]
            untied = untied - (mismatch.swapaxes(-1, -2) @ self._tie_response)[..., 0, :]
        prices = self._solve(self._used(untied) + slack_aim - 1.0)
        duals = []
        if self.pairs:
            pushed = self._tie_response @ self._spread(prices)[..., None]
            ties = (np.linalg.solve(self._tie_block, mismatch) - pushed)[..., 0]
            duals.append(-combine(_CORNER, ties.reshape(len(ties), -1, 2)))
        duals.insert(0, self._charge(prices, ties))

        steps = [
            (aim - cones.primal - cones.scaled(cones.primal, dual), dual)
            for aim, cones, dual in zip(aims, self.cones, duals, strict=True)
        ]
        return _Step(steps, slack_aim - self.slack - self.slack * prices / self.prices, prices, ties)

    def _solve(self, right: Floats) -> Floats:
        by_stream = right[: self.split].reshape(self.users, self.users)
        crossing = np.linalg.solve(
            self._corner, right[self.split :] - np.tensordot(by_stream, self._edge_response, axes=2)
        )
        leakage = np.linalg.solve(self._blocks, by_stream[..., None])[..., 0] - self._edge_response @ crossing
        return np.concatenate([leakage.ravel(), crossing])

    def _lengths(self, step: _Step, fraction: float) -> tuple[float, float]:
        shrinkage = np.array([np.max(-step.slack / self.slack), np.max(-step.prices / self.prices)])
        for cones, change in zip(self.cones, step.cones, strict=True):
            shrinkage = np.maximum(shrinkage, cones.shrinkage(*change))
        if not np.isfinite(shrinkage).all():
            raise np.linalg.LinAlgError("the Newton system is singular")
        forward, back = fraction / np.maximum(shrinkage, fraction)
        return float(forward), float(back)

    def _gap(self, step: _Step, forward: float, back: float) -> float:
        gap = (self.slack + forward * step.slack) @ (self.prices + back * step.prices)
        for cones, (primal, dual) in zip(self.cones, step.cones, strict=True):
            gap += np.vdot(cones.primal + forward * primal, cones.dual + back * dual).real
        return float(gap)
