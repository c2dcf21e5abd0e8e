"""What a node of the average task is told: `fieldmesh_node.tasks.agreement.average`."""

from typing import TypedDict, cast

from fieldmesh.contract import Blueprint, Design
from fieldmesh.tasks.agreement.params import LinkParams, link_params


class AverageScalars(TypedDict):
    offset: float  # a typical reading, which nodes subtract to save single precision for what varies
    spread: float  # the unit in which they then work
    nodes: int  # in the network


class AverageParams(AverageScalars, LinkParams):
    """The scalars, and the node's links."""


def scalars_of(blueprint: Blueprint) -> AverageScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(AverageScalars, blueprint.scalars)


def node_params(design: Design, node: int) -> AverageParams:
    return {**scalars_of(design.blueprint), **link_params(design.network, design.blueprint, node)}
