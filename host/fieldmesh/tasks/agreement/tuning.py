"""Picks the step size, the test for rest and the rounds of a task in which neighbours must agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Floats, Ints, Sparse
from fieldmesh.contract import Blueprint, Work
from fieldmesh.contract.model import Trial, rounds_to_settle
from fieldmesh.contract.several import payload_room
from fieldmesh.design.schedule import diameter, removable, slots
from fieldmesh.design.spectrum import lowest_modes
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.model import METHODS, AgreeingModel, chunk, lay_out
from fieldmesh.tasks.agreement.params import AgreementScalars, agreement_scalars
from fieldmesh.tasks.agreement.settings import AgreementSettings, set_activity
from fieldmesh.tasks.agreement.span import set_limits, start_together
from fieldmesh_node.tasks.agreement.base import CHUNK, INSIDE, ROUNDING
from fieldmesh_node.tasks.agreement.method import UNKNOWN

ACCURACY = 1e-3  # the default tolerance, as a share of the answer's usual size
_MOST_FOR_SEARCH = 300  # nodes up to which step sizes are tried out, rather than taken from the rule
_MOST_FOR_STANDBY = 100  # nodes up to which the loss of each is worked out
_MOST_ROUNDS = 20_000
_REHEARSED_ROUNDS = 600
_SEARCH_FACTOR = 1.6
_PRODUCT_US = 40  # on an ESP32, with its indexing
_SAFETY = 2  # on the gain: for residuals that were heard at different times, and for a node left out
_CLEAR = 300  # residuals this far above the rounding of a pull are not disturbed by it
_FREAK = 8
_HEADROOM = 4  # over the rounding noise that one sample meets
_GENEROUS = 10  # times the usual rounds: the most that is set aside for readings that were never seen


class Sample(NamedTuple):
    readings: Floats  # (N, width), which fix an answer
    epoch: int = 0


@dataclass
class AgreementProblem:
    """What the tuning must know of a task, beyond its blueprint."""

    model: type[AgreeingModel]
    widths: Ints | int  # slots on each link
    samples: Sequence[Sample]  # the most telling first
    rho: float  # where to start looking
    gain: Callable[[float], float] | None  # given rho: most error for a unit of residual; None to measure it
    finest: float  # the tolerance that rounding the result allows
    coarsest: float = math.inf  # the tolerance that the test for rest relies on
    extremes: Sequence[Sample] = ()  # what the settings allow, though the history may not show it
    # Where the gain is measured: wild samples that rouse every mode, and for a sample, a function from all
    # nodes' results to their largest error.
    stirred: Sequence[Sample] = ()
    judge: Callable[[Sample], Callable[[Floats], float]] | None = None
    timetable: int = 0  # the rounds of a method that changes its own step, from `rho` on
    headroom: float = 1.0  # on the rounds, where those hang much on the readings
    products: int = 0  # that `solve` works out, apart from those for each slot
    setup_products: int = 0  # likewise, once an epoch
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


def within_width(blueprint: Blueprint, problem: AgreementProblem, width: float) -> None:
    """Notes Huber's width. An error as large as that could hide which residuals lie within it."""
    blueprint.scalars["width"], blueprint.facts["Cost"] = width, f"Huber's, with width {width:g}"
    problem.coarsest = (1 - INSIDE) * width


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
    if method.synchronous:  # a node that started afresh would lose count of the multipliers
        blueprint.arrays.pop("span", None)
    elif "span" in blueprint.arrays and name != "relaxed":
        start_together(blueprint, network)
    set_activity(project, network, blueprint, settings, method.synchronous)
    floats = (payload_room(project) - 2) // 8 * 2
    if floats < CHUNK:
        agreement_scalars(blueprint)["chunk"] = floats
    if method.synchronous and ring > floats:
        raise project.problem(
            "task.method",
            f"{name} must send {ring} values in every round, and a frame holds {floats}. Leave method out.",
        )
    room = chunk(blueprint)
    blueprint.payload_bytes = 2 + 4 * (min(ring, room) + floats - room)
    most_slots = int(np.diff(blueprint.arrays["starts"][network.adjacency.indptr]).max())
    blueprint.state_bytes += 33 * most_slots + 4000
    per_link = ring / max(1, int(network.degrees.max()))
    blueprint.work = Work(
        begin_us=1200 + 170 * ring + _PRODUCT_US * (problem.setup_products + problem.products),
        send_us=230 + 24 * min(ring, room),
        hear_us=300 + 70 * per_link,
        step_us=1400 + 195 * ring + _PRODUCT_US * problem.products,
        neighbour_us=0,
        result_us=200 + 80 * per_link + _PRODUCT_US * len(blueprint.names) ** 2,
    )
    blueprint.tolerance = max(
        min(settings.tolerance or blueprint.tolerance, problem.coarsest), problem.finest
    )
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
    if "span" in blueprint.arrays:
        set_limits(blueprint, slack=not problem.timetable)

    if settings.tolerance and settings.tolerance < blueprint.tolerance:
        blueprint.warnings.append(
            f"Single precision allows a tolerance of no less than {blueprint.tolerance:.2g}, so that is used."
        )
    if settings.rounds and settings.rounds < blueprint.rounds / 1.5:
        default = _generous_rounds(project, tried, blueprint, problem)
        blueprint.warnings.append(
            f"With {settings.rounds} rounds, results may be marked. The default is {default}."
        )
    blueprint.rounds = settings.rounds or _generous_rounds(project, tried, blueprint, problem)
    turns = f"; a node's {ring} values take turns in frames of {room}" if ring > room else ""
    blueprint.facts["Method"] = f"{name}, with step {agreement_scalars(blueprint)['rho']:.3g}{turns}"
    blueprint.facts["Tolerance"] = f"{blueprint.tolerance:.2g}"
    return blueprint


def _model_for(
    network: Network,
    blueprint: Blueprint,
    problem: AgreementProblem,
    sample: Sample,
    dtype: type = np.float64,
) -> AgreeingModel:
    """By default in double precision, so that a trial ends whatever the tolerance."""
    model = problem.model(network, blueprint, dtype)
    model.first_epoch = sample.epoch
    return model


def _rounds_for(models: Sequence[AgreeingModel], samples: Sequence[Sample], limit: int) -> int | None:
    network, blueprint = models[0].network, models[0].blueprint
    readings = [sample.readings for sample in samples]
    found = rounds_to_settle(network, iter(models).__next__, readings, blueprint.window, limit=limit)
    # Bad luck may also leave the least active node idle for long.
    least = float(np.min(blueprint.arrays.get("active", 1.0)))
    return found and min(found + math.ceil(10 / least) - 10, _MOST_ROUNDS)


def _generous_rounds(
    project: Project, network: Network, blueprint: Blueprint, problem: AgreementProblem
) -> int:
    """Rounds that also serve the extremes, as far as the period leaves room for them."""
    limit = min(max(_GENEROUS * blueprint.rounds, 500), _MOST_ROUNDS)
    if period_s := project.settings.sensor.period_s:
        # Twice a round on a slow chip, so that these rounds are never why a period is refused.
        work, slot_count = blueprint.work, int(slots(network.delivery).max()) + 1
        long_round_s = 2 * (30_000 + 2 * work.step_us + slot_count * (5000 + 2 * work.hear_us)) / 1e6
        limit = min(limit, int(period_s / long_round_s))
    wanted = blueprint.rounds
    if problem.extremes and limit > wanted and len(network) <= _MOST_FOR_SEARCH:
        models = [_model_for(network, blueprint, problem, each) for each in problem.extremes]
        wanted = max(wanted, _rounds_for(models, problem.extremes, limit) or limit)
    return max(blueprint.rounds, min(limit, math.ceil(problem.headroom * wanted)))


def _rounded(value: float) -> float:
    """Few digits, so that the design's id does not hang on a library's last bits."""
    return float(f"{value:.3g}")


def _choose_step(network: Network, blueprint: Blueprint, problem: AgreementProblem) -> float:
    """Sets rho, by walking from the rule's while that saves rounds. Returns the gain there."""

    def rehearse(steps: int, samples: Sequence[Sample]) -> tuple[float, float]:
        rho = agreement_scalars(blueprint)["rho"] = _rounded(problem.rho * _SEARCH_FACTOR**steps)
        goal, bound = blueprint.tolerance / 30, problem.gain(rho) if problem.gain else 0.0
        found = [_rehearse(network, blueprint, problem, each, goal, bound) for each in samples]
        return sum(rounds for rounds, _ in found), max((gain for _, gain in found), default=bound)

    rounds = cache(lambda steps: rehearse(steps, problem.samples[:2])[0])
    steps = 0
    if (not problem.timetable and 1 < len(network) <= _MOST_FOR_SEARCH) or problem.gain is None:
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
    models = [_model_for(network, blueprint, problem, each) for each in problem.samples]
    found, model = _rounds_for(models, problem.samples, _MOST_ROUNDS), models[-1]
    blueprint.rounds = min(max(found or _MOST_ROUNDS, problem.timetable), _MOST_ROUNDS)
    if found is None:
        blueprint.warnings.append(
            f"Some readings do not settle within {_MOST_ROUNDS} rounds, and will be marked."
            + _wider_tolerance(network, blueprint, problem)
        )
    elif len(network) <= _MOST_FOR_SEARCH or scalars["rest"] < _CLEAR * ROUNDING * np.abs(model.pull).max():
        usual, *hard = (_rounding_noise(network, blueprint, problem, each) for each in problem.samples)
        # A freak row may widen the tolerance of all others only so far. Beyond that it is left to be marked.
        noise = max([_HEADROOM * usual, *(2 * each for each in hard if each < _FREAK * scalars["rest"])])
        if scalars["rest"] < noise:
            scalars["rest"], blueprint.tolerance = _rounded(noise), noise * gain
    blueprint.tolerance = _rounded(blueprint.tolerance)


def with_tolerance(blueprint: Blueprint, tolerance: float) -> Blueprint:
    """A copy with the test for rest that goes with another tolerance."""
    factor, arrays = tolerance / blueprint.tolerance, dict(blueprint.arrays)
    if "span" in arrays:
        arrays["span"] = arrays["span"] * [1, 1, 1, factor, 1 / factor, 1]  # as `set_limits` has it
    scalars = blueprint.scalars | {"rest": blueprint.scalars["rest"] * factor}
    return replace(blueprint, tolerance=tolerance, scalars=scalars, arrays=arrays)


def _wider_tolerance(network: Network, blueprint: Blueprint, problem: AgreementProblem) -> str:
    """Advice, if a hundred times the tolerance lets the samples settle."""
    wider = with_tolerance(blueprint, float(f"{100 * blueprint.tolerance:.1g}"))
    models = [_model_for(network, wider, problem, each) for each in problem.samples]
    if wider.tolerance <= problem.coarsest and _rounds_for(models, problem.samples, _MOST_ROUNDS):
        return f" With tolerance = {wider.tolerance:g} under [task], they do."
    return ""


def _rounding_noise(
    network: Network, blueprint: Blueprint, problem: AgreementProblem, sample: Sample
) -> float:
    """What is left of the residuals in single precision, once an epoch has had more than its rounds."""
    model = _model_for(network, blueprint, problem, sample, np.float32)
    trial = Trial(network, model, 1, 0)
    trial.begin(0, sample.readings)
    unrest = []
    for _ in range(blueprint.rounds + 20):
        trial.step()
        unrest.append(float(model.unrest.max()))
    # A power of two, so that the design's id does not hang on how a machine rounds.
    return 2.0 ** round(math.log2(min(max(*unrest[-20:], 1 / UNKNOWN), UNKNOWN)))


def _rehearse(
    network: Network,
    blueprint: Blueprint,
    problem: AgreementProblem,
    sample: Sample,
    goal: float,
    bound: float,
) -> tuple[float, float]:
    """The rounds until residuals prove the error below `goal`, and the most error met for a unit of them.

    `bound` is the gain where that is known, otherwise 0.
    """
    model, error = _model_for(network, blueprint, problem, sample), problem.judge and problem.judge(sample)
    trial = Trial(network, model, 1, 0)  # one seed for every step size, or luck would choose among them
    trial.begin(0, sample.readings)
    unrest, gain = [], bound
    while trial.round < max(_REHEARSED_ROUNDS, len(network)) / np.mean(blueprint.arrays.get("active", 1.0)):
        trial.step()
        unrest.append(min(UNKNOWN, float(model.unrest.max())))
        if error and 0 < unrest[-1] < UNKNOWN / 2:
            gain = max(gain, error(model.result()) / unrest[-1])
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
