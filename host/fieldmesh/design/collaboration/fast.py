"""The default method: descent in whitened variables, until the certificate closes the gap."""

from collections import deque
from typing import NamedTuple

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.certificate import constant_bound, noiseless_bound, varying_bound
from fieldmesh.design.collaboration.problem import CollaborationProblem, Performance
from fieldmesh.design.collaboration.whitening import Constant, Varying, Whitening, sender_norms

GRADIENT_STEPS = 40  # plenty unless energy is abundant, where quasi-Newton steps do far better
QUASI_NEWTON_STEPS = 5000
RANDOM_STARTS = 4  # for constant weights, which have local minima
_STEPS_PER_CHECK = 4


class CertifiedWeights(NamedTuple):
    weights: Floats
    history: list[float]
    lower_bound: float


def solve(problem: CollaborationProblem, tolerance: float, seed: int) -> CertifiedWeights:
    if problem.constant:
        return _solve_constant(problem, tolerance, seed)
    if not problem.channel_noise:
        return _solve_noiseless(problem)
    descent = _Descent(problem, Varying(problem), tolerance, noiseless_bound(problem))
    return descent.run(problem.link_channel * problem.link_observation)


def _solve_noiseless(problem: CollaborationProblem) -> CertifiedWeights:
    """Any mixture in proportion to the gains is best, at any scale. The senders share each reading."""
    shares = problem.per_sensor(problem.link_channel**2)[:, problem.sensor]
    weights = problem.link_observation * problem.link_channel / np.where(shares > 0, shares, 1)
    weights /= np.sqrt(problem.energy(weights).sum(axis=0).max()) or 1
    return CertifiedWeights(weights, [problem.score(weights).distortion], noiseless_bound(problem))


def _solve_constant(problem: CollaborationProblem, tolerance: float, seed: int) -> CertifiedWeights:
    free = solve(CollaborationProblem(problem.model), tolerance, seed)
    whitening = Constant(problem)
    matched = problem.link_channel * problem.link_observation
    # Summing over time cancels gains that change sign; random mixtures of the times do not.
    mixtures = np.random.default_rng(seed).normal(size=(RANDOM_STARTS, problem.times))
    bound, found = free.lower_bound, []
    for mixture in (np.ones(problem.times), *mixtures):
        found.append(_Descent(problem, whitening, tolerance, bound).run((mixture @ matched)[None]))
        bound = found[-1].lower_bound
        if found[-1].history[-1] * (1 - tolerance) <= bound:
            break
    return min(found, key=lambda solution: solution.history[-1])._replace(lower_bound=bound)


class _Descent:
    """Keeps the best point and the best bound that either kind of step has met."""

    def __init__(
        self, problem: CollaborationProblem, whitening: Whitening, tolerance: float, bound: float
    ) -> None:
        self.problem, self.whitening, self.tolerance, self.bound = problem, whitening, tolerance, bound
        self.history: list[float] = []
        self.best: tuple[Floats, Performance] | None = None

    def run(self, start: Floats) -> CertifiedWeights:
        norms = sender_norms(self.problem, start)
        self._gradient_steps(start / np.where(norms > 0, norms, 1)[self.problem.sender])
        if not self._certified():
            self._quasi_newton_steps()
            self._certified()
        assert self.best is not None
        self.history.append(self.best[1].distortion)
        return CertifiedWeights(self.whitening.weights(self.best[0]), self.history, self.bound)

    def _evaluate(self, point: Floats) -> tuple[float, Floats]:
        """The logarithm of the distortion, so that step lengths and stopping rules are relative."""
        self.latest = score = self.problem.score(self.whitening.weights(point))
        if self.best is None or score.distortion < self.best[1].distortion:
            self.best = point, score
        gradient = self.whitening.pull_back(self.problem.gradient(score))
        return float(np.log(score.distortion)), gradient / score.distortion

    def _certified(self) -> bool:
        assert self.best is not None
        if isinstance(self.whitening, Varying):
            bound = varying_bound(self.problem, self.whitening, self.latest)
        else:
            bound = constant_bound(self.problem, self.whitening, self.latest)
        self.bound = max(self.bound, bound)
        return self.best[1].distortion * (1 - self.tolerance) <= self.bound

    def _stepped(self) -> bool:
        self.history.append(self.latest.distortion)
        return len(self.history) % _STEPS_PER_CHECK == 0 and self._certified()

    def _gradient_steps(self, point: Floats) -> None:
        """Projected gradient with Barzilai-Borwein lengths and a non-monotone line search."""
        problem = self.problem
        value, gradient = self._evaluate(point)
        self._stepped()
        recent = deque([value], maxlen=10)
        length = 1 / float(sender_norms(problem, gradient).max() or 1)
        for _ in range(GRADIENT_STEPS):
            target = point - length * gradient
            step = target / np.maximum(sender_norms(problem, target), 1)[problem.sender] - point
            for _ in range(30):
                value, next_gradient = self._evaluate(point + step)
                if value <= max(recent) + 1e-4 * np.vdot(gradient, step):
                    break
                step /= 2
            else:
                return
            curvature = np.vdot(step, next_gradient - gradient)
            length = min(float(np.vdot(step, step) / curvature) if curvature > 0 else 10 * length, 1e30)
            point, gradient = point + step, next_gradient
            recent.append(value)
            if self._stepped() or not step.any():
                return

    def _quasi_newton_steps(self) -> None:
        """L-BFGS without constraints: a ball is the shadow of a sphere with one spare coordinate."""
        from scipy.optimize import minimize

        assert self.best is not None
        problem, start = self.problem, self.best[0]

        def objective(vector: Floats) -> tuple[float, Floats]:
            free, spare = vector[: start.size].reshape(start.shape), vector[start.size :]
            radius = np.hypot(sender_norms(problem, free), spare)
            point = free / radius[problem.sender]
            value, gradient = self._evaluate(point)
            radial = problem.per_sender(np.einsum("kl,kl->l", gradient, point))
            tangent = (gradient - radial[problem.sender] * point) / radius[problem.sender]
            return value, np.concatenate([tangent.ravel(), -radial * spare / radius**2])

        def stop_when_certified(_vector: Floats) -> None:
            if self._stepped():
                raise StopIteration

        # A spare coordinate at zero has no gradient, and its sender could never spend less than all.
        spare = np.sqrt(np.maximum(1 - sender_norms(problem, start) ** 2, 1e-2))
        # The bound on constant weights may never close, so there a stalled descent has to end the search.
        stall = 1e-5 * self.tolerance if problem.constant else 0
        minimize(
            objective,
            np.concatenate([start.ravel(), spare]),
            jac=True,
            method="L-BFGS-B",
            callback=stop_when_certified,
            options={"maxiter": QUASI_NEWTON_STEPS, "ftol": stall, "gtol": 0},
        )
