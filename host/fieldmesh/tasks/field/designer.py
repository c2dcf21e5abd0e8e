"""Designs the field task: scales, weights, step sizes and the rounds that an epoch needs."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Blueprint, Work
from fieldmesh.contract.model import cut_rounds, longest_trial, reach, rounds_to_settle, usual_rounds
from fieldmesh.contract.several import payload_room
from fieldmesh.design import subspace
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.provision.facts import airtime_s, duration
from fieldmesh.provision.timing import fits_period, usual_answer_s
from fieldmesh.tasks.field import method, samples, weights
from fieldmesh.tasks.field.basis import basis_for, is_automatic
from fieldmesh.tasks.field.forecast import MOST_GAIN, Forecast, describe
from fieldmesh.tasks.field.history import History, describe_history, past_readings
from fieldmesh.tasks.field.modelling import Modelled, modelled
from fieldmesh.tasks.field.models import model_for
from fieldmesh.tasks.field.params import FitScalars, GatherScalars, PaperScalars, model_of, scalars_of
from fieldmesh.tasks.field.rehearsal import rehearse
from fieldmesh.tasks.field.settings import Settings
from fieldmesh_node.tasks.field.gather_news import entry_bytes

_FIRMWARE = {"sums": "field", "projection": "dispo", "dispo": "dispo", "edispo": "edispo", "gather": "gather"}
_TIED_TO_SUMS = {"method", "weights", "step", "diminishing"}  # with none of these, gather may stand in
_CARRIED_BYTES = 4
_SCALAR_BYTES = 8  # one value and the mask of broken quorums
_SCORE_BYTES = 4

# From the literature: with a width of this many standard deviations, Huber's estimator keeps 95% of the
# efficiency of least squares on Gaussian noise.
_HUBER_DEVIATIONS = 1.345

# The rest are this project's own choices, and neither derived nor from a paper. Those that bear on speed are
# safe to be somewhat off, since `_tune` counts the rounds by running the design.
_ACCURACY = 1e-3  # the default tolerance, as a share of the readings' spread
# Under method = "auto" it is a sensor's usual residual over the first, and at most the second share.
_ERRORS_PER_TOLERANCE, _LOOSEST = 10, 1e-2
_FINEST = 1e-4  # the least tolerance, likewise: a margin over the rounding of many rounds in single precision
_LEAST_WIDTH = 10  # Huber's width is at least the spread over this, lest clean readings make it 0
_REST_MARGIN = 16  # tolerance over the motion that counts as rest: a slow error is larger than its motion
_QUANTA_PER_REST = 8  # at least, so that rounding to quanta does not look like motion
_WINDOW_MEMORIES = 1.3  # rest must last a little longer than the running mean takes to catch up
_ABSOLUTE_SLOWNESS = 12  # how much longer that mean is under the absolute cost, which creeps to its answer
_STANDBY_MARGIN = 1.1  # on the rounds without a node, which go as 1 / sqrt(gap)
_GUARD_RESIDUALS = 3  # the width of an automatic Huber cost, in the usual node's residuals
_ROUNDED_CORNER = 4  # under a prior, the absolute cost is Huber's with the usual residual over this as width
_KEENEST = 300  # no prediction is expected to be better than the spread over this
_MOST_FOR_ABSOLUTE = 20  # nodes, beyond which the absolute cost under sums leaves some readings unsettled
_WORTH_ADVICE = 1.5
_USUAL_ROWS = 5  # in a row, from which the usual rounds of sums are told
_GATHER_TRIALS = 6
_NEVER = 1e-7  # the chance that loss alone keeps a reading from a node until the last round
_MOST_ROUNDS = 30_000
_DISPO_ROUNDS = 3000  # dispo only nears its answer, so no trial can count its rounds
_MOST_FOR_TRIALS = 300  # nodes up to which rounds that were not asked for are still worked out


def make_blueprint(project: Project, network: Network, progress: Progress) -> Blueprint:
    settings = project.task_settings(Settings)
    warnings: list[str] = []
    past = past_readings(project, network, settings, warnings)
    learned_from = _learned_from(past, settings)
    given = None if is_automatic(settings) else basis_for(project, network, settings, warnings, learned_from)
    job = partial(_designed, project, network, past, given, progress)
    if settings.method == "auto":
        name, why = _cheapest_for_all(project, network, given and given[1])
        return job(settings.model_copy(update={"method": name}), warnings, why)
    room = method.gather_room(project, network)
    if settings.model_fields_set & _TIED_TO_SUMS or room < (given[1].shape[1] if given else 1):
        return job(settings, warnings)

    def flooding(cause: str) -> Blueprint:
        said = (
            f'The default method, sums, {cause}, so gather is used. Set method = "auto" to say that is fine.'
        )
        gather = settings.model_copy(update={"method": "gather"})
        return job(gather, [*warnings, said], f"sums {cause}")

    try:
        blueprint = job(settings, list(warnings), may_fall_back=True)
    except subspace.Infeasible:
        return flooding("has no weights for this basis on so sparse a network")
    if not fits_period(project, network, blueprint):
        quicker = flooding("does not fit in period_s")
        return quicker if fits_period(project, network, quicker) else blueprint
    return blueprint


def _designed(
    project: Project,
    network: Network,
    past: Floats | None,
    given: tuple[str, Floats] | None,
    progress: Progress,
    settings: Settings,
    warnings: list[str],
    why: str = "",
    may_fall_back: bool = False,
) -> Blueprint:
    """For the method in `settings`. `why` is the reason for it, if the project left the choice open."""
    learned_from = _learned_from(past, settings)
    room = method.gather_room(project, network)
    progress("Trying models of the field", 0, 1)
    spread = samples.typical_and_spread(project, past)[1]
    history = History.of(
        np.empty((0, len(network))) if learned_from is None else learned_from, spread / _KEENEST
    )
    gather_rank = max(1, min(room, method.quick_rank(network))) if settings.method == "gather" else 0
    found = modelled(project, network, settings, given, history, spread, gather_rank)
    _check(project, settings, found.expected.model.noise, found.sensing)
    blueprint, rows = _common(project, network, settings, found, past, warnings, bool(why))
    blueprint.facts["Method"] += f", since {why}" if why else ""

    if settings.method == "gather":
        blueprint = _as_gather(project, network, blueprint, settings)
        blueprint.facts["With method sums"] = _cost_of_sums(network, given and given[1])
    else:
        flooding = _as_gather(project, network, blueprint, settings)
        _add_weights(project, network, settings, blueprint, found.expected, progress, may_fall_back)
        _tune(network, settings, blueprint, rows, progress)
        blueprint.facts["With method gather"] = "at most " + _airtime(flooding.rounds, flooding.payload_bytes)
        if settings.method == "sums" and not why and room >= found.expected.model.rank:
            blueprint.facts |= _advice(project, network, blueprint, flooding)
    if settings.rounds:
        # The default has room to spare, so a little less is fine.
        if settings.rounds < blueprint.rounds / 1.5:
            warnings.append(
                f"With {settings.rounds} rounds, estimates may be marked unsettled. "
                f"The default is {blueprint.rounds}."
            )
        blueprint.rounds = settings.rounds
    if settings.alarm:
        rehearse(network, blueprint, found.history)
    return blueprint


def _cheapest_for_all(project: Project, network: Network, basis: Floats | None) -> tuple[str, str]:
    """Quantities that share frames need one method, so it is chosen for the most demanding of them."""
    siblings = project.siblings
    each = [own.task_settings(Settings) for own in siblings]
    if len(siblings) > 1:
        bases = [
            basis_for(own, network, keys, [], _learned_from(past_readings(own, network, keys, []), keys))[1]
            for own, keys in zip(siblings, each, strict=True)
            if not is_automatic(keys)
        ]
        basis = max(bases, key=lambda given: given.shape[1], default=None)
    dearest = next((keys for keys in each if keys.cost == "absolute"), each[0])
    return method.cheapest(project, network, basis, dearest)


def _learned_from(past: Floats | None, settings: Settings) -> Floats | None:
    return None if past is None else past[: settings.learn_rows]


def _common(
    project: Project,
    network: Network,
    settings: Settings,
    found: Modelled,
    past: Floats | None,
    warnings: list[str],
    chosen: bool,
) -> tuple[Blueprint, Floats]:
    """What every method's blueprint holds, and rows of readings less the nodes' means to try it on."""
    expected, sensing, model = found.expected, found.sensing, found.expected.model
    typical, spread = samples.typical_and_spread(project, None if past is None else past[:, sensing])
    tolerance = _ACCURACY * spread
    if chosen and settings.method == "sums":  # where each digit costs rounds
        tolerance = min(max(expected.usual_residual / _ERRORS_PER_TOLERANCE, tolerance), _LOOSEST * spread)
    tolerance = settings.tolerance or tolerance
    rows = samples.past_or_generated(past, model.basis, sensing, typical, spread) - model.means
    # Only a basis that holds the constant lets the nodes take an offset out of their readings.
    level = model.ridge.any() or weights.holds_constant(model.basis)
    offset, spread = (float(np.float32(typical)), spread) if level else (0.0, math.hypot(typical, spread))
    # A result is a float32, so allow 4 of its steps at the size of a reading 4 spreads out.
    largest = max(abs(typical) + 4 * spread, float(np.abs(typical + model.means).max()))
    finest = max(_FINEST * spread, 4 * float(np.spacing(np.float32(largest))))
    if tolerance < finest:
        warnings.append(f"Single precision allows a tolerance of no less than {finest:.2g}, so that is used.")
        tolerance = finest

    cost, width, ridge, wording = _cost(settings, expected, rows, spread)
    fit = FitScalars(
        cost=cost,
        width=width,
        alarm=0 if settings.alarm == "auto" else settings.alarm or 0,
        offset=offset,
        spread=spread,
        rest=tolerance / _REST_MARGIN,
    )
    guard = _GUARD_RESIDUALS * expected.usual_residual
    flooding = GatherScalars(
        guard=min(guard, width) if cost == "huber" else guard,
        loosest=1e30 if ridge.any() else MOST_GAIN**2,
    )
    others = np.full(len(network), sensing.sum() - 1) if settings.method == "gather" else network.degrees
    arrays = {"basis": model.basis, "sensing": sensing, "noise": model.noise}
    arrays |= expected.node_arrays(settings.alarm == "auto", others)
    if model.means.any():
        # Each node's offset is then exact in single precision.
        arrays["means"] = (offset + model.means).astype(np.float32).astype(float) - offset
    if ridge.any():
        arrays["ridge"] = ridge
    blueprint = Blueprint(
        firmware=_FIRMWARE[settings.method],
        rounds=0,
        payload_bytes=_SCALAR_BYTES,
        names=["estimate", "anomaly", "alarm", "deviation"],
        tolerance=tolerance,
        scalars={"method": settings.method, **fit, **flooding},
        arrays=arrays,
        facts={"Basis": f"{found.name}, rank {model.rank}"},
        warnings=warnings,
        work=Work(begin_us=2000, send_us=160, hear_us=130, step_us=300, neighbour_us=35, result_us=1600),
    )
    describe(expected, network, blueprint.facts, warnings)
    if is_automatic(settings) or settings.alarm == "auto":
        describe_history(found.history, network, blueprint.facts, warnings)
    blueprint.facts |= {
        "Cost": wording,
        "Method": settings.method,
        "Tolerance": f"{tolerance:.2g}, in the readings' unit",
    }
    if not sensing.all():
        few = sensing.sum() <= len(network) / 2
        listed = network.names(np.flatnonzero(sensing == few), most=100)
        blueprint.facts["Sensors"] = f"on {listed}" if few else f"on all but {listed}"
    return blueprint, rows


def _cost(
    settings: Settings, expected: Forecast, rows: Floats, spread: float
) -> tuple[str, float, Floats, str]:
    """The cost, width and ridge that the nodes work with, and how `design` states them."""
    model, cost = expected.model, "huber" if settings.cost == "sparse" else settings.cost
    if settings.width:
        width = settings.width
    elif is_automatic(settings):
        least = 0.0 if settings.method == "gather" else spread / _LEAST_WIDTH
        width = max(_GUARD_RESIDUALS * expected.usual_residual, least)
    else:
        width = max(_HUBER_DEVIATIONS * samples.usual_residual(rows, model.basis), spread / _LEAST_WIDTH)
    if cost == "absolute" and model.ridge.any():
        # Against a prior the cost needs a scale. It pulls as a usual residual does under the squared cost.
        corner = expected.usual_residual / _ROUNDED_CORNER
        return "huber", corner, model.ridge / _ROUNDED_CORNER, f"absolute, rounded within {corner:.2g}"
    return cost, width, model.ridge, settings.cost + (f", width {width:.3g}" if cost == "huber" else "")


def _check(project: Project, settings: Settings, noise: Floats, sensing: Bools) -> None:
    plain = settings.cost == "squared" and (noise == 1).all() and sensing.all()
    if settings.method == "projection" and not plain:
        raise project.problem(
            "task.method",
            "projection needs the squared cost, equal noise and a sensor on every node. Leave method out.",
        )
    if settings.method not in ("dispo", "edispo") and (settings.step or settings.diminishing):
        key = "task.step" if settings.step else "task.diminishing"
        raise project.problem(key, f"{settings.method} chooses its own steps. Remove this key.")
    if settings.method == "edispo" and settings.diminishing:
        raise project.problem(
            "task.diminishing", "edispo has a constant step. Remove this key, or use dispo."
        )


def _airtime(rounds: int, payload_bytes: int) -> str:
    return f"{rounds} rounds, {duration(airtime_s(rounds, payload_bytes))} of airtime per node and reading"


def _advice(project: Project, network: Network, sums: Blueprint, gather: Blueprint) -> dict[str, str]:
    slow, quick = (usual_answer_s(project, network, each) for each in (sums, gather))
    if slow < _WORTH_ADVICE * quick:
        return {}
    return {
        "Advice": f'set method = "auto": gather answers in about {duration(quick)} in place of '
        f"{duration(slow)}, {slow / quick:.0f} times sooner, and outlives any number of deaths"
    }


def _as_gather(project: Project, network: Network, common: Blueprint, settings: Settings) -> Blueprint:
    nodes, rank = common.arrays["basis"].shape
    chunks = method.gather_chunks(project, network)
    chunk = math.ceil(nodes / chunks)
    gather = replace(
        common,
        firmware="gather",
        payload_bytes=2 + 4 * chunk,  # the index of its first node, and its floats
        self_certain=True,
        adapts=False,
        floods=True,
        state_bytes=method.gather_state_bytes(nodes, rank, len(project.siblings)),
        scalars=common.scalars | {"method": "gather", "chunk": chunk},
        facts=dict(common.facts),
        work=Work(
            begin_us=600 + 20 * nodes,
            send_us=200,
            hear_us=150 + 8 * nodes,
            step_us=150 + 70 * chunk,  # with copying each reading that comes in, which happens only once
            neighbour_us=0,
            result_us=method.fit_us(nodes, rank, settings),
        ),
    )
    if chunks > 1 and project.siblings[1:]:
        chunks = _list_news(gather, nodes, payload_room(project))
    usual = None
    if nodes <= _MOST_FOR_TRIALS:
        tries = [np.zeros((nodes, 1))] * _GATHER_TRIALS
        usual = longest_trial(network, lambda: model_for(network, gather), tries, 1, True, _MOST_ROUNDS)
    gather.usual_rounds = usual or 2 * reach(network) * chunks
    # Deaths can lengthen the longest path, and all ways across may fail for a while.
    spare = gather.usual_rounds + (reach(network) + cut_rounds(network, _NEVER)) * chunks
    gather.rounds = min(gather.usual_rounds + spare, _MOST_ROUNDS)
    # With too few rounds, far nodes would be taken for dead.
    forgiving = settings.standby and (settings.rounds or gather.rounds) >= gather.usual_rounds
    gather.scalars["forgiving"] = forgiving
    if forgiving and nodes > 1:
        gather.facts["Survives the death of"] = (
            "any nodes, and a split: each result names the readings it lacks"
        )
    return gather


def _list_news(gather: Blueprint, nodes: int, room_bytes: int) -> int:
    """Turns chunks into lists of news, and returns how many frames hold all readings."""
    entries = (room_bytes - 1) // entry_bytes(nodes)
    gather.firmware, gather.payload_bytes = "gather_news", 1 + entries * entry_bytes(nodes)
    gather.scalars["chunk"] = entries
    gather.work = replace(
        gather.work, send_us=150 + 60 * entries, hear_us=150 + 25 * entries, step_us=150 + 100 * entries
    )
    return math.ceil(nodes / entries)


def _cost_of_sums(network: Network, basis: Floats | None) -> str:
    rounds = method.sums_rounds(network, basis)
    if rounds is None:
        return "not possible: the network is too sparse for this basis"
    return (
        ("for the constant basis, " if basis is None else "")
        + "roughly "
        + _airtime(rounds, _SCALAR_BYTES + _CARRIED_BYTES)
    )


def _add_weights(
    project: Project,
    network: Network,
    settings: Settings,
    blueprint: Blueprint,
    expected: Forecast,
    progress: Progress,
    may_fall_back: bool,
) -> None:
    basis, sensing = blueprint.arrays["basis"], blueprint.arrays["sensing"]
    rows = weights.rows_for(project, network, settings, basis, sensing, progress, may_fall_back)
    groups, firm = weights.firm_quorums(expected, sensing)
    membership = np.zeros(len(network), np.int32)
    for bit, members in enumerate(groups):
        membership[members] |= 1 << bit
    blueprint.arrays |= {"links": rows.links, "row_sums": rows.sums, "gaps": rows.gaps, "quorums": membership}
    blueprint.arrays |= {
        "firm_quorums": firm,
        "variance": expected.variance,
        "variance_without": expected.variance_without,
    }
    scalars_of(blueprint)["all_quorums"] = (1 << len(groups)) - 1
    if settings.method == "sums":
        blueprint.payload_bytes += _CARRIED_BYTES
        scalars_of(blueprint)["carry"] = True
    if settings.method == "sums" and (is_automatic(settings) or settings.alarm == "auto"):
        blueprint.payload_bytes += _SCORE_BYTES
    else:
        del blueprint.arrays["gauges"]
    blueprint.spare = np.flatnonzero(rows.gaps[1:] > 0).tolist()
    blueprint.stretch = [
        max(1.0, _STANDBY_MARGIN * math.sqrt(rows.gaps[0] / gap)) if gap else 1.0 for gap in rows.gaps[1:]
    ]
    blueprint.facts["Rate"] = f"{1 - float(rows.gaps[0]):.6f}, from {rows.method} weights"


def _tune(
    network: Network, settings: Settings, blueprint: Blueprint, rows: Floats, progress: Progress
) -> None:
    """Sets the step sizes, the test for rest, and the rounds."""
    scalars, arrays = scalars_of(blueprint), blueprint.arrays
    trials, firmness = samples.hardest(
        rows, arrays["basis"], scalars["cost"], scalars["width"], arrays["noise"]
    )
    trials = [trial + model_of(blueprint).means[:, None] for trial in trials]
    gap, squares = float(arrays["gaps"][0]), arrays["links"][0].astype(float) ** 2
    # The damping and the step are those that `fieldmesh_node.tasks.field.sums` states. The papers have no
    # such rule, since they assume no loss. A link's staleness counts by the square of its weight.
    staleness = squares @ network.link_staleness / squares.sum() if squares.sum() else 0.0
    damping = 1 / math.sqrt(1 + staleness / 2)
    # With few sensors the readings hold the fit loosely, and each must pull harder.
    boost = 1 / math.sqrt(min(1.0, 2 * firmness))
    step = boost * damping * math.sqrt(2 * gap)
    # The running mean that a node judges rest by spans about the rounds in which the error falls by e:
    # the slower of the mixing between nodes and the readings' pull on the fit.
    memory = max(1.5 * boost / step, (1 + step) / (step * firmness))
    scalars["damping"], scalars["boost"] = damping, boost
    # A power of two, so that scaling by it is exact.
    scalars["quantum"] = 2.0 ** math.floor(math.log2(scalars["rest"] / _QUANTA_PER_REST))
    trial_network = network
    if settings.method != "sums":
        blueprint.scalars |= _paper_steps(settings, blueprint, gap)
        memory = max(1 / gap, 1 / (scalars["step"] * firmness) if settings.method == "edispo" else 0.0, 3.0)
        blueprint.adapts = False
        trial_network = replace(network, delivery=network.adjacency.astype(float), burst=None)
        if (network.link_delivery < 1).any() and settings.method != "dispo":
            blueprint.warnings.append(
                f"{settings.method} goes wrong when a frame is lost. The default does not."
            )
    elif scalars["cost"] == "absolute":
        memory *= _ABSOLUTE_SLOWNESS
    scalars["follow"] = 1 / memory
    blueprint.window = math.ceil(_WINDOW_MEMORIES * memory)

    if settings.method == "dispo":
        blueprint.rounds = settings.rounds or _DISPO_ROUNDS
        return
    if settings.rounds and len(network) > _MOST_FOR_TRIALS:
        blueprint.rounds = settings.rounds
        return
    progress("Trying the design out", 0, 1)
    found = rounds_to_settle(
        trial_network,
        lambda: model_for(network, blueprint),
        trials,
        blueprint.window,
        limit=_MOST_ROUNDS,
    )
    # Nodes check a kept multiplier, and the news that it was dropped must cross the network. The model
    # spends no rounds on that.
    checking = reach(network) + 1 if scalars.get("carry") else 0
    blueprint.rounds = found + checking if found else _MOST_ROUNDS
    if found and len(network) <= _MOST_FOR_TRIALS:
        some = (rows + model_of(blueprint).means)[max(0, len(rows) // 2 - 2) :][:_USUAL_ROWS, :, None]
        blueprint.usual_rounds = usual_rounds(trial_network, model_for(network, blueprint), some, blueprint)
    if scalars["cost"] == "absolute" and (found is None or len(network) > _MOST_FOR_ABSOLUTE):
        blueprint.warnings.append(
            f"Under {settings.method}, the absolute cost creeps to its answer: some readings will not settle "
            f'in {blueprint.rounds} rounds, and will be marked. Set method = "auto", or cost = "huber".'
        )
    elif found is None:
        blueprint.warnings.append(
            f"Some readings do not settle within {_MOST_ROUNDS} rounds, and will be marked. "
            'Try a larger tolerance, a wider Huber cost, or method = "gather".'
        )


def _paper_steps(settings: Settings, blueprint: Blueprint, gap: float) -> PaperScalars:
    """The default steps are this project's own choices. dispo's is small since its bias grows with it."""
    scalars = scalars_of(blueprint)
    usual = {"projection": 0.0, "edispo": min(0.4, math.sqrt(2 * gap)), "dispo": min(0.01, gap / 2)}
    step = 1.0 if settings.diminishing else usual[settings.method]
    # The least noisy sensor has the steepest cost, and the absolute cost's slope has no unit of its own.
    step *= min(1.0, float(blueprint.arrays["noise"].min())) ** 2
    step *= scalars["spread"] / 10 if scalars["cost"] == "absolute" else 1.0
    return {"step": settings.step or step, "diminishing": settings.diminishing}
