"""What every node that agrees with its neighbours is told: `fieldmesh_node.tasks.agreement.base`."""

from typing import TypedDict, cast

from fieldmesh.arrays import Ints
from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network


class AgreementScalars(TypedDict):
    method: str  # the firmware module of the way in which a link's ends come together
    relax: float  # the share of a full update that the method takes
    rho: float  # the step: how hard a link pulls its ends together
    rest: float  # residuals below this count as none


class LinkParams(AgreementScalars):
    starts: Ints  # each neighbour's first slot, then the end
    places: Ints  # per neighbour: where its ring of outgoing floats has this link
    rings: Ints  # per neighbour, then for this node: floats in the ring


def agreement_scalars(blueprint: Blueprint) -> AgreementScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(AgreementScalars, blueprint.scalars)


def link_params(network: Network, blueprint: Blueprint, node: int) -> LinkParams:
    arrays, links = blueprint.arrays, network.links_of(node)
    starts = arrays["starts"][links.start : links.stop + 1]
    return {
        **agreement_scalars(blueprint),
        "starts": starts - starts[0],
        "places": arrays["places"][links],
        "rings": arrays["rings"][[*network.neighbours(node), node]],
    }
