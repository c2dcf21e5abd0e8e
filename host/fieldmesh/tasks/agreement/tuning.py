"""Picks the step size, the test for rest and the rounds of a task in which neighbours must agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from pydantic import Field
from scipy import sparse

from fieldmesh.arrays import Floats, Ints, Sparse
from fieldmesh.contract import Blueprint, Work
from fieldmesh.contract.model import Trial, rounds_to_settle
from fieldmesh.design.schedule import diameter, removable
from fieldmesh.design.spectrum import lowest_modes
from fieldmesh.progress import Progress
from fieldmesh.project import Project, Section
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.model import METHODS, AgreeingModel, lay_out
from fieldmesh.tasks.agreement.params import AgreementScalars, agreement_scalars
from fieldmesh_node.tasks.agreement.base import CHUNK, ROUNDING, UNKNOWN

ACCURACY = 1e-3  # the default tolerance, as a share of the answer's usual size
_MOST_FOR_SEARCH = 300  # nodes up to which step sizes are tried out, rather than taken from the rule
_MOST_FOR_STANDBY = 100  # nodes up to which the loss of each is worked out
_MOST_ROUNDS = 20_000
_REHEARSED_ROUNDS = 600
_SEARCH_FACTOR = 1.6
_SAFETY = 2  # on the gain: for residuals that were heard at different times, and for a node left out
_CLEAR = 300  # residuals this far above the rounding of a pull are not disturbed by it
_FREAK = 8
_HEADROOM = 4  # over the rounding noise that one sample meets


class AgreementSettings(Section):
    """The keys that these tasks share."""

    rounds: int | None = Field(None, ge=1, le=0xFFFF)
    tolerance: float | None = Field(None, gt=0)


@dataclass
class AgreementProblem:
    """What the tuning must know of a task, beyond its blueprint."""

    model: type[AgreeingModel]
    widths: Ints | int  # slots on each link
    samples: Sequence[Floats]  # (N, width) readings that fix an answer, the most telling first
    answer: Callable[[Floats], Floats]  # the central one, for a sample
    rho: float  # where to start looking
    gain: Callable[[float], float] | None  # given rho: most error for a unit of residual; None to measure it
    finest: float  # the tolerance that rounding the result allows
    stirred: Sequence[Floats] = ()  # where the gain is measured: wild samples that rouse every mode
    can_spare: Callable[[int], bool] | None = None  # whether the others fix an answer; None if always


def slowest_mode(adjacency: Sparse) -> tuple[float, Floats]:
    """The normalised Laplacian's least positive eigenvalue, capped at 1, and its shape, of mean square 1."""
    degrees = np.asarray(adjacency.sum(axis=1), float)
    if len(degrees) < 2:
        return 1.0, np.zeros(len(degrees))
    scaling = sparse.diags_array(degrees**-0.5)
    laplacian = sparse.csr_array(sparse.eye_array(len(degrees)) - scaling @ adjacency.astype(float) @ scaling)
    values, vectors = lowest_modes(laplacian, np.sqrt(degrees / degrees.sum())[:, None], 1)
    shape = scaling @ vectors[:, 0]
    sign = np.sign(shape @ np.sqrt(np.arange(1, len(shape) + 1))) or 1.0  # the same on every machine
    return min(float(values[0]), 1.0), sign * shape / np.sqrt(np.mean(shape**2))


def usual_rho(network: Network, gap: float, curvature: float = 1.0) -> float:
    """Balances agreement across the graph against the pull of the nodes' own costs."""
    return 1.4 * curvature / (max(1.0, float(network.degrees.mean())) * math.sqrt(gap * (2 - gap)))


def consensus_gain(network: Network, curvature: float = 1.0) -> Callable[[float], float]:
    """A bound for values that all nodes share, at a mean curvature of 1.

    A residual r on a link lets its ends differ by r / rho, and lets r leak from the sum of the gradients.
    """
    leak, width = float(network.degrees.mean()) / 2, diameter(network.adjacency)
    return lambda rho: max(1.0, leak + curvature * width / rho)


def complete(
    project: Project,
    network: Network,
    blueprint: Blueprint,
    problem: AgreementProblem,
    settings: AgreementSettings,
    name: str,
    progress: Progress,
) -> Blueprint:
    """Fills in a blueprint that has its task's own entries and a default tolerance. `name` is the method."""
    method = METHODS[name]
    blueprint.arrays |= lay_out(network, problem.widths, method)
    ring = int(blueprint.arrays["rings"].max())
    if method.synchronous and ring > CHUNK:
        raise project.problem(
            "task.method",
            f"{name} must send {ring} values in every round, and a frame holds {CHUNK}. Leave method out.",
        )
    blueprint.payload_bytes = 2 + 4 * min(ring, CHUNK)
    slots = int(np.diff(blueprint.arrays["starts"][network.adjacency.indptr]).max())
    blueprint.state_bytes += 33 * slots + 4000
    per_link = ring / max(1, int(network.degrees.max()))
    blueprint.work = Work(
        begin_us=1000 + 170 * ring,
        send_us=120 + 23 * min(ring, CHUNK),
        hear_us=170 + 70 * per_link,
        step_us=600 + 185 * ring + 10 * per_link**2,
        neighbour_us=0,
        result_us=200 + 80 * per_link,
    )
    blueprint.tolerance = max(settings.tolerance or blueprint.tolerance, problem.finest)
    blueprint.window = 2
    blueprint.scalars |= AgreementScalars(
        method=method.firmware, relax=method.relax, rho=problem.rho, rest=0.0
    )

    tried = network
    if method.synchronous:
        blueprint.adapts = False
        tried = replace(network, delivery=network.adjacency.astype(float), burst=None)
        if (network.link_delivery < 1).any():
            blueprint.warnings.append(
                f"{name} goes wrong when a frame is lost, and marks that epoch. The default does not."
            )
    progress("Trying the design out", 0, 1)
    _tune(tried, blueprint, problem)
    _design_standby(network, blueprint, problem)

    if settings.tolerance and settings.tolerance < blueprint.tolerance:
        blueprint.warnings.append(
            f"Single precision allows a tolerance of no less than {blueprint.tolerance:.2g}, so that is used."
        )
    if settings.rounds and settings.rounds < blueprint.rounds / 1.5:
        blueprint.warnings.append(
            f"With {settings.rounds} rounds, results may be marked. The default is {blueprint.rounds}."
        )
    blueprint.rounds = settings.rounds or blueprint.rounds
    turns = f"; a node's {ring} values take turns in frames of {CHUNK}" if ring > CHUNK else ""
    blueprint.facts["Method"] = f"{name}, with step {agreement_scalars(blueprint)['rho']:.3g}{turns}"
    blueprint.facts["Tolerance"] = f"{blueprint.tolerance:.2g}"
    return blueprint


def _rounded(value: float) -> float:
    """Few digits, so that the design's id does not hang on a library's last bits."""
    return float(f"{value:.3g}")


def _choose_step(network: Network, blueprint: Blueprint, problem: AgreementProblem) -> float:
    """Sets rho, by walking from the rule's while that saves rounds. Returns the gain there."""

    def rehearse(steps: int, samples: Sequence[Floats]) -> tuple[float, float]:
        rho = agreement_scalars(blueprint)["rho"] = _rounded(problem.rho * _SEARCH_FACTOR**steps)
        model = problem.model(network, blueprint, np.float64)
        goal, bound = blueprint.tolerance / 30, problem.gain(rho) if problem.gain else 0.0
        found = [_rehearse(network, model, each, problem.answer(each), goal, bound) for each in samples]
        return sum(rounds for rounds, _ in found), max((gain for _, gain in found), default=bound)

    rounds = cache(lambda steps: rehearse(steps, problem.samples[:2])[0])
    steps = 0
    if 1 < len(network) <= _MOST_FOR_SEARCH or problem.gain is None:
        for way in (1, -1):
            while abs(steps) < 16 and rounds(steps + way) < 0.97 * rounds(steps):
                steps += way
    if problem.gain:
        return _SAFETY * rehearse(steps, [])[1]
    # What was measured on a few samples needs more room than a bound does.
    return 3 * _SAFETY * rehearse(steps, [*problem.samples, *problem.stirred])[1]


def _tune(network: Network, blueprint: Blueprint, problem: AgreementProblem) -> None:
    gain, scalars = _choose_step(network, blueprint, problem), agreement_scalars(blueprint)
    scalars["rest"] = _rounded(blueprint.tolerance / gain)
    # In double precision, so that the trial ends whatever the tolerance.
    model = problem.model(network, blueprint, np.float64)
    found = rounds_to_settle(network, lambda: model, problem.samples, blueprint.window, limit=_MOST_ROUNDS)
    blueprint.rounds = found or _MOST_ROUNDS
    if found is None:
        blueprint.warnings.append(
            f"Some readings do not settle within {_MOST_ROUNDS} rounds, and will be marked. "
            "Try a larger tolerance, more links, or the default method."
        )
    elif len(network) <= _MOST_FOR_SEARCH or scalars["rest"] < _CLEAR * ROUNDING * np.abs(model.pull).max():
        usual, *hard = (_rounding_noise(network, blueprint, problem, each) for each in problem.samples)
        # A freak row may widen the tolerance of all others only so far. Beyond that it is left to be marked.
        noise = max([_HEADROOM * usual, *(2 * each for each in hard if each < _FREAK * scalars["rest"])])
        if scalars["rest"] < noise:
            scalars["rest"], blueprint.tolerance = _rounded(noise), noise * gain
    blueprint.tolerance = _rounded(blueprint.tolerance)


def _rounding_noise(
    network: Network, blueprint: Blueprint, problem: AgreementProblem, sample: Floats
) -> float:
    """What is left of the residuals in single precision, once an epoch has had more than its rounds."""
    model = problem.model(network, blueprint, np.float32)
    trial = Trial(network, model, 1, 0)
    trial.begin(0, sample)
    unrest = []
    for _ in range(blueprint.rounds + 20):
        trial.step()
        unrest.append(float(model.unrest.max()))
    # A power of two, so that the design's id does not hang on how a machine rounds.
    return 2.0 ** round(math.log2(min(max(*unrest[-20:], 1 / UNKNOWN), UNKNOWN)))


def _rehearse(
    network: Network, model: AgreeingModel, sample: Floats, answer: Floats, goal: float, bound: float
) -> tuple[float, float]:
    """The rounds until residuals prove the error below `goal`, and the most error met for a unit of them.

    `bound` is the gain where that is known, otherwise 0.
    """
    trial = Trial(network, model, 1, 0)  # one seed for every step size, or luck would choose among them
    trial.begin(0, sample)
    unrest, gain = [], bound
    while trial.round < max(_REHEARSED_ROUNDS, len(network)):
        trial.step()
        unrest.append(min(UNKNOWN, float(model.unrest.max())))
        if not bound and 0 < unrest[-1] < UNKNOWN / 2:
            gain = max(gain, float(np.abs(model.result()[:, : answer.shape[1]] - answer).max()) / unrest[-1])
        if (gain or 1.0) * max(unrest[-3:]) < goal:
            return trial.round, gain or 1.0
    half = len(unrest) // 2
    early, late, gain = max(unrest[half - 20 : half]), max(unrest[-20:]), gain or 1.0
    rate = math.log(early / late + 1e-30) / half
    return len(unrest) + math.log(gain * late / goal + 1) / max(rate, 1e-9), gain


def _design_standby(network: Network, blueprint: Blueprint, problem: AgreementProblem) -> None:
    if len(network) < 2:
        return
    candidates = np.flatnonzero(removable(network.adjacency)).tolist()
    if len(network) > _MOST_FOR_STANDBY:
        # Were the others to fix no answer, they would find that out and mark their results.
        blueprint.spare = candidates
        return
    blueprint.spare = [node for node in candidates if problem.can_spare is None or problem.can_spare(node)]
    gap, blueprint.stretch = slowest_mode(network.adjacency)[0], [1.0] * len(network)
    for node in blueprint.spare:
        others = np.delete(np.arange(len(network)), node)
        slower = gap / slowest_mode(network.adjacency[others][:, others])[0]
        blueprint.stretch[node] = _rounded(1.5 * max(1.0, slower))
