"""What a node of the budget task is told, for one good or for several."""

from typing import NotRequired, TypedDict, cast

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.tasks.agreement.params import LinkParams


class SharesScalars(TypedDict):
    total: float  # to be shared
    at_most: bool  # whether some of it may be left over
    nodes: int  # in the network; each starts with an equal part of the total
    lap: NotRequired[int]  # rounds for which a node at a limit watches the price creep


class SharesParams(SharesScalars, LinkParams):
    """For `fieldmesh_node.tasks.agreement.budget`."""

    demand: float  # what the node wants in an epoch without a reading
    weight: float  # how much it minds getting something else
    low: float  # its least share
    high: float  # its greatest


class ExchangeScalars(TypedDict):
    nodes: int  # in the network; each starts with an equal part of the totals


class ExchangeParams(ExchangeScalars, LinkParams):
    """For `fieldmesh_node.tasks.agreement.exchange`."""

    demand: Floats  # per good: what the node wants in an epoch without a reading
    total: Floats  # per good
    units: NotRequired[Floats]  # per good: the amount that nodes count as 1
    response: Floats  # (goods, goods): from what it holds beyond its demand to the slope of its cost


def shares_scalars(blueprint: Blueprint) -> SharesScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(SharesScalars, blueprint.scalars)
