"""What a node of the collaboration task is told: `fieldmesh_node.tasks.collaboration`."""

from typing import NotRequired, TypedDict, cast

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint, Design


class PacketScalars(TypedDict):
    steps: int  # epochs in a block, each with weights of its own
    packet_bytes: int  # of one sender's packet
    chunk_packets: int  # packets in a frame


class QuantityScalars(TypedDict):
    mean: float  # of the quantity that is estimated
    deviation: float  # its standard deviation
    correlation: float  # between its values in one epoch and the next


class ChannelScalars(TypedDict):
    channel_noise: float  # the variance that an analogue channel would add; 0 for a digital one
    seed: int  # of that emulated noise


class CarryScalars(TypedDict):
    slots: int  # readings that a packet has room for
    masks: int  # values of the result that say which sensors are set aside


class CheckScalars(TypedDict):
    """What the history says of how far sound sensors stray from the model."""

    gain_slack: float  # the variance of a fitted gain, in units of noise per deviation of the quantity
    shared_error: float  # a variance that no averaging removes, as a share of the quantity's
    drift_limit: float  # on a sensor's running mean square of residuals
    persistence: float  # the correlation of a sensor's noise from one epoch to the next
    echo_limit: int  # epochs for which a sensor may repeat itself or another
    frozen_limit: int  # the same, for all but one of them at once
    frozen_sensors: int  # the fewest that count as all but one
    echo_crowd: int  # so many sensors do not repeat themselves or others in one epoch by chance
    tick: float  # readings closer than this are the same
    sensors_fitted: int


class CollaborationScalars(PacketScalars, QuantityScalars, ChannelScalars, CarryScalars, CheckScalars):
    """A blueprint's scalars. A stored design that checks no sensors lacks the last two groups."""

    fusion: int  # the fusion node's index
    channel: str  # as in the project file


class SensorParams(PacketScalars, CarryScalars):
    """For every node."""

    senders: int  # how many nodes make packets
    sender: int  # this node's place among them, or -1
    centres: Floats  # per step: its expected reading, which it subtracts
    limit: float  # a reading this far from its centre is taken for none
    fusion: bool  # whether it is the fusion node
    weights: NotRequired[Floats]  # of a sender, per step: on each neighbour's reading, then on its own
    carried: NotRequired[Ints]  # of a sender: the places among those of the readings that it carries


class CheckParams(CheckScalars):
    """For `fieldmesh_node.tasks.sensor_check`."""

    correlation: float
    noise_deviations: Floats  # per node
    sensor_centres: Floats  # per node
    originals: Ints  # per node: the one whose readings it is known to copy, or else itself
    gains: Floats  # (steps, nodes): what one deviation of the quantity adds to a reading, in units of noise


class FusionParams(SensorParams, QuantityScalars, ChannelScalars, CheckParams):
    """For the fusion node. A link is one reading's way into one sender's mixture."""

    innovation: float  # 1 - correlation^2, which is too fine for a board to work out
    sender_nodes: Ints  # each sender's index
    channel_gains: Floats  # (steps, senders); 0 where a sender has nothing to say
    link_starts: Ints  # each sender's first link, then the end
    link_sensors: Ints  # per link: whose reading it carries
    link_weights: Floats  # (steps, links), on readings in units of their noise
    carried_sensors: Ints  # (senders, slots): whose reading a packet holds there; 65535 for nobody's


def scalars_of(blueprint: Blueprint) -> CollaborationScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(CollaborationScalars, blueprint.scalars)


def check_params(blueprint: Blueprint) -> CheckParams:
    arrays, scalars = blueprint.arrays, scalars_of(blueprint)
    noise = np.sqrt(arrays["sensor_noise"])
    return CheckParams(
        **cast(CheckScalars, {name: blueprint.scalars.get(name, 0) for name in CheckScalars.__annotations__}),
        correlation=scalars["correlation"],
        noise_deviations=noise,
        sensor_centres=arrays["centres"][0],
        originals=arrays.get("originals", np.arange(len(noise))).astype(np.uint16),
        gains=(arrays["gains"] * scalars["deviation"] / noise).ravel(),
    )


def carried_links(blueprint: Blueprint) -> Bools:
    """Per link: whether its sender's packet holds the reading itself."""
    return np.asarray(blueprint.arrays.get("carried", np.zeros(len(blueprint.arrays["link_sensors"]), bool)))


def node_params(design: Design, node: int) -> SensorParams | FusionParams:
    arrays, scalars = design.blueprint.arrays, scalars_of(design.blueprint)
    senders, starts = arrays["senders"].tolist(), arrays["link_starts"]
    sender = senders.index(node) if node in senders else -1
    carried = np.split(carried_links(design.blueprint), starts[1:-1])
    params = SensorParams(
        slots=scalars.get("slots", 0),
        masks=scalars.get("masks", 0),
        steps=scalars["steps"],
        packet_bytes=scalars["packet_bytes"],
        chunk_packets=scalars["chunk_packets"],
        senders=len(senders),
        sender=sender,
        centres=arrays["centres"][:, node],
        limit=arrays["limits"][node],
        fusion=node == scalars["fusion"],
    )
    if sender >= 0:
        params["weights"] = arrays["link_weights"][:, starts[sender] : starts[sender + 1]]
        params["carried"] = np.flatnonzero(carried[sender]).astype(np.uint16)
    if not params["fusion"]:
        return params
    noise = np.sqrt(arrays["sensor_noise"])
    carried_sensors = np.full((len(senders), params["slots"]), 0xFFFF, np.uint16)
    for row, held, sensors in zip(
        carried_sensors, carried, np.split(arrays["link_sensors"], starts[1:-1]), strict=True
    ):
        row[: held.sum()] = sensors[held]
    return FusionParams(
        **params,
        **check_params(design.blueprint),
        mean=scalars["mean"],
        deviation=scalars["deviation"],
        channel_noise=scalars["channel_noise"],
        seed=scalars["seed"],
        innovation=1 - scalars["correlation"] ** 2,
        sender_nodes=arrays["senders"].astype(np.uint16),
        channel_gains=arrays["channel_gains"],
        link_starts=starts,
        link_sensors=arrays["link_sensors"].astype(np.uint16),
        link_weights=arrays["link_weights"] * noise[arrays["link_sensors"]],
        carried_sensors=carried_sensors,
    )
