"""Designs the field task: picks the method, has its blueprint made, and says what the other would cost."""

from functools import partial

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Blueprint
from fieldmesh.design import subspace
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.provision.facts import airtime_s, duration
from fieldmesh.provision.timing import fits_period, usual_answer_s
from fieldmesh.tasks.field import method, samples
from fieldmesh.tasks.field.basis import basis_for, is_automatic
from fieldmesh.tasks.field.common import (
    CARRIED_BYTES,
    SCALAR_BYTES,
    common_blueprint,
)
from fieldmesh.tasks.field.flooding import as_gather
from fieldmesh.tasks.field.history import History, past_readings
from fieldmesh.tasks.field.mixing import add_weights, tune
from fieldmesh.tasks.field.modelling import modelled
from fieldmesh.tasks.field.rehearsal import rehearse
from fieldmesh.tasks.field.settings import Settings

_TIED_TO_SUMS = {"method", "weights", "step", "diminishing"}  # with none of these, gather may stand in
_KEENEST = 300  # no prediction is expected to be better than the spread over this
_WORTH_ADVICE = 1.5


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
    blueprint, rows = common_blueprint(project, network, settings, found, past, warnings, bool(why))
    blueprint.facts["Method"] += f", since {why}" if why else ""

    if settings.method == "gather":
        blueprint = as_gather(project, network, blueprint, settings)
        blueprint.facts["With method sums"] = _cost_of_sums(network, given and given[1])
    else:
        flooding = as_gather(project, network, blueprint, settings)
        add_weights(project, network, settings, blueprint, found.expected, progress, may_fall_back)
        tune(network, settings, blueprint, rows, progress)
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


def _cost_of_sums(network: Network, basis: Floats | None) -> str:
    rounds = method.sums_rounds(network, basis)
    if rounds is None:
        return "not possible: the network is too sparse for this basis"
    return (
        ("for the constant basis, " if basis is None else "")
        + "roughly "
        + _airtime(rounds, SCALAR_BYTES + CARRIED_BYTES)
    )
