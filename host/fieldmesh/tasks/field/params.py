"""What a node of the field task is told, by each method."""

from dataclasses import replace
from typing import Any, TypedDict, cast

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint, Design
from fieldmesh.design.prediction import FieldModel

# Parameters that are one node's entry of an array of the blueprint, and that array's name.
_OF_EVERY_METHOD = {"unit": "units", "limit": "limits", "calm": "calm"}
_OF_WEIGHTED_METHODS = {
    "gauge": "gauges",
    **{name: name for name in ("variance", "variance_without", "firm_quorums")},
}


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
    carry: bool  # whether the multiplier is kept from one epoch to the next
    follow: float  # the weight of the newest value in the running mean by which rest is judged


class PaperScalars(TypedDict):
    step: float  # on the cost's gradient; 0 for a plain projection
    diminishing: bool  # whether the step is divided by the round's number


class GatherScalars(TypedDict):
    guard: float  # the width of the Huber fit on which the automatic alarm rests
    loosest: float  # the largest variance at which an estimate with no reading of its own is vouched for


class FloodScalars(TypedDict):
    chunk: int  # readings to a frame
    forgiving: bool  # whether a result may leave readings out


class FieldScalars(FitScalars, GatherScalars, FloodScalars, StepScalars, PaperScalars):
    """A blueprint's scalars. `gather` has no steps, and only the papers' methods have `PaperScalars`."""

    method: str  # as in the project file; nodes are not told


class FitParams(FitScalars):
    noise: float  # of this node's sensor, relative to the median node's
    sensing: bool  # whether it has a sensor
    unit: float  # the deviation, in the readings' unit, for a variance of 1
    limit: float  # likewise, the miss that makes a reading odd; 0 without the automatic alarm
    calm: float  # the least weather


class GatherParams(FitParams, GatherScalars, FloodScalars):
    """For `fieldmesh_node.tasks.field.gather`."""

    basis: Floats  # (nodes, rank), turned so that the normal matrix with every reading is the identity
    ridge: Floats  # (rank,)
    noises: Floats  # every node's `noise`
    offsets: Floats  # every node's `offset`
    gauges: Floats  # per node: its score for a residual as large as its noise; 0 if it has no score


class SumsParams(FitParams, StepScalars):
    """For `fieldmesh_node.tasks.field.sums`.

    `rows`, `gaps` and `lost_quorums` have an entry for the whole network, and then, if there are standby
    weights, one for the network without each node.
    """

    rows: Floats  # this node's row of I - W: a weight for each neighbour, then the whole row's sum
    gaps: Floats  # 1 - the rate of those weights
    quorums: int  # the mask of the quorums that this node is in
    lost_quorums: Ints  # the mask of those that the node left out is in
    firm_quorums: int  # the mask of those that fix this node's estimate without its own reading
    variance: float  # of this node's estimate from all sensors, where a reading whose noise is 1 has 1
    variance_without: float  # from all but its own
    gauge: float  # its entry of `GatherParams.gauges`; 0 if frames carry no scores


class PaperParams(SumsParams, PaperScalars):
    """For `fieldmesh_node.tasks.field.dispo` and `edispo`.

    They ignore damping, boost, quantum, gauge and carry.
    """


def scalars_of(blueprint: Blueprint) -> FieldScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(FieldScalars, blueprint.scalars)


def has_alarm(blueprint: Blueprint) -> bool:
    return bool(scalars_of(blueprint)["alarm"] or np.any(blueprint.arrays.get("limits")))


def model_of(blueprint: Blueprint) -> FieldModel:
    arrays = blueprint.arrays
    plain = FieldModel.plain(arrays["basis"], arrays["noise"], arrays.get("means"))
    return replace(plain, ridge=arrays["ridge"]) if "ridge" in arrays else plain


def node_params(design: Design, node: int) -> GatherParams | SumsParams | PaperParams:
    arrays, model = design.blueprint.arrays, model_of(design.blueprint)
    shared = {name: value for name, value in design.blueprint.scalars.items() if name != "method"}
    shared |= {"noise": model.noise[node], "sensing": arrays["sensing"][node]}
    if "means" in arrays:
        shared["offset"] += model.means[node]
    if scalars_of(design.blueprint)["method"] == "gather":
        turned = model.turned()
        shared |= {"basis": turned.basis, "ridge": turned.ridge, "noises": model.noise}
        shared |= {"offsets": design.blueprint.scalars["offset"] + model.means} if "chunk" in shared else {}
        shared |= {"gauges": arrays["gauges"]} if "gauges" in arrays else {}
        return cast(GatherParams, shared | _entries(arrays, node, _OF_EVERY_METHOD))
    gaps, weights = arrays["gaps"], arrays["links"][:, design.network.links_of(node)]
    shared |= {
        "rows": np.column_stack([weights, arrays["row_sums"][:, node]]),
        "gaps": gaps,
        "quorums": arrays["quorums"][node],
        "lost_quorums": np.concatenate([[0], arrays["quorums"][: len(gaps) - 1]]),
    }
    return cast(SumsParams, shared | _entries(arrays, node, _OF_EVERY_METHOD | _OF_WEIGHTED_METHODS))


def _entries(arrays: dict[str, Any], node: int, names: dict[str, str]) -> dict[str, Any]:
    """The first release's designs lack these arrays, and its nodes do without them."""
    return {name: arrays[array][node] for name, array in names.items() if array in arrays}
