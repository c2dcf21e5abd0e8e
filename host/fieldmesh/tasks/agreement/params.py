"""What every node that agrees with its neighbours is told: `fieldmesh_node.tasks.agreement.base`."""

from typing import NotRequired, TypedDict, cast

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network


class AgreementScalars(TypedDict):
    method: str  # the firmware module of the way in which a link's ends come together
    relax: float  # the share of a full update that the method takes
    rho: float  # the step: how hard a link pulls its ends together
    rest: float  # residuals below this count as none
    chunk: NotRequired[int]  # floats to a frame, if other quantities share it


class LinkParams(AgreementScalars):
    starts: Ints  # each neighbour's first slot, then the end
    places: Ints  # per neighbour: where its ring of outgoing floats has this link
    rings: Ints  # per neighbour, then for this node: floats in the ring
    active: NotRequired[Floats]  # per neighbour, then for this node: the share of rounds in which it works


class SpanParams(TypedDict):
    """For `fieldmesh_node.tasks.agreement.span`."""

    # The least unit; 1 if there may be an offset; 1 if the cost is robust; the greatest offset that the
    # tolerance allows; and the share of `rest` that rounding may keep residuals above.
    span: NotRequired[Floats]


def agreement_scalars(blueprint: Blueprint) -> AgreementScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(AgreementScalars, blueprint.scalars)


def link_params(network: Network, blueprint: Blueprint, node: int) -> LinkParams:
    arrays, links = blueprint.arrays, network.links_of(node)
    starts = arrays["starts"][links.start : links.stop + 1]
    params: LinkParams = {
        **agreement_scalars(blueprint),  # type: ignore[typeddict-item]
        "starts": starts - starts[0],
        "places": arrays["places"][links],
        "rings": arrays["rings"][[*network.neighbours(node), node]],
    }
    if "active" in arrays:
        params["active"] = arrays["active"][[*network.neighbours(node), node]]
    return params


def span_params(blueprint: Blueprint) -> SpanParams:
    return {"span": blueprint.arrays["span"]} if "span" in blueprint.arrays else {}
