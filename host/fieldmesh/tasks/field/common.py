"""What the blueprint of every method holds: the scales, the tolerance, the cost and the alarm."""

import math

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Work
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.field import samples, weights
from fieldmesh.tasks.field.basis import is_automatic
from fieldmesh.tasks.field.forecast import MOST_GAIN, Forecast, describe
from fieldmesh.tasks.field.history import describe_history
from fieldmesh.tasks.field.modelling import Modelled
from fieldmesh.tasks.field.params import FitScalars, GatherScalars
from fieldmesh.tasks.field.settings import Settings

CARRIED_BYTES = 4
SCALAR_BYTES = 8  # one value and the mask of broken quorums
MOST_ROUNDS = 30_000
MOST_FOR_TRIALS = 300  # nodes up to which rounds that were not asked for are still worked out
_FIRMWARE = {"sums": "field", "projection": "dispo", "dispo": "dispo", "edispo": "edispo", "gather": "gather"}

# From the literature: with a width of this many standard deviations, Huber's estimator keeps 95% of the
# efficiency of least squares on Gaussian noise.
_HUBER_DEVIATIONS = 1.345

# The rest are this project's own choices, and neither derived nor from a paper.
_ACCURACY = 1e-3  # the default tolerance, as a share of the readings' spread
# Under method = "auto" it is a sensor's usual residual over the first, and at most the second share.
_ERRORS_PER_TOLERANCE, _LOOSEST = 10, 1e-2
_FINEST = 1e-4  # the least tolerance, likewise: a margin over the rounding of many rounds in single precision
_LEAST_WIDTH = 10  # Huber's width is at least the spread over this, lest clean readings make it 0
_REST_MARGIN = 16  # tolerance over the motion that counts as rest: a slow error is larger than its motion
_GUARD_RESIDUALS = 3  # the width of an automatic Huber cost, in the usual node's residuals
_ROUNDED_CORNER = 4  # under a prior, the absolute cost is Huber's with the usual residual over this as width


def common_blueprint(
    project: Project,
    network: Network,
    settings: Settings,
    found: Modelled,
    past: Floats | None,
    warnings: list[str],
    chosen: bool,
) -> tuple[Blueprint, Floats]:
    """What every method's blueprint holds, and rows of readings less the nodes' means to try it on."""
    expected, sensing, model = found.expected, found.sensing, found.expected.model
    typical, spread = samples.typical_and_spread(project, None if past is None else past[:, sensing])
    tolerance = _ACCURACY * spread
    if chosen and settings.method == "sums":  # where each digit costs rounds
        tolerance = min(max(expected.usual_residual / _ERRORS_PER_TOLERANCE, tolerance), _LOOSEST * spread)
    tolerance = settings.tolerance or tolerance
    rows = samples.past_or_generated(past, model.basis, sensing, typical, spread) - model.means
    # Only a basis that holds the constant lets the nodes take an offset out of their readings.
    level = model.ridge.any() or weights.holds_constant(model.basis)
    offset, spread = (float(np.float32(typical)), spread) if level else (0.0, math.hypot(typical, spread))
    # A result is a float32, so allow 4 of its steps at the size of a reading 4 spreads out.
    largest = max(abs(typical) + 4 * spread, float(np.abs(typical + model.means).max()))
    finest = max(_FINEST * spread, 4 * float(np.spacing(np.float32(largest))))
    if tolerance < finest:
        warnings.append(f"Single precision allows a tolerance of no less than {finest:.2g}, so that is used.")
        tolerance = finest

    cost, width, ridge, wording = _cost(settings, expected, rows, spread)
    fit = FitScalars(
        cost=cost,
        width=width,
        alarm=0 if settings.alarm == "auto" else settings.alarm or 0,
        offset=offset,
        spread=spread,
        rest=tolerance / _REST_MARGIN,
    )
    guard = _GUARD_RESIDUALS * expected.usual_residual
    flooding = GatherScalars(
        guard=min(guard, width) if cost == "huber" else guard,
        loosest=1e30 if ridge.any() else MOST_GAIN**2,
    )
    others = np.full(len(network), sensing.sum() - 1) if settings.method == "gather" else network.degrees
    arrays = {"basis": model.basis, "sensing": sensing, "noise": model.noise}
    arrays |= expected.node_arrays(settings.alarm == "auto", others)
    if model.means.any():
        # Each node's offset is then exact in single precision.
        arrays["means"] = (offset + model.means).astype(np.float32).astype(float) - offset
    if ridge.any():
        arrays["ridge"] = ridge
    blueprint = Blueprint(
        firmware=_FIRMWARE[settings.method],
        rounds=0,
        payload_bytes=SCALAR_BYTES,
        names=["estimate", "anomaly", "alarm", "deviation"],
        tolerance=tolerance,
        scalars={"method": settings.method, **fit, **flooding},
        arrays=arrays,
        facts={"Basis": f"{found.name}, rank {model.rank}"},
        warnings=warnings,
        work=Work(begin_us=2000, send_us=160, hear_us=130, step_us=300, neighbour_us=35, result_us=1600),
    )
    describe(expected, network, blueprint.facts, warnings)
    if is_automatic(settings) or settings.alarm == "auto":
        describe_history(found.history, network, blueprint.facts, warnings)
    blueprint.facts |= {
        "Cost": wording,
        "Method": settings.method,
        "Tolerance": f"{tolerance:.2g}, in the readings' unit",
    }
    if not sensing.all():
        few = sensing.sum() <= len(network) / 2
        listed = network.names(np.flatnonzero(sensing == few), most=100)
        blueprint.facts["Sensors"] = f"on {listed}" if few else f"on all but {listed}"
    return blueprint, rows


def _cost(
    settings: Settings, expected: Forecast, rows: Floats, spread: float
) -> tuple[str, float, Floats, str]:
    """The cost, width and ridge that the nodes work with, and how `design` states them."""
    model, cost = expected.model, "huber" if settings.cost == "sparse" else settings.cost
    if settings.width:
        width = settings.width
    elif is_automatic(settings):
        least = 0.0 if settings.method == "gather" else spread / _LEAST_WIDTH
        width = max(_GUARD_RESIDUALS * expected.usual_residual, least)
    else:
        width = max(_HUBER_DEVIATIONS * samples.usual_residual(rows, model.basis), spread / _LEAST_WIDTH)
    if cost == "absolute" and model.ridge.any():
        # Against a prior the cost needs a scale. It pulls as a usual residual does under the squared cost.
        corner = expected.usual_residual / _ROUNDED_CORNER
        return "huber", corner, model.ridge / _ROUNDED_CORNER, f"absolute, rounded within {corner:.2g}"
    return cost, width, model.ridge, settings.cost + (f", width {width:.3g}" if cost == "huber" else "")
