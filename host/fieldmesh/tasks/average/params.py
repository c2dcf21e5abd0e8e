"""What a node of the average task is told: `fieldmesh_node.tasks.agreement.average`."""

from typing import TypedDict, cast

from fieldmesh.contract import Blueprint, Design
from fieldmesh.tasks.agreement.params import LinkParams, SpanParams, link_params, span_params


class AverageScalars(TypedDict):
    offset: float  # a typical reading
    spread: float  # of the readings about that; `rest` is for values in this unit
    nodes: int  # in the network


class AverageParams(AverageScalars, LinkParams, SpanParams):
    """The scalars, and the node's links."""


class HuberMeanParams(AverageParams):
    """For `fieldmesh_node.tasks.agreement.huber_mean`."""

    width: float  # the cost is quadratic up to this residual


class MedianParams(AverageParams):
    """For `fieldmesh_node.tasks.agreement.median`."""

    stage: int  # rounds after which rho doubles
    trail: float  # the share of the way to its value that an anchor goes in a round
    leak: float  # residuals below this cannot add up to the tilt of the costs


def scalars_of(blueprint: Blueprint) -> AverageScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(AverageScalars, blueprint.scalars)


def node_params(design: Design, node: int) -> AverageParams:
    blueprint = design.blueprint
    return {**scalars_of(blueprint), **link_params(design.network, blueprint, node), **span_params(blueprint)}
