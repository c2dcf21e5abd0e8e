"""What a transmitter is told: `fieldmesh_node.tasks.precoding`."""

from typing import TypedDict, cast

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint


class PrecodingScalars(TypedDict):
    block: int  # instants of symbols in an epoch
    per_round: int  # of which this many are worked on in each round


class PrecodingParams(PrecodingScalars):
    streams: int  # of all users together
    antennas: int
    used: Ints  # the streams that this transmitter sends
    weights: Floats  # (antennas, used streams, 2): the precoder's real and imaginary parts


def scalars_of(blueprint: Blueprint) -> PrecodingScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(PrecodingScalars, blueprint.scalars)
