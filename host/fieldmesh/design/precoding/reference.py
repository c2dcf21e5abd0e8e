"""The same problems written for cvxpy and solved by Clarabel, for comparison."""

import warnings
from typing import Any

import numpy as np

from fieldmesh.arrays import Complexes
from fieldmesh.errors import FieldmeshError

from .problem import PrecodingProblem, Progress, adjoint, signal_of
from .repair import scale_back

MAX_ROUNDS = 100
_SOLVER_ACCURACY = 1e-4
_SIGNAL_FLOOR = 1e-4  # keeps the logarithm finite at the start, where nothing is sent


def solve(problem: PrecodingProblem, tolerance: float, max_rounds: int, bound: float) -> Progress:
    """Under limited fronthaul, this is the paper's successive approximation (19), started from zero."""
    model = _Model(problem, bound)
    progress = Progress(np.zeros_like(problem.gains), bound=bound)
    iterate = progress.covariances
    for step in range(1, max_rounds + 1):
        before = problem.value(iterate)
        solved = model.solve(iterate)
        if solved is None and step == 1:
            raise FieldmeshError('Clarabel could not solve this problem. Use method "central".')
        if solved is None:
            break
        iterate = solved
        progress.note(step, problem, iterate, scale_back(problem, iterate))
        if problem.capacity_nats is None or problem.value(iterate) <= (1.0 + tolerance) * before:
            break
    # The approximation can stall far from the optimum, so only the bound shows success.
    progress.converged = progress.within(max(tolerance, _SOLVER_ACCURACY))
    return progress


class _Model:
    """Clarabel's tolerances are partly absolute, so every variable and the objective are brought near one.

    A link's covariance is T Y T, where T shrinks each direction by as much as it would leak.
    """

    def __init__(self, problem: PrecodingProblem, bound: float) -> None:
        import cvxpy as cp

        self._problem = problem
        count, users, size, _ = problem.gains.shape
        leaking = problem.gains.sum(axis=1, keepdims=True) - problem.gains
        strengths, directions = np.linalg.eigh(leaking)
        self._shrink = directions / np.sqrt(1 + np.maximum(strengths, 0))[..., None, :] @ adjoint(directions)
        self._links = [
            [cp.Variable((size, size), hermitian=size > 1) for _ in range(users)] for _ in range(count)
        ]
        limits = [link >> 0 for row in self._links for link in row]
        signals, leakage, penalty = [], 0, 0
        for gains, alpha, row, shrink in zip(
            problem.gains, problem.alpha, self._links, self._shrink, strict=True
        ):
            flat = cp.vstack(
                [np.kron(t, t.T) @ cp.vec(link, order="C") for t, link in zip(shrink, row, strict=True)]
            )
            received = _real(flat @ gains.reshape(users, -1).conj().T)
            signals.append(cp.sum(cp.multiply(received, np.eye(users)), axis=1))
            leakage += cp.multiply(received, 1.0 - np.eye(users))
            limits.append(cp.sum(_real(flat @ np.eye(size).ravel())) <= 1)
            if alpha:
                penalty += alpha * cp.sum(cp.abs(flat))
        limits.append(leakage <= 1)
        if problem.capacity_nats is not None:
            self._offset, self._slope = cp.Parameter((count, users)), cp.Parameter((count, users))
            log_disturbance = cp.log(problem.noise + cp.sum(leakage, axis=0))
            for q, signal in enumerate(signals):
                log_sinr = self._offset[q] + cp.multiply(self._slope[q], signal) - log_disturbance
                limits.append(cp.sum(cp.logistic(log_sinr)) <= problem.capacity_nats[q])
        scale = bound / (count * users) or 1.0
        self._program = cp.Problem(cp.Maximize((cp.sum(cp.hstack(signals)) - penalty) / scale), limits)

    def solve(self, around: Complexes) -> Complexes | None:
        import cvxpy as cp

        problem = self._problem
        if problem.capacity_nats is not None:
            signal = np.maximum(signal_of(problem.received(around)), 0.0)
            floor = _SIGNAL_FLOOR * problem.noise * np.minimum(problem.capacity_nats, 1.0)[:, None]
            self._offset.value = np.log(floor + signal) - signal / (floor + signal)
            self._slope.value = 1.0 / (floor + signal)
        with warnings.catch_warnings():
            # "Solution may be inaccurate": the result is checked against the limits and a bound anyway.
            warnings.simplefilter("ignore", UserWarning)
            try:
                self._program.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return None
        if self._program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        solved = np.array([[link.value for link in row] for row in self._links], dtype=complex)
        return np.asarray(self._shrink @ solved @ self._shrink)


def _real(expression: Any) -> Any:
    import cvxpy as cp

    return cp.real(expression) if expression.is_complex() else expression
