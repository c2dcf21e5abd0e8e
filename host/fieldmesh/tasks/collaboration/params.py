"""What a node of the collaboration task is told: `fieldmesh_node.tasks.collaboration`."""

from typing import NotRequired, TypedDict, cast

import numpy as np

from fieldmesh.arrays import Floats, Ints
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


class CollaborationScalars(PacketScalars, QuantityScalars, ChannelScalars):
    """A blueprint's scalars."""

    fusion: int  # the fusion node's index
    channel: str  # as in the project file


class SensorParams(PacketScalars):
    """For every node."""

    senders: int  # how many nodes make packets
    sender: int  # this node's place among them, or -1
    centres: Floats  # per step: its expected reading, which it subtracts
    limit: float  # a reading this far from its centre is taken for none
    fusion: bool  # whether it is the fusion node
    weights: NotRequired[Floats]  # of a sender, per step: on each neighbour's reading, then on its own


class FusionParams(SensorParams, QuantityScalars, ChannelScalars):
    """For the fusion node. A link is one reading's way into one sender's mixture."""

    innovation: float  # 1 - correlation^2, which is too fine for a board to work out
    sender_nodes: Ints  # each sender's index
    channel_gains: Floats  # (steps, senders); 0 where a sender has nothing to say
    link_starts: Ints  # each sender's first link, then the end
    link_sensors: Ints  # per link: whose reading it carries
    link_weights: Floats  # (steps, links), on readings in units of their noise
    gains: Floats  # (steps, nodes): what one deviation of the quantity adds to a reading, in that unit


def scalars_of(blueprint: Blueprint) -> CollaborationScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(CollaborationScalars, blueprint.scalars)


def node_params(design: Design, node: int) -> SensorParams | FusionParams:
    arrays, scalars = design.blueprint.arrays, scalars_of(design.blueprint)
    senders, starts = arrays["senders"].tolist(), arrays["link_starts"]
    sender = senders.index(node) if node in senders else -1
    params = SensorParams(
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
    if not params["fusion"]:
        return params
    noise = np.sqrt(arrays["sensor_noise"])
    return FusionParams(
        **params,
        mean=scalars["mean"],
        deviation=scalars["deviation"],
        correlation=scalars["correlation"],
        channel_noise=scalars["channel_noise"],
        seed=scalars["seed"],
        innovation=1 - scalars["correlation"] ** 2,
        sender_nodes=arrays["senders"].astype(np.uint16),
        channel_gains=arrays["channel_gains"],
        link_starts=starts,
        link_sensors=arrays["link_sensors"].astype(np.uint16),
        link_weights=arrays["link_weights"] * noise[arrays["link_sensors"]],
        gains=arrays["gains"] * scalars["deviation"] / noise,
    )
