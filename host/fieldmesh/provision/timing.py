"""Lays rounds, slots and epochs out in time, and refuses what does not fit."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.contract import Blueprint, model
from fieldmesh.contract.timing import STEP_US, Timing
from fieldmesh.contract.work import NodeCosts
from fieldmesh.design.schedule import diameter, slots
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.profiles import load_profile
from fieldmesh_node import frame, plan, record, relay

_GUARD_US = 1400  # between slots: for clock error, and for a board to check the frame
_RECORDS_GUARD_US = 500  # after a frame that records have lengthened: a rare collision only delays them
_WANDER_US = 2800
_SMALL_PAYLOAD = 48  # a frame with no more than this stays within its slot while its node wanders
_NEVER, _SELDOM = (
    1e-6,
    1e-4,
)  # chances of a wait that is too short: if that marks a result, and if it need not
_DETOUR = 1.5  # on the rounds in which news crosses the network
_SHORTEST_ROUND_US = 30_000  # leaves a board time for its sensor, cable and flash
_BEACON_US = 5_000_000  # clocks 100 ppm apart part by 0.5 ms in this time
_LONGEST_ROUND_US = 60_000_000
_LEVELS = 6
_MOST_LOAD = 0.85  # of a round while a host collects; the rest is for commands and bursts of records
_SHORT_HEADER = 9
_LARGEST_RECORD = 1 + record.HEADER_SIZE + 4 * record.MAX_VALUES


def frame_bytes(payload_bytes: int) -> int:
    return frame.HEADER_SIZE + payload_bytes + frame.TAG_SIZE


def lay_out(project: Project, network: Network, blueprint: Blueprint, slot_count: int) -> Timing:
    size = frame_bytes(blueprint.payload_bytes)
    if size > frame.MAX_SIZE:
        raise project.problem(
            "task.kind",
            f"this task needs frames of {size} bytes, and ESP-NOW carries {frame.MAX_SIZE}. "
            f"Have it send at most {frame.MAX_PAYLOAD} bytes a round.",
        )
    if not 1 <= blueprint.rounds <= plan.MAX_ROUNDS:
        raise project.problem("task.rounds", f"rounds must be from 1 to {plan.MAX_ROUNDS}.")
    costs = worst_costs(project, network, blueprint)
    # Between the last slot and the first, a node takes in that frame, steps, and makes its own.
    gap_us = max(STEP_US, _whole_ms(costs.round_us(1) + 2 * costs.trailer_us - _GUARD_US))
    busy_us = _whole_ms(costs.relaying_round_us(most_heard(network)) / _MOST_LOAD)
    narrowest_us, widest_us = _slot_widths(project, size)
    least_us = max(_SHORTEST_ROUND_US, STEP_US + slot_count * narrowest_us)  # for the radio alone
    # Slots share out whatever time the round has anyway.
    spare_us = (max(_SHORTEST_ROUND_US, busy_us) - gap_us) // slot_count // 100 * 100
    slot_us = min(max(narrowest_us, spare_us), widest_us)
    round_us = max(least_us, gap_us + slot_count * slot_us, busy_us)
    if round_us > _LONGEST_ROUND_US:
        raise project.problem(
            "board.slot_ms", f"{slot_count} slots make a round of over a minute. Shorten them."
        )

    record_bytes = _record_bytes(network, blueprint)
    board, finish_us = project.settings.board, costs.finish_us
    if board.app:
        record_bytes, finish_us = record_bytes + _LARGEST_RECORD, finish_us + 1000 * board.app_ms
    least_idle = _idle_rounds(network, blueprint, record_bytes, _frame_room(project, narrowest_us))
    finish_rounds, prepare_rounds = (math.ceil(us / round_us) for us in (finish_us, costs.begin_us))
    idle_rounds = least_idle - 2 + finish_rounds + prepare_rounds
    period_rounds, period_s = 0, project.settings.sensor.period_s
    if period_s:
        needed_s = (blueprint.rounds + idle_rounds) * round_us / 1e6
        enough_s = math.ceil(needed_s * 10) / 10
        if (blueprint.rounds + least_idle) * least_us / 1e6 > period_s:
            raise project.problem(
                "sensor.period_s",
                f"a reading takes {blueprint.rounds + idle_rounds} rounds of {round_us / 1000:g} ms, which "
                f"do not fit in {period_s:g} s. Set period_s to at least {enough_s:g}, "
                "or use fewer rounds or a quicker method.",
            )
        if needed_s > period_s:
            # The radio's share fits, so the network runs. The rounds of work keep what time they can.
            fitting = int(period_s * 1e6 // round_us) - blueprint.rounds
            idle_rounds = max(least_idle, min(idle_rounds, fitting))
            round_us = min(round_us, round(period_s * 1e6) // (blueprint.rounds + idle_rounds))
            slot_us = max(narrowest_us, min(slot_us, (round_us - gap_us) // slot_count))
            gap_us = max(STEP_US, min(gap_us, round_us - slot_count * slot_us))
            prepare_rounds = min(prepare_rounds, idle_rounds - least_idle + 1)
            finish_rounds = min(finish_rounds, idle_rounds - least_idle + 2 - prepare_rounds)
            project.warnings.append(
                f"A period of {period_s:g} s leaves the boards too little time for their work. They will be "
                f"late, and results may be marked. Set period_s to at least {enough_s:g}."
            )
        period_rounds, round_us = _divide(round(period_s * 1e6), round_us, blueprint.rounds + idle_rounds)

    flood, patience = model.flood_rounds(network), network.longest_silence(1e-6)
    # A booting node listens for three beacons, so a short idle time gets them close together.
    idle_us = (period_rounds - blueprint.rounds if period_s else idle_rounds) * round_us
    beacon_rounds = max(1, min(max(idle_us // 8, 200_000), _BEACON_US) // round_us)
    silent_rounds = finish_rounds + prepare_rounds
    # Without one of its nodes, a network can be wider.
    detour = (
        max((_width_without(network, node) for node in blueprint.spare), default=0)
        if len(network) <= 100
        else 0
    )
    reach = max(model.reach(network) + (2 if blueprint.spare and len(network) > 100 else 0), detour + 1)
    timing = Timing(
        slot_count=slot_count,
        slot_width_us=slot_us,
        standby=blueprint.rounds >= patience + flood and len(network) <= plan.MAX_SPARE_NODES,
        round_us=round_us,
        rounds=blueprint.rounds,
        idle_rounds=idle_rounds,
        period_rounds=period_rounds,
        beacon_rounds=beacon_rounds,
        listen_us=min(
            max(1_000_000, (3 * beacon_rounds + max(10, silent_rounds + 5)) * round_us),
            400_000_000,
        ),
        lead_rounds=flood,
        window=blueprint.window,
        reach=0 if blueprint.self_certain else reach,
        flood_rounds=min(flood, blueprint.rounds // 2),
        patience=patience,
        levels=_LEVELS if blueprint.adapts else 0,
        relay_bytes=max(1024, 2 * record_bytes),
        gap_us=gap_us,
        finish_rounds=finish_rounds,
        prepare_rounds=prepare_rounds,
        wander_us=min(_WANDER_US, max(_GUARD_US, slot_us - frame.airtime_us(frame_bytes(_SMALL_PAYLOAD)))),
        frame_bytes=max(size, _frame_room(project, slot_us)),
        brief=True,
        floods=len(network) if blueprint.floods else 0,
    )
    return timing if project.settings.task.get("rounds") else _ending_early(network, blueprint, timing)


def _tried(project: Project, network: Network, blueprint: Blueprint) -> Timing | None:
    """The timing that a blueprint would get, if any, without its warnings."""
    said = len(project.warnings)
    try:
        return lay_out(project, network, blueprint, int(slots(network.delivery).max()) + 1)
    except FieldmeshError:
        return None
    finally:
        del project.warnings[said:]


def fits_period(project: Project, network: Network, blueprint: Blueprint) -> bool:
    return not project.settings.sensor.period_s or _tried(project, network, blueprint) is not None


def usual_answer_s(project: Project, network: Network, blueprint: Blueprint) -> float:
    """Roughly, for comparing methods. The period is no part of it."""
    costs, size = worst_costs(project, network, blueprint), frame_bytes(blueprint.payload_bytes)
    slots_us = STEP_US + (int(slots(network.delivery).max()) + 1) * _slot_widths(project, size)[0]
    round_us = max(_SHORTEST_ROUND_US, slots_us, costs.relaying_round_us(most_heard(network)) / _MOST_LOAD)
    return (((blueprint.usual_rounds or blueprint.rounds) + 1) * round_us + costs.finish_us) / 1e6


def _ending_early(network: Network, blueprint: Blueprint, timing: Timing) -> Timing:
    """Adds the waits by which nodes tell that the work is done. `fieldmesh_node.epochs` has the rules."""
    if not blueprint.floods:
        # Word of work, or of its end, must cross the whole network however bad its luck.
        wait = math.ceil(timing.lead_rounds * model.reach(network) / (model.reach(network) + 8) * _DETOUR)
        wait += model.cut_rounds(network, _NEVER)
    elif timing.period_rounds:
        # A node that holds every reading is needed only by its neighbours, who ask for what they lack.
        wait = max(2, math.ceil(model.cut_rounds(network, _SELDOM) / 2))
    else:
        wait = model.reach(network) + model.cut_rounds(network, _SELDOM)
    tail = wait + timing.finish_rounds
    if timing.period_rounds:
        lonely = timing.patience if timing.reach and len(network) > 1 else 0
        return replace(timing, tail_rounds=tail, lonely_rounds=lonely)
    # Flooding takes nearly every epoch to the same length, so that the parts of a split network keep in step.
    least = tail + (blueprint.usual_rounds if blueprint.floods else 1)
    return replace(timing, tail_rounds=tail, least_rounds=min(least, timing.rounds + timing.finish_rounds))


def worst_costs(project: Project, network: Network, blueprint: Blueprint) -> NodeCosts:
    """Those of the node with most neighbours, on the slowest profile in the network."""
    names = {name or project.settings.board.profile for name in project.nodes.boards}
    slowness = max(load_profile(name, project.folder).slowness for name in names)
    size, neighbours = frame_bytes(blueprint.payload_bytes), int(network.degrees.max())
    return NodeCosts.of(blueprint.work, size, len(blueprint.names), neighbours, slowness)


def most_heard(network: Network) -> int:
    """Frames that reach one node in a round, at most: over a faint link as often as it delivers."""
    arriving = network.delivery.sum(axis=0).max()
    return max(int(network.degrees.max()), math.ceil(arriving))


def _whole_ms(duration_us: float) -> int:
    return 1000 * math.ceil(duration_us / 1000)


def _width_without(network: Network, node: int) -> int:
    others = np.delete(np.arange(len(network)), node)
    return diameter(network.adjacency[others][:, others])


def _slot_widths(project: Project, size: int) -> tuple[int, int]:
    """The least that frames of this size need, and the most that any frame does."""
    airtime = frame.airtime_us(frame.MAX_SIZE)
    slot_ms = project.settings.board.slot_ms
    if slot_ms is None:
        # Any record must be able to travel, at least in a frame with no payload.
        records_us = frame.airtime_us(frame_bytes(relay.OVERHEAD + _LARGEST_RECORD)) + _RECORDS_GUARD_US
        narrowest_us = math.ceil(max(frame.airtime_us(size) + _GUARD_US, records_us) / 100) * 100
        return narrowest_us, math.ceil((airtime + _GUARD_US) / 500) * 500
    if slot_ms * 1000 < airtime:
        raise project.problem(
            "board.slot_ms",
            f"a full frame is on the air for {airtime / 1000:.1f} ms. Set slot_ms to at least 3.",
        )
    return round(slot_ms * 1000), round(slot_ms * 1000)


def _frame_room(project: Project, slot_us: int) -> int:
    """The bytes up to which records may fill a frame."""
    if project.settings.board.slot_ms is not None:
        return frame.MAX_SIZE
    return min(frame.MAX_SIZE, (slot_us - _RECORDS_GUARD_US - frame.airtime_us(0)) // 8)


def _record_bytes(network: Network, blueprint: Blueprint) -> int:
    """What a node sends toward a cable in an epoch, at most: its reading, its result and its health."""

    def queued(count: int, size: int) -> int:
        whole_headers = (count - 1) // record.MAX_VALUES * (1 + record.HEADER_SIZE)
        return count * size + _SHORT_HEADER + whole_headers

    health = record.HEARD + int(network.degrees.max())
    return queued(4, 4) + queued(blueprint.result_size, 4) + queued(health, 1 + (blueprint.rounds > 127))


def _idle_rounds(network: Network, blueprint: Blueprint, record_bytes: int, frame_room: int) -> int:
    """Enough for all nodes' records to squeeze through one link to a cable, beside the work or after it."""
    room = frame_room - frame_bytes(relay.OVERHEAD)
    links = network.link_delivery
    both_ways = float(np.quantile(links * links[network.reverse], 0.75)) if len(links) else 1.0
    needed = 1.5 * len(network) * record_bytes / both_ways
    beside = room - blueprint.payload_bytes
    carried = blueprint.rounds * beside if beside >= min(_LARGEST_RECORD, record_bytes) else 0
    # Past a few hundred nodes one cable cannot keep up anyway, so do not slow the network for it.
    return 2 + math.ceil(min(max(0.0, needed - carried) / room, 1000))


def _divide(period_us: int, shortest_us: int, fewest: int) -> tuple[int, int]:
    """Rounds in a period, and their length: exact if a divisor is near, so that readings do not creep."""
    most = period_us // shortest_us
    for count in range(most, max(fewest, most * 9 // 10) - 1, -1):
        if period_us % count == 0:
            return count, period_us // count
    return most, round(period_us / most)
