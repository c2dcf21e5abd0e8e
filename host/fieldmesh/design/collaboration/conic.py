"""The two methods that need only small cones: the convex form, and the paper's CCP (its Algorithm 1)."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.problem import CollaborationProblem, error_covariance
from fieldmesh.errors import FieldmeshError

CCP_TOLERANCE = 5e-4  # relative; the paper's 1e-3 is absolute, on a distortion near 2
CCP_ITERATIONS = 100


def solve_program(program: Any, solver: str, **settings: Any) -> None:
    """A rough answer is let through, since every result is scaled into its budgets and scored afterwards."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=solver, **settings)
        status = program.status
    except cp.SolverError:
        status = "numerical trouble"
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise FieldmeshError(
            f"The solver {solver} gave up on this collaboration problem ({status}), as it can when the "
            'signal is very far above or below the noise. Use method "fast".'
        )


def convex(problem: CollaborationProblem) -> tuple[Floats, list[float]]:
    """The global optimum, in the variables V_k = t_k W_k and tau_k = t_k^2."""
    times = problem.times
    # Variables are measured against a rough design. The solver loses digits if they are far from one.
    matched = problem.link_channel * problem.link_observation
    spending = problem.energy(matched).sum(axis=0)
    rough = problem.score(matched / np.sqrt(np.where(spending > 0, spending, 1))[problem.sender])
    receiver_unit = np.where(rough.receiver > 0, rough.receiver, 1)[:, None]
    information_unit = np.where(rough.information > 0, rough.information, 1)

    scaled = cp.Variable((times, problem.links))
    tau = cp.Variable((times, 1), nonneg=True)
    information = cp.Variable(times)
    # Each square in a sender's energy, divided by tau_k, is bounded by one small rotated cone.
    terms = cp.hstack([scaled, _signal(problem, scaled)])
    spent = cp.Variable(terms.shape)
    taus = tau @ np.ones((1, terms.shape[1]))
    sides = cp.vstack([cp.vec(2 * terms, order="C"), cp.vec(spent - taus, order="C")])
    energy = spent[:, : problem.links] @ _links_to_senders(problem) + spent[:, problem.links :]
    # J_k <= 2 h_k . b_k - |b_k|^2 - tau_k, divided by the unit of J_k
    root_unit = np.sqrt(information_unit)[:, None]
    mixture = cp.multiply(receiver_unit / root_unit, _mixture(problem, scaled))
    gain = cp.sum(2 * cp.multiply(problem.observation / root_unit, mixture) - cp.square(mixture), axis=1)
    gain -= cp.multiply((receiver_unit / root_unit) ** 2, tau)[:, 0]
    # With the rough design's error covariance R R', the distortion is tr R (I + R' (J - rough J) R)^-1 R'.
    root = np.linalg.cholesky(error_covariance(problem.prior, rough.information))
    extra = cp.diag(cp.multiply(information_unit, information) - rough.information)
    distortion = cp.matrix_frac(root.T / rough.distortion**0.5, np.eye(times) + root.T @ extra @ root)
    limits = [cp.SOC(cp.vec(spent + taus, order="C"), sides), cp.sum(energy, axis=0) <= 1]
    solve_program(cp.Problem(cp.Minimize(distortion), [information <= gain, *limits]), "CLARABEL")

    weights = scaled.value * problem.up / np.sqrt(np.maximum(tau.value, 1e-30))
    # At a time that is best left silent this is 0 / 0, and the rounding must not eat the others' budget.
    allowed = np.maximum(energy.value, 1e-150)
    shrink = allowed / np.maximum(problem.energy(weights), allowed)
    weights = problem.within_budgets(weights * np.sqrt(shrink)[:, problem.sender])
    return weights, [problem.score(weights).distortion]


def ccp(problem: CollaborationProblem, seed: int) -> tuple[Floats, list[float]]:
    """Minimises sum_k prior_kk u_k with u_k s_k >= r_k: the distortion if the parameters were uncorrelated.

    The ratio u, the received power s and the noise r are measured in units of their last values. As printed,
    s and u are added, and the solver fails once s is some thousands of times u.
    """
    times, variances = problem.times, problem.variances[:, 0]
    free = cp.Variable((1 if problem.constant else times, problem.links))
    weights = np.ones((times, 1)) @ free if problem.constant else free
    ratio, noise, power = cp.Variable(times), cp.Variable(times), cp.Variable(times, nonneg=True)
    mixture = _mixture(problem, weights)
    shares, noise_floor = cp.Parameter(times), cp.Parameter(times)
    mixture_scale = cp.Parameter(mixture.shape)
    slope, intercept = cp.Parameter(mixture.shape), cp.Parameter(times)  # the tangent of the received power
    energy = cp.square(cp.multiply(problem.up, weights)) @ _links_to_senders(problem)
    program = cp.Problem(
        cp.Minimize(shares @ ratio),
        [
            power**2 + ratio**2 + 2 * noise <= 4 * (power + ratio) - 4,  # the tangent of (s + u)^2 at 1, 1
            power <= 2 * cp.sum(cp.multiply(slope, mixture), axis=1) + intercept,
            cp.sum(cp.square(cp.multiply(mixture_scale, mixture)), axis=1) + noise_floor <= noise,
            cp.sum(energy + cp.square(_signal(problem, weights)), axis=0) <= 1,
        ],
    )
    current = problem.within_budgets(problem.random_start(seed))
    history = []
    for _ in range(CCP_ITERATIONS):
        at = problem.per_sensor(current * problem.link_channel)
        signal_at = (at * problem.observation).sum(axis=1)
        noise_at = (at**2).sum(axis=1) + 1
        power_at = noise_at + variances * signal_at**2
        errors_at = variances * noise_at / power_at
        shares.value, noise_floor.value = errors_at / errors_at.sum(), 1 / noise_at
        mixture_scale.value = np.ones_like(at) / np.sqrt(noise_at)[:, None]
        slope.value = (at + (variances * signal_at)[:, None] * problem.observation) / power_at[:, None]
        intercept.value = 2 / power_at - 1
        solve_program(program, "CLARABEL")
        current = problem.within_budgets(free.value)
        history.append(problem.score(current).distortion)
        if len(history) > 1 and 1 - program.value <= CCP_TOLERANCE:
            break
    return current, history


def _mixture(problem: CollaborationProblem, weights: Any) -> Any:
    """a_k = W_k' g_k, one row per time."""
    links_to_sensors = sparse.eye_array(problem.sensors, format="csr")[problem.sensor]
    return cp.multiply(problem.link_channel, weights) @ links_to_sensors


def _signal(problem: CollaborationProblem, weights: Any) -> Any:
    """The standard deviation of the parameter's part in what each sender transmits."""
    gains = np.sqrt(problem.variances) * problem.link_observation
    return cp.multiply(gains, weights) @ _links_to_senders(problem)


def _links_to_senders(problem: CollaborationProblem) -> Any:
    return sparse.eye_array(problem.senders, format="csr")[problem.sender]
