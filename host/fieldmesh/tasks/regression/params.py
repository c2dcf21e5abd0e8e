"""What a node of the regression task is told."""

from typing import NotRequired, TypedDict, cast

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.tasks.agreement.params import LinkParams


class RegressionScalars(TypedDict):
    offset: float  # a typical target, which nodes subtract
    rows: int  # of features and a target in each reading; 0 if a reading is the target of a fixed row
    spread: float  # the unit of the targets


class WhitenedParams(RegressionScalars, LinkParams):
    """Nodes solve for whitened unknowns, from which the coefficients follow."""

    origin: Floats  # the coefficients when the unknowns are 0
    colouring: Floats  # (size, size): from the unknowns to the coefficients, less `origin`
    probe: Floats  # a fixed right-hand side, whose solution shows how loosely the data hold the fit


class RegressionParams(WhitenedParams):
    """For `fieldmesh_node.tasks.agreement.regression`."""

    row: NotRequired[Floats]  # the node's whitened features, if `rows` is 0


class ConstrainedParams(RegressionParams):
    """For `fieldmesh_node.tasks.agreement.constrained`."""

    ties: Floats  # (constraints, size): this end's coefficients in each constraint on its links
    levels: Floats  # per constraint: this end's part of the right-hand side
    firmness: Floats  # per constraint: 1 if it is exact, and less if it was measured with noise


def scalars_of(blueprint: Blueprint) -> RegressionScalars:
    """The blueprint's own dict, with its keys checked by mypy."""
    return cast(RegressionScalars, blueprint.scalars)
