"""What a node of the separation task is told, by each method that has firmware."""

from typing import TypedDict, cast

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint


class ClipScalars(TypedDict):
    sources: int  # how many to separate
    samples: int  # in a clip
    width: int  # nodes in the largest group, to which every row of weights is padded
    bits: int  # of a sample as it is sent: 8 or 16
    levelled: bool  # whether the signals are levelled first; false for the first release's nodes
    work: int  # about how many products the solver may form in a round


class ClipParams(ClipScalars):
    """For `fieldmesh_node.tasks.separation.clip`."""

    group: Ints  # the nodes whose clips this one uses, itself among them


class LiveParams(ClipParams):
    """For `fieldmesh_node.tasks.separation.live`."""

    every: int  # rounds from one sample to the next


class PaceScalars(TypedDict):
    step: float  # of the learning rule, at first
    halving: int  # blocks after which the step has halved


class BlockScalars(PaceScalars):
    samples: int  # in a clip
    block: int  # samples in a frame, and in one update of the weights
    blocks: int  # updates in an epoch


class BlockParams(BlockScalars):
    gain: float  # brings this node's samples to the level that the rule expects
    doubt: int  # the status to end with, if the design could not verify the weights
    range: float  # of the clip on which they were verified
    spared: Ints  # the nodes without which they were verified too


class Scheme1Params(BlockParams):
    """For `fieldmesh_node.tasks.separation.scheme1`."""

    width: int  # nodes in the largest neighbourhood, to which every row of weights is padded


class PairwiseParams(Scheme1Params):
    """For `fieldmesh_node.tasks.separation.pairwise`."""

    algorithm: int  # 10, 11 or 12
    powers: Floats  # per neighbour: the transmit power of a message from it


class Scheme2Params(BlockParams):
    """For `fieldmesh_node.tasks.separation.scheme2`."""

    start: Floats  # per source: this node's first weight


def clip_scalars(blueprint: Blueprint) -> ClipScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(ClipScalars, blueprint.scalars)


def block_scalars(blueprint: Blueprint) -> BlockScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(BlockScalars, blueprint.scalars)
