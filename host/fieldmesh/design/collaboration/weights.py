"""The library call: checks the arguments, runs the chosen method and certifies what it found."""

import numpy as np
from numpy.typing import ArrayLike

from fieldmesh.arrays import Floats
from fieldmesh.design import checks
from fieldmesh.design.collaboration import fast
from fieldmesh.design.collaboration.problem import CollaborationProblem, checked_model
from fieldmesh.design.collaboration.result import CollaborationWeights, checked_result
from fieldmesh.errors import ArgumentError

METHODS = ("fast", "convex", "ccp", "penalty-ccp", "admm")

# Penalty CCP has K L^2 variables. Beyond this many it would run for hours or exhaust the memory.
_MOST_LIFTED_VARIABLES = 500_000
# Keeps the energy below the budget however a user's own check rounds.
_MARGIN = 1 - 1e-11


def collaboration_weights(
    adjacency: ArrayLike,
    observation_gains: ArrayLike,
    channel_gains: ArrayLike,
    prior: ArrayLike,
    sensor_noise: ArrayLike,
    channel_noise: ArrayLike,
    energy: ArrayLike,
    method: str = "fast",
    *,
    constant: bool = False,
    tolerance: float = 1e-7,
    seed: int = 0,
) -> CollaborationWeights:
    """The weights with which M senders mix the readings of N sensors, for the best estimate at K times.

    Sensor n reads `observation_gains[k, n] * theta[k]` plus noise. The fusion node receives the sum of the
    senders' mixtures, each times `channel_gains[k, m]`, plus noise (Liu, Kar, Fardad and Varshney,
    "Optimized Sensor Collaboration for Estimation of Temporally Correlated Parameters").

    Args:
        adjacency: (M, N), or (K, M, N) for links that change. 1 where sender m may use the reading of
            sensor n, its own included.
        observation_gains: (K, N).
        channel_gains: (K, M).
        prior: (K, K), the covariance of theta.
        sensor_noise: a variance, or one per sensor.
        channel_noise: a variance, or one per time. Zero means exact packets.
        energy: each sender's limit on the mean square it transmits, summed over the K times; or one for all.
        method: "fast" or "convex" for the global optimum; "ccp", "penalty-ccp" or "admm" for the paper's.
        constant: give each link one weight for all times.
        tolerance: the `gap` at which "fast" stops.
        seed: for the random starts of the paper's methods and of constant weights.
    """
    checks.one_of("method", method, METHODS)
    tolerance = float(checks.positive("tolerance", tolerance))
    seed = checks.count("seed", seed, minimum=0)
    model = checked_model(
        adjacency, observation_gains, channel_gains, prior, sensor_noise, channel_noise, energy
    )
    problem = CollaborationProblem(model, bool(constant))
    _check_method_applies(problem, method)
    if not (problem.link_channel * problem.link_observation).any():  # nothing can reach the fusion node
        unaided = float(model.prior.trace())
        return checked_result(model, np.zeros(model.adjacency.shape), unaided, method, np.array([unaided]))

    # The fast method runs in any case: its bound is tight, so `gap` shows what another method really loses.
    weights, history, lower_bound = fast.solve(problem, tolerance, seed)
    if method != "fast":
        weights, history = _solve_by_name(problem, method, seed)
    weights = problem.in_user_units(problem.within_budgets(weights) * _MARGIN)
    unit = problem.variance_unit
    return checked_result(model, weights, lower_bound * unit, method, np.array(history) * unit)


def _check_method_applies(problem: CollaborationProblem, method: str) -> None:
    if method != "fast" and not problem.channel_noise:
        raise ArgumentError(f"method {method!r} needs a channel_noise above zero. Use method 'fast'.")
    if method == "convex" and problem.constant:
        raise ArgumentError("method 'convex' cannot hold weights constant: that is not convex. Use 'fast'.")
    lifted_variables = problem.times * problem.links**2
    if method in ("penalty-ccp", "admm") and lifted_variables > _MOST_LIFTED_VARIABLES:
        raise ArgumentError(
            f"method {method!r} would need {lifted_variables:,} variables for {problem.links} links at "
            f"{problem.times} times, and can handle {_MOST_LIFTED_VARIABLES:,}. Use method 'fast'."
        )


def _solve_by_name(problem: CollaborationProblem, method: str, seed: int) -> tuple[Floats, list[float]]:
    if method in ("convex", "ccp"):
        from fieldmesh.design.collaboration import conic

        return conic.convex(problem) if method == "convex" else conic.ccp(problem, seed)
    from fieldmesh.design.collaboration import admm, penalty

    lifted = penalty.Lifted(problem)
    step = admm.Admm(lifted) if method == "admm" else penalty.cvxpy_step(lifted)
    return penalty.penalty_ccp(lifted, step, problem.random_start(seed))
