"""From a project to the weights, the packets' layout and the rounds."""

import math

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint, Work
from fieldmesh.contract.model import rounds_to_settle
from fieldmesh.design.collaboration import CollaborationWeights, collaboration_weights
from fieldmesh.design.schedule import removable
from fieldmesh.errors import ArgumentError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.collaboration.model import Estimator, Exchange, result_names
from fieldmesh.tasks.collaboration.params import (
    CarryScalars,
    ChannelScalars,
    PacketScalars,
    QuantityScalars,
    scalars_of,
)
from fieldmesh.tasks.collaboration.sensing import Sensing, links_up, per_node, per_step, sensing_of, truth_of
from fieldmesh.tasks.collaboration.settings import Settings
from fieldmesh.tasks.collaboration.thresholds import check_scalars, originals
from fieldmesh.wording import SHOWN
from fieldmesh_node import frame, plan
from fieldmesh_node.tasks.collaboration import FRAME_HEAD, MASK_BITS, PACKET_HEAD

_MOST_WEIGHTS = 64_000_000  # steps times nodes squared, which the design holds as whole arrays
_WORRYING_GAP = 0.02
# A reading this many deviations from what is expected is a broken sensor's, and counts as none.
_WILD_DEVIATIONS = 1000
_DOMINANCE = (
    4  # two sensors that each outweigh all the rest so many times may be twins, which no fit can tell
)


def make_blueprint(project: Project, network: Network, progress: Progress) -> Blueprint:
    settings = project.task_settings(Settings)
    if settings.steps * len(network) ** 2 > _MOST_WEIGHTS:
        raise project.problem(
            "network.nodes",
            f"with these steps, the design has memory for {math.isqrt(_MOST_WEIGHTS // settings.steps)} "
            f"nodes, not {len(network)}. Split the network.",
        )
    progress("Designing weights", 0, 2)
    analogue = settings.channel == "analogue"
    channel_noise = float(analogue) if settings.channel_noise is None else settings.channel_noise
    sensing = sensing_of(project, settings, network)
    channel_gains = per_step(
        project, settings, "channel_gain", per_node(project, "channel_gain", settings.channel_gain)
    )
    energy = _budgets(project, settings, network)
    lags = np.abs(np.subtract.outer(range(settings.steps), range(settings.steps)))
    prior = sensing.variance * sensing.correlation**lags
    try:
        found = collaboration_weights(
            links_up(project, settings, network),
            sensing.gains,
            channel_gains,
            prior,
            sensing.sensor_noise,
            channel_noise,
            energy,
            settings.method,
            constant=settings.constant,
            seed=settings.seed,
        )
    except ArgumentError as error:
        raise project.problem("task.method", str(error)) from error
    if not found.estimator.any():
        raise project.problem(
            "task.energy",
            "no reading can reach the fusion node. Give some sender energy and gains above zero.",
        )

    fusion = (
        _best_connected(network) if settings.fusion is None else _index(project, "fusion", settings.fusion)
    )
    blueprint = _lay_out(network, sensing, found.weights, channel_gains)
    blueprint.arrays |= {"prior": prior, "energy": energy, "energy_used": found.energy_used}
    blueprint.arrays["truth"] = truth_of(project, settings)
    blueprint.scalars |= {
        "fusion": fusion,
        "channel": settings.channel,
        **ChannelScalars(channel_noise=channel_noise if analogue else 0.0, seed=settings.seed),
        **check_scalars(project, settings, sensing),
    }
    blueprint.spare = _spare(network, fusion)
    progress("Designing weights", 1, 2)
    blueprint.rounds = settings.rounds or _rounds(project, network, blueprint)
    _describe(blueprint, network, settings, sensing, found)
    if channel_noise and not analogue:
        blueprint.warnings.append(
            "The weights allow for a channel_noise that packets do not have. For a smaller error, remove "
            + ("it." if settings.method == "fast" else "it and method.")
        )
    return blueprint


def _index(project: Project, key: str, node: object) -> int:
    try:
        return project.nodes.index(node)
    except KeyError:
        raise project.problem(f"task.{key}", f'there is no node "{node}" in use. Mend the id.') from None


def _best_connected(network: Network) -> int:
    return int(np.bincount(network.receivers, network.link_delivery, len(network)).round(6).argmax())


def _budgets(project: Project, settings: Settings, network: Network) -> Floats:
    energy = per_node(project, "energy", settings.energy)
    if (energy < 0).any():
        names = network.names(np.flatnonzero(energy < 0))
        raise project.problem("network.nodes", f"energy is negative for {names}. Make it zero or more.")
    if settings.senders is None:
        return energy
    named = [node for node in settings.senders if node not in project.settings.network.exclude]
    sends: Bools = np.isin(range(len(network)), [_index(project, "senders", node) for node in named])
    return energy * sends


def _lay_out(network: Network, sensing: Sensing, weights: Floats, channel_gains: Floats) -> Blueprint:
    """Each sender's links are its neighbours, in the order of its config, and then itself."""
    active = np.abs(weights).sum(axis=2) > 0
    senders = np.flatnonzero(active.any(axis=0))
    heard = [np.append(network.neighbours(node), node) for node in senders.tolist()]
    counts = np.array([len(sensors) for sensors in heard])
    packet_bytes = PACKET_HEAD + math.ceil(counts.max() / 8)  # a bit for each reading in the mixture
    room = (frame.MAX_PAYLOAD - FRAME_HEAD - packet_bytes) // 4
    carried = [_carried(sensors, weights[:, sensors[-1]], senders, room) for sensors in heard]
    slots, masks = max(int(held.sum()) for held in carried), math.ceil(len(network) / MASK_BITS)
    packet_bytes += 4 * slots
    chunks = math.ceil(len(senders) / ((frame.MAX_PAYLOAD - FRAME_HEAD) // packet_bytes))
    chunk_packets = math.ceil(len(senders) / chunks)
    deviation, steps = math.sqrt(sensing.variance), len(weights)
    spreads = np.sqrt((sensing.gains**2).max(axis=0) * sensing.variance + sensing.sensor_noise)
    return Blueprint(
        firmware="collaboration",
        rounds=plan.MAX_ROUNDS,
        payload_bytes=FRAME_HEAD + chunk_packets * packet_bytes,
        names=result_names(steps, masks),
        # The second term allows for single precision in an estimate that is far from 0.
        tolerance=1e-3 * deviation + 1e-6 * abs(sensing.mean),
        self_certain=True,
        work=Work(
            begin_us=1000 + 500 * len(network) + 20 * len(senders) * packet_bytes + 300 * steps,
            send_us=270,
            hear_us=220 + 22 * chunk_packets,
            step_us=600 + 20 * len(senders) + 80 * slots,
            neighbour_us=60,
            # The fusion node goes through every link, and checks every sensor.
            result_us=1000 + 300 * int(counts.sum()) + 1150 * len(network) + 400 * steps,
        ),
        state_bytes=2 * len(senders) * (packet_bytes + 1) + 88 * len(network) + 200 * steps,
        scalars={
            **PacketScalars(steps=steps, packet_bytes=packet_bytes, chunk_packets=chunk_packets),
            **CarryScalars(slots=slots, masks=masks),
            **QuantityScalars(mean=sensing.mean, deviation=deviation, correlation=sensing.correlation),
        },
        arrays={
            "senders": senders,
            "link_starts": np.append(0, np.cumsum(counts)),
            "link_sensors": np.concatenate(heard),
            "carried": np.concatenate(carried),
            "link_weights": weights[:, np.repeat(senders, counts), np.concatenate(heard)],
            # Zero where a sender has nothing to say, so that the fusion node does not wait for it.
            "channel_gains": (channel_gains * active)[:, senders],
            "gains": sensing.gains,
            "sensor_noise": sensing.sensor_noise,
            "originals": originals(sensing),
            "centres": (sensing.offsets + sensing.gains * sensing.mean).astype(np.float32),
            "limits": _WILD_DEVIATIONS * spreads,
        },
    )


def _carried(sensors: Ints, weights: Floats, senders: Ints, room: int) -> Bools:
    """Which of its readings a sender passes on unmixed: its own, and those that have no packet to go in."""
    carried = ~np.isin(sensors, senders) & weights[:, sensors].any(axis=0)
    carried &= np.cumsum(carried) < room
    carried[-1] = True
    return np.asarray(carried)


def _spare(network: Network, fusion: int) -> list[int]:
    return [node for node in np.flatnonzero(removable(network.adjacency)).tolist() if node != fusion]


def _rounds(project: Project, network: Network, blueprint: Blueprint) -> int:
    samples = [blueprint.arrays["centres"][0][:, None]] * 4
    rounds = rounds_to_settle(network, lambda: Exchange(network, blueprint), samples, 1, self_certain=True)
    if rounds is None:
        raise project.problem("network.loss", "packets hardly ever reach the fusion node. Improve the links.")
    # Senders give up on a neighbour after half of the rounds.
    return min(max(rounds, 2 * network.longest_silence(1e-5)), plan.MAX_ROUNDS)


def _describe(
    blueprint: Blueprint, network: Network, settings: Settings, sensing: Sensing, found: CollaborationWeights
) -> None:
    senders, steps = blueprint.arrays["senders"], settings.steps
    distortion = Estimator(blueprint).designed()[0].trace()
    source = f"fitted to {sensing.fitted_rows} rows" if sensing.fitted_rows else "as given"
    blueprint.facts = {
        "Fusion": f"{network.names([scalars_of(blueprint)['fusion']])}, with {len(senders)} sending",
        "Channel": "real packets" if settings.channel == "packets" else "an emulation of an analogue channel",
        "Quantity": f"mean {sensing.mean:.4g}, deviation {math.sqrt(sensing.variance):.3g}, correlation "
        f"{sensing.correlation:.4g} per step ({source})",
        "Weights": f"{'constant' if settings.constant else f'{steps} steps'}, method {found.method}, "
        f"proven within {max(found.gap, 1e-9):.1e} of the optimum",
        "Predicted error": f"{math.sqrt(distortion / steps):.3g} rms (distortion {distortion:.4g})",
    }
    if found.gap > _WORRYING_GAP:
        remedy = ' The method "fast" finds the best.' * (settings.method != "fast" and not settings.constant)
        blueprint.warnings.append(
            f"The weights may not be the best: up to {found.gap:.0%} of the distortion may be avoidable."
            + remedy
        )
    used = np.abs(found.weights).sum(axis=(0, 1)) > 0
    unchecked = np.setdiff1d(
        np.flatnonzero(used), blueprint.arrays["link_sensors"][blueprint.arrays["carried"]]
    )
    if len(unchecked):
        blueprint.warnings.append(
            f"No packet has room for the readings of {network.names(unchecked)}, so a fault of theirs would "
            "go unnoticed. Name more senders."
        )
    for group in sensing.fit.twins[:SHOWN] if sensing.fit else ():
        blueprint.warnings.append(
            f"The readings of {network.names(group)} are twins: they err alike, so together they count for "
            "little more than one. Check whether a column is a copy of another. If they only agree because "
            "they are precise, set sensor_noise."
        )
    information = sensing.gains[0] ** 2 / sensing.sensor_noise
    best = np.sort(np.argsort(information)[-2:])
    if (
        sensing.fit
        and len(network) > 2
        and information[best].min() > _DOMINANCE * np.delete(information, best).sum()
    ):
        blueprint.warnings.append(
            f"The estimate rests on {network.names(best)}, which agree far better than the others do. If "
            "they share a sensor or a disturbance, the error is larger than predicted: set sensor_noise."
        )
    if not used.all():
        blueprint.warnings.append(
            f"The readings of {network.names(np.flatnonzero(~used))} are not used: a sensor needs a gain "
            "other than zero, and a sender within one hop."
        )
