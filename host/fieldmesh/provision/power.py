"""Turns [power] into a design's plan for sleep, and refuses one that cannot work."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.contract import Design, HostTask, model
from fieldmesh.contract.power import Power, Supply
from fieldmesh.contract.timing import Timing
from fieldmesh.project import Project
from fieldmesh.project.profiles import Profile
from fieldmesh.project.settings import PowerSettings
from fieldmesh.provision.dry_run import dry_run
from fieldmesh.provision.rehearsal import is_portable, some_inputs
from fieldmesh.provision.sensing import blocking_ms
from fieldmesh.wording import listed
from fieldmesh_node.power import rhythm, sleeper

_RADIO_START_S = 0.05  # measured in glenn20/upy-esp32-experiments, with one frame sent
_LOADING_S = 0.7  # some 35 modules, the config and 40 garbage collections, on an ESP32; an estimate
# News is passed on within a round wherever the next slot is later: so many hops with so many neighbours.
_DEGREES, _HOPS_PER_ROUND = (2, 12), (1.4, 2.0)
_LONGEST_PERIOD_S = 6 * 3600


def mains_nodes(project: Project) -> list[int]:
    found, strangers = set(), []
    for name in project.settings.power.mains:
        try:
            found.add(project.nodes.index(name))
        except KeyError:
            strangers.append(name)
    if strangers:
        raise project.problem(
            "power.mains", f"the network has no node {listed(strangers)}. Mend or remove the id."
        )
    return sorted(found)


def _check_battery_pin(project: Project, design: Design, node: int, profile: Profile) -> None:
    pin, sensor = project.settings.power.battery_pin, design.board(node)["sensor"] or {}
    taken = {sensor.get("keys", sensor).get(key) for key in ("pin", "scl", "sda")}
    if pin is not None and (pin not in profile.adc or pin in taken):
        fault = "is the sensor's" if pin in taken else "is no analogue input that works beside Wi-Fi"
        usable = ", ".join(str(each) for each in profile.adc if each not in taken) or "none"
        raise project.problem(
            "power.battery_pin", f"GPIO {pin} of the {profile.name} {fault}. Usable pins: {usable}."
        )


def allowed_sleeps(project: Project, task: HostTask) -> tuple[str, ...]:
    """The kinds of sleep among which the design may choose."""
    wanted = project.settings.power.sleep
    if wanted == "none":
        return (wanted,)
    if not task.sleeps:
        raise project.problem(
            "power.sleep", f'the nodes of the task {project.kind} cannot sleep. Set sleep = "none".'
        )
    if wanted not in ("auto", *task.sleeps):
        raise project.problem(
            "power.sleep",
            f"a deep sleep would lose what the nodes of the task {project.kind} remember between epochs. "
            'Set sleep = "light".',
        )
    period_s = project.settings.sensor.period_s
    if not period_s:
        raise project.problem(
            "power.sleep",
            "nodes sleep between readings. Say how far apart those are: period_s under [sensor].",
        )
    if period_s > _LONGEST_PERIOD_S:
        raise project.problem(
            "sensor.period_s",
            "a node that has lost the others listens for a whole period, which would take too much of its "
            f"battery. With sleep, set period_s to at most {_LONGEST_PERIOD_S}.",
        )
    if project.settings.board.app and wanted == "auto":
        return ("light",)  # a deep sleep would lose its variables
    return task.sleeps if wanted == "auto" else (wanted,)


def plan_power(project: Project, design: Design, task: HostTask, profiles: dict[str, Profile]) -> None:
    """Gives the design its `power`, and room in its timing for the muster."""
    settings = project.settings.power
    if settings == PowerSettings.model_validate({}):
        return
    kinds, period_s = allowed_sleeps(project, task), design.timing.epoch_s
    muster_rounds = 0 if kinds == ("none",) else _muster_rounds(design)
    design.timing = _with_muster(project, design.timing, muster_rounds)
    for node, name in enumerate(design.profiles):
        _check_battery_pin(project, design, node, profiles[name])
    supplies, reasons = {}, []
    for name, profile in profiles.items():
        nodes = [node for node, each in enumerate(design.profiles) if each == name]
        sensing_s = max(blocking_ms(design, node) for node in nodes) / 1000
        options = sorted(
            (_supply(profile, kind, sensing_s) for kind in kinds), key=lambda each: _rest_mc(each, period_s)
        )
        supplies[name] = options[0]
        if len(options) > 1:
            best, other = (f"{_rest_mc(each, period_s):.3g} mC in {each.sleep} sleep" for each in options)
            reasons.append(f"on {name}, sleeping and waking cost {best} and {other}")
        if muster_rounds:
            _require_time_to_sleep(project, design, options[0])
    design.power = Power(
        supplies,
        settings.battery_mah,
        mains_nodes(project),
        muster_rounds,
        settings.battery_pin,
        settings.battery_divider,
        "; ".join(reasons),
    )


def weigh_work(project: Project, design: Design, task: HostTask) -> None:
    """Adds to a finished design what the forecast needs: how long each node is at work."""
    power, source = design.power, design.firmware_source
    if power is None or not power.sleeps:
        return
    if not design.blueprint.firmware or (source and not is_portable(source)):
        return
    inputs = some_inputs(project, design, task)
    # A lone node on a battery is not there to be collected from.
    at = (power.mains or [0])[0] if len(design.network) > 1 else None
    workloads = [dry_run(design, task, inputs, each) for each in dict.fromkeys((None, at))]
    design.power = replace(power, collected_at=at, workloads=workloads)


def power_heap_bytes(design: Design) -> int:
    """For the code that a board with a battery holds. Estimated from the size of its bytecode."""
    if design.power and design.power.sleeps:
        return 14_000 if any(each.sleep == "deep" for each in design.power.supplies.values()) else 11_000
    return 2000 * design.reads_batteries


def _supply(profile: Profile, sleep: str, sensing_s: float) -> Supply:
    """`sensing_s` is how long a sensor holds up the waking."""
    waking_ma, asleep_ma, waking_s = {
        "none": (0.0, 0.0, 0.0),
        "light": (profile.listening_ma, profile.light_sleep_ma, _RADIO_START_S),
        "deep": (
            profile.boot_ma,
            profile.deep_sleep_ma,
            profile.boot_s + _LOADING_S * profile.slowness + _RADIO_START_S,
        ),
    }[sleep]
    waking_s += 0 if sleep == "none" else sensing_s
    return Supply(
        sleep, profile.listening_ma, profile.sending_ma, waking_ma, asleep_ma, profile.board_ma, waking_s
    )


def _rest_mc(supply: Supply, period_s: float) -> float:
    return supply.asleep_ma * period_s + supply.waking_ma * supply.waking_s


def _muster_rounds(design: Design) -> int:
    """Enough for the leader's call to cross the network in most epochs. Frames of work do the rest."""
    network = design.network
    hops = model.reach(network) - 1
    tries = model.flood_rounds(network) / (hops + 9) if hops else 1.0
    pace = float(np.interp(network.degrees.mean(), _DEGREES, _HOPS_PER_ROUND))
    return min(design.timing.lead_rounds, max(2, round(hops * tries / pace)))


def _with_muster(project: Project, timing: Timing, muster_rounds: int) -> Timing:
    timing = replace(timing, idle_rounds=timing.idle_rounds + muster_rounds)
    if muster_rounds and timing.rounds + timing.idle_rounds > timing.period_rounds:
        enough_s = math.ceil((timing.rounds + timing.idle_rounds) * timing.round_us / 1e6 + 1)
        raise project.problem(
            "sensor.period_s",
            f'this period leaves no time for sleep. Set period_s to at least {enough_s}, or sleep = "none".',
        )
    return timing


def _require_time_to_sleep(project: Project, design: Design, supply: Supply) -> None:
    timing = design.timing
    rounds = min(timing.rounds, design.blueprint.usual_rounds or timing.rounds)
    busy_s = (rounds + timing.finish_rounds + timing.prepare_rounds) * timing.round_us / 1e6
    needed_s = (busy_s + supply.waking_s + 2 * sleeper.SHORTEST_SLEEP_MS / 1000) / (1 - 1 / rhythm.WIDEST)
    if needed_s > timing.epoch_s:
        raise project.problem(
            "sensor.period_s",
            f"this period leaves no time for {supply.sleep} sleep, from which waking takes "
            f"{supply.waking_s:.2g} s. Set period_s to at least {math.ceil(needed_s)}.",
        )
