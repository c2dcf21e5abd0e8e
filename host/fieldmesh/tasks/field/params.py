"""What a node of the field task is told, by each method."""

from typing import TypedDict, cast

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint, Design


class FitScalars(TypedDict):
    cost: str  # squared, huber or absolute
    width: float  # Huber's cost is quadratic up to this residual
    alarm: float  # a residual beyond this raises the alarm; 0 for none
    offset: float  # nodes subtract it from their readings, to save single precision for what varies
    spread: float  # the usual size of a reading less `offset`
    rest: float  # motion below this counts as none


class StepScalars(TypedDict):
    all_quorums: int  # the mask with a bit for every quorum
    damping: float  # at most 1; slows the mixing down for values that come late
    boost: float  # at least 1; makes each reading pull harder where there are few
    quantum: float  # the unit in which estimates are summed as integers
    follow: float  # the weight of the newest value in the running mean by which rest is judged


class PaperScalars(TypedDict):
    step: float  # on the cost's gradient; 0 for a plain projection
    diminishing: bool  # whether the step is divided by the round's number


class FieldScalars(FitScalars, StepScalars, PaperScalars):
    """A blueprint's scalars. `gather` has no steps, and only the papers' methods have `PaperScalars`."""

    method: str  # as in the project file; nodes are not told


class FitParams(FitScalars):
    noise: float  # of this node's sensor, relative to the median node's
    sensing: bool  # whether it has a sensor


class GatherParams(FitParams):
    """For `fieldmesh_node.tasks.field.gather`."""

    basis: Floats  # (nodes, rank)
    noises: Floats  # every node's `noise`


class SumsParams(FitParams, StepScalars):
    """For `fieldmesh_node.tasks.field.sums`.

    `rows`, `gaps` and `lost_quorums` have an entry for the whole network, and then, if there are standby
    weights, one for the network without each node.
    """

    rows: Floats  # this node's row of I - W: a weight for each neighbour, then the whole row's sum
    gaps: Floats  # 1 - the rate of those weights
    quorums: int  # the mask of the quorums that this node is in
    lost_quorums: Ints  # the mask of those that the node left out is in


class PaperParams(SumsParams, PaperScalars):
    """For `fieldmesh_node.tasks.field.dispo` and `edispo`, which ignore damping, boost and quantum."""


def scalars_of(blueprint: Blueprint) -> FieldScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(FieldScalars, blueprint.scalars)


def node_params(design: Design, node: int) -> GatherParams | SumsParams | PaperParams:
    arrays = design.blueprint.arrays
    shared = {name: value for name, value in design.blueprint.scalars.items() if name != "method"}
    fit: FitParams = {
        **cast(FitScalars, shared),
        "noise": arrays["noise"][node],
        "sensing": arrays["sensing"][node],
    }
    if design.blueprint.firmware == "gather":
        return GatherParams(**fit, basis=arrays["basis"], noises=arrays["noise"])
    gaps, weights = arrays["gaps"], arrays["links"][:, design.network.links_of(node)]
    params: SumsParams = {
        **cast(StepScalars, shared),  # with the `PaperScalars`, if the method has them
        **fit,
        "rows": np.column_stack([weights, arrays["row_sums"][:, node]]),
        "gaps": gaps,
        "quorums": arrays["quorums"][node],
        "lost_quorums": np.concatenate([[0], arrays["quorums"][: len(gaps) - 1]]),
    }
    return params
