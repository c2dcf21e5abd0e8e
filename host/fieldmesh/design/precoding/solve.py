"""The library call: check the arguments, run a method, recover precoders, and check those."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fieldmesh.arrays import Bools, Complexes
from fieldmesh.design import checks
from fieldmesh.errors import ArgumentError, FieldmeshError

from . import distributed, interior, reference
from . import fronthaul as limited
from . import recovery as recover
from .problem import PrecodingProblem, Progress, adjoint, outer
from .result import History, Precoding, received_powers
from .transmitters import StepRule

METHODS = ("central", "distributed", "cvxpy")

_MARGIN = 1e-9  # the solvers aim this far inside each limit, so that rounding cannot carry them over
_RANGE = 1e12  # of received power over the leakage limit; double precision cannot null more
_CONVEX_TOLERANCE, _ITERATIVE_TOLERANCE = 1e-6, 2e-3


def precoders(
    channels: ArrayLike,
    power: ArrayLike,
    leakage_limit: float,
    alpha: float = 0.0,
    method: str = "central",
    graph: ArrayLike | None = None,
    *,
    streams: int = 1,
    noise: ArrayLike = 0.0,
    fronthaul: ArrayLike | None = None,
    recovery: str = "eigenvector",
    samples: int = 200,
    seed: int = 0,
    shares: str = "adaptive",
    exchanges: int = 1,
    step: str = "proximal",
    interference: str = "priced",
    tolerance: float | None = None,
    max_steps: int | None = None,
    single_precision: bool = False,
) -> Precoding:
    """Precoders for Q transmitters that jointly serve I users, with the most received signal power.

    Args:
        channels: (Q, I, nR, nT); [q, i] is the channel from transmitter q to user i.
        power: each transmitter's budget, one number or (Q,).
        leakage_limit: the most power that one user's streams may put on any one other user.
        alpha: the price of the sum of the moduli of each F F^H. Raising it switches links off.
        method: "central" (interior point), "distributed" (neighbours exchange prices) or "cvxpy".
        graph: (Q, Q), which transmitters exchange messages in "distributed". By default all do.
        streams: B, the columns of each precoder; at most nT.
        noise: the noise power at the users, one number or (I,). It enters SINR, rates and fronthaul.
        fronthaul: each transmitter's fronthaul capacity in bit/s/Hz, one number or (Q,).
        recovery: from covariances to precoders by "eigenvector", or by "randomisation" with
            `samples` draws from `seed`.
        shares: "adaptive" or "equal" shares of each leakage limit, in "distributed".
        exchanges: rounds of messages per step, in "distributed".
        step: "proximal", or the paper's "linear" step, in "distributed".
        interference: under limited fronthaul in "distributed", whether its effect on the others' rates is
            "priced", or it is taken as "frozen" as in the paper.
        tolerance: stop within this fraction of the bound or, under limited fronthaul, when the gain is
            less. By default 1e-6 for a central method without fronthaul limits, otherwise 2e-3.
        max_steps: stop after this many steps or rounds of approximation, whatever the gap.
        single_precision: round the precoders to 32-bit floats, as a board holds them, within the limits.

    Raises:
        ArgumentError: naming the argument at fault.
    """
    paths = checks.complex_array("channels", channels, ("Q", "I", "nR", "nT"))
    count, users, _, antennas = paths.shape
    budgets = checks.non_negative("power", power, (count,))
    limit = float(checks.positive("leakage_limit", leakage_limit))
    alpha = float(checks.non_negative("alpha", alpha))
    noises = checks.non_negative("noise", noise, (users,))
    capacity_bits = None if fronthaul is None else checks.positive("fronthaul", fronthaul, (count,))
    checks.one_of("method", method, METHODS)
    checks.one_of("recovery", recovery, ("eigenvector", "randomisation"))
    samples, seed = checks.count("samples", samples), checks.count("seed", seed, 0)
    exchanges = checks.count("exchanges", exchanges)
    rule = StepRule(
        streams=checks.count("streams", streams),
        adaptive_shares=checks.one_of("shares", shares, ("adaptive", "equal")) == "adaptive",
        proximal=checks.one_of("step", step, ("proximal", "linear")) == "proximal",
        priced_interference=checks.one_of("interference", interference, ("priced", "frozen")) == "priced",
    )
    neighbours = _graph(graph, count, connected=method == "distributed")
    if rule.streams > antennas:
        raise ArgumentError(f"streams must be at most the {antennas} transmit antennas, not {streams}.")
    if capacity_bits is not None and not noises.all():
        raise ArgumentError("noise must be above zero when fronthaul is given, since the rates depend on it.")
    if capacity_bits is not None and method == "distributed" and not rule.proximal:
        raise ArgumentError('step "linear" cannot follow a fronthaul limit. Use step "proximal".')
    if tolerance is None:
        convex = method != "distributed" and capacity_bits is None
        tolerance = _CONVEX_TOLERANCE if convex else _ITERATIVE_TOLERANCE
    tolerance = float(checks.non_negative("tolerance", tolerance))
    if tolerance >= 1:
        raise ArgumentError(f"tolerance is a fraction and must be below 1, not {tolerance}.")
    if max_steps is not None:
        max_steps = checks.count("max_steps", max_steps)

    with np.errstate(over="ignore", invalid="ignore"):
        scaled = paths * np.sqrt(budgets / limit)[:, None, None, None]
        problem = PrecodingProblem(
            gains=adjoint(scaled) @ scaled,
            # A transmitter without power has no gains, and any positive alpha keeps it silent.
            alpha=alpha * np.where(budgets > 0, budgets, budgets.max()) / limit,
            noise=noises / limit,
            # Beyond 100 nats no SINR in double precision comes near the limit.
            capacity_nats=None if capacity_bits is None else np.minimum(capacity_bits * np.log(2), 100.0),
        )
    if not np.abs(problem.gains).max() <= _RANGE:
        raise ArgumentError(
            f"leakage_limit ({limit:.3g}) is over {_RANGE:.0e} times below the power that channels deliver. "
            "Check that channels, power and leakage_limit are in matching linear units, not decibels."
        )

    progress = _run(problem, method, neighbours, rule, exchanges, tolerance, max_steps)
    if recovery == "eigenvector":
        factors = recover.by_eigenvector(problem, progress.covariances, rule.streams)
    else:
        factors = recover.by_randomisation(problem, progress.covariances, rule.streams, samples, seed)
    # Reallocating is a central computation, so the distributed method goes without.
    if method != "distributed" and problem.value(outer(factors)) < (1.0 - 1e-4) * progress.value:
        factors = max(factors, recover.reallocate(problem, factors), key=lambda f: problem.value(outer(f)))

    designed = factors * np.sqrt(budgets * (1.0 - _MARGIN))[:, None, None, None]
    result = Precoding(
        precoders=designed,
        objective=_objective(paths, designed, alpha),
        upper_bound=progress.bound * limit,
        converged=progress.converged,
        method=method,
        history=_history(progress, limit),
        received=received_powers(paths, designed),
        power_limit=budgets,
        leakage_limit=limit,
        fronthaul_limit=capacity_bits,
        noise=noises,
    )
    return _checked(result, paths, alpha, single_precision)


def _run(
    problem: PrecodingProblem,
    method: str,
    graph: Bools,
    rule: StepRule,
    exchanges: int,
    tolerance: float,
    max_steps: int | None,
) -> Progress:
    # No entry of a gain matrix exceeds its largest diagonal one, so from that alpha on no link pays.
    if (np.abs(problem.gains).max(axis=(1, 2, 3)) <= problem.alpha).all():
        return Progress(np.zeros_like(problem.gains), bound=0.0, converged=True)
    unlimited = problem.capacity_nats is None
    if method == "central" and unlimited:
        return interior.solve(problem, tolerance, max_steps or interior.MAX_STEPS)
    if method == "central":
        return limited.solve(problem, tolerance, max_steps or limited.MAX_ROUNDS, rule.streams)
    if method == "cvxpy":
        return reference.solve(problem, tolerance, max_steps or reference.MAX_ROUNDS, _central_bound(problem))
    known = np.inf if unlimited else _central_bound(problem)
    progress = distributed.solve(
        problem, graph, rule, exchanges, tolerance, max_steps or distributed.MAX_STEPS, known
    )
    if unlimited and not progress.converged:  # prices that disagree give a loose bound
        progress.bound = min(progress.bound, _central_bound(problem))
        progress.converged = progress.within(tolerance)
    return progress


def _central_bound(problem: PrecodingProblem) -> float:
    if problem.capacity_nats is None:
        return interior.solve(problem, _CONVEX_TOLERANCE).bound
    return limited.relaxation(problem).bound


def _graph(graph: ArrayLike | None, count: int, connected: bool) -> Bools:
    apart = ~np.eye(count, dtype=bool)
    if graph is None:
        return apart
    links: Bools = (checks.real_array("graph", graph, (count, count)) != 0) & apart
    if (links != links.T).any():
        sender, hearer = np.argwhere(links & ~links.T)[0]
        raise ArgumentError(f"graph must be symmetric, but links {sender} to {hearer} and not back.")
    if connected:
        from scipy.sparse.csgraph import connected_components

        groups = connected_components(links)[1]
        if groups.any():
            raise ArgumentError(
                f"graph must be connected, but no path leads from transmitter 0 to "
                f'{", ".join(map(str, np.flatnonzero(groups)))}. Add a link, or use method "central".'
            )
    return links


def _objective(channels: Complexes, designed: Complexes, alpha: float) -> float:
    return float((np.abs(channels @ designed) ** 2).sum() - alpha * np.abs(outer(designed)).sum())


def _history(progress: Progress, limit: float) -> History:
    steps, objective, feasible, bound, violation = np.reshape(progress.rows, (-1, 5)).T
    return History(steps.astype(int), objective * limit, feasible * limit, bound * limit, violation)


def _checked(result: Precoding, channels: Complexes, alpha: float, single_precision: bool) -> Precoding:
    """Hold the result against the caller's own numbers, apart from the solvers' arithmetic.

    Deep nulls are differences of large terms there, so a limit can be missed by more than the margin.
    """
    scale, exact = 1.0, result.precoders
    for attempt in range(24):
        beams = (exact * scale).astype(np.complex64 if single_precision else complex).astype(complex)
        received, objective = received_powers(channels, beams), _objective(channels, beams, alpha)
        result = replace(result, precoders=beams, received=received, objective=objective)
        ratios = [result.leakage.max() / result.leakage_limit]
        ratios.extend(result.power[result.power > 0] / result.power_limit[result.power > 0])
        if result.fronthaul_limit is not None:
            ratios.extend(result.fronthaul / result.fronthaul_limit)
        worst = np.max(ratios)
        if worst <= 1.0 and np.isfinite(objective):
            return result
        scale /= worst * (1.0 + _MARGIN * 2.5**attempt)
    raise FieldmeshError(
        f'Method "{result.method}" found no precoders within the limits. Check the units of channels, '
        "power, leakage_limit and noise, or try another method."
    )
