"""What a node of the regression task is told."""

from typing import NotRequired, TypedDict, cast

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.tasks.agreement.params import LinkParams, SpanParams


class RegressionScalars(TypedDict):
    offset: float  # a typical target, which nodes subtract
    rows: int  # of features and a target in each reading; 0 if a reading is the target of a fixed row
    spread: float  # the unit of the targets
    precise: NotRequired[bool]  # whether a result also holds the level and the unknowns
    # With a cost other than the squared:
    nodes: NotRequired[int]  # in the network, which share the penalty
    ridge: NotRequired[float]  # its weight, or 0
    unpenalised: NotRequired[int]  # 1 if the first coefficient is an intercept


class WhitenedParams(RegressionScalars, LinkParams, SpanParams):
    """Nodes solve for whitened unknowns, from which the coefficients follow.

    With several frames, those arrays that `frames.BY_FRAME` names hold one frame after another.
    """

    origin: Floats  # the coefficients when the unknowns are 0
    colouring: Floats  # (size, size): from the unknowns to the coefficients, less `origin`
    probe: Floats  # a fixed right-hand side, whose solution shows how loosely the data hold the fit


class RegressionParams(WhitenedParams):
    """For `fieldmesh_node.tasks.agreement.regression`."""

    row: NotRequired[Floats]  # the node's whitened features, if `rows` is 0
    frames: NotRequired[Ints]  # per batch: its frame
    spreads: NotRequired[Floats]  # per frame


class ConvexParams(RegressionParams):
    """For `fieldmesh_node.tasks.agreement.convex`."""

    lasso: float  # the weight of its penalty, or 0 for Huber's cost
    width: NotRequired[float]  # of Huber's cost


class ConstrainedParams(RegressionParams):
    """For `fieldmesh_node.tasks.agreement.constrained`."""

    ties: Floats  # (constraints, size): this end's coefficients in each constraint on its links
    levels: Floats  # per constraint: this end's part of the right-hand side
    leans: Floats  # per constraint: what its level loses as the intercepts rise by 1
    firmness: Floats  # per constraint: 1 if it is exact, and less if it was measured with noise
    stricter: Floats  # per node, or for none: by how much the test for rest tightens when it is left out


def scalars_of(blueprint: Blueprint) -> RegressionScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(RegressionScalars, blueprint.scalars)
