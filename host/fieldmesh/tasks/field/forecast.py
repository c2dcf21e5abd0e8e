"""What to expect of a model: each node's error, and from it the deviations and the alarm's thresholds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design import prediction
from fieldmesh.design.prediction import OPEN, FieldModel, root_mean_square
from fieldmesh.design.prior import has_history
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.history import History
from fieldmesh_node.tasks.field.verdict import UNCHECKED

MOST_GAIN = 5  # an estimate with no prior is marked if it multiplies the readings' noise by more
ALARM_ERRORS = 5  # a reading is odd if it is this many of its node's errors from the prediction
_GUESSED_SHARE = 1 / 3  # of the readings' spread: the error expected where no history tells it
_POOLED_ROWS = 4  # the usual node's error counts as much as this many of a node's own misses
_MARGIN = 1.1  # on deviations, since later readings stray further from a model than held-out ones
_MARGIN_WITHOUT_HISTORY = 1.3  # there a median of scores tells the size, and errors have long tails
_FEW_SCORES = 4  # too few to tell that an epoch is calmer than guessed
_BADLY = 2  # times the median node's error


@dataclass(frozen=True, eq=False)
class Forecast:
    """Variances are of each node's estimate, in units of that of a reading whose noise is 1."""

    model: FieldModel
    variance: Floats  # from all sensors
    variance_without: Floats  # from all but its own
    units: Floats  # the size, in the readings' unit, that a variance of 1 has at each node
    misses: Floats | None  # on held-out rows; None if the history tells nothing
    plain: dict[str, float]  # the errors of simple ways to predict, on the same rows

    @property
    def errors(self) -> Floats:
        """Of each node's estimate when its own reading is missing."""
        return np.asarray(self.units * np.sqrt(self.model.noise**2 + self.variance_without))

    @property
    def loose(self) -> Bools:
        """The nodes whose estimates the other sensors barely fix."""
        return np.asarray((self.variance_without > MOST_GAIN**2) & (not self.model.ridge.any()))

    @property
    def usual_residual(self) -> float:
        """Of a node whose noise is 1. It is below the error, since a reading pulls the fit towards itself."""
        left = 1 - self.variance / self.model.noise**2
        checked = left > 1 - UNCHECKED
        return float(
            np.median((self.units * np.sqrt(np.abs(left)))[checked] if checked.any() else self.units)
        )

    def node_arrays(self, automatic_alarm: bool, others: Ints) -> dict[str, Floats]:
        """What `params` hands to the nodes. Each hears the scores of that many `others`."""
        left = 1 - self.variance / self.model.noise**2
        margin = _MARGIN_WITHOUT_HISTORY if self.misses is None else _MARGIN
        errors = self.errors
        usual = np.median(errors[~self.loose]) if not self.loose.all() else 0.0
        limits = ALARM_ERRORS * margin * self.units * np.maximum(1, usual / errors)
        calm = np.clip(_FEW_SCORES / (others + 1), 0.1, 1) if self.misses is None else np.ones(len(left))
        return {
            "units": margin * self.units,
            "limits": limits * automatic_alarm,
            "gauges": (left > 1 - UNCHECKED) / (self.units * np.sqrt(np.maximum(left, 1 - UNCHECKED))),
            "calm": calm,
        }


def forecast(
    network: Network,
    model: FieldModel,
    learn: Callable[[Floats], FieldModel] | None,
    history: History,
    sensing: Bools,
    spread: float,
) -> Forecast:
    """`learn` makes the model from some rows, and is None if it takes nothing from the history."""
    variance, without = (np.minimum(each, OPEN) for each in model.variances(sensing))
    sizes = np.sqrt(model.noise**2 + without)
    guess = _GUESSED_SHARE * spread / min(float(np.median(sizes)), MOST_GAIN)
    unknown = Forecast(model, variance, without, np.full(len(sizes), guess), None, {})
    if not history.teaches:
        return unknown
    rows = history.sound
    misses, variances = prediction.held_out(learn or (lambda _: model), rows, sensing)
    if not np.isfinite(misses).any():
        return unknown
    plain = {"the plain mean": prediction.mean_misses(rows, sensing)}
    if network.positions is not None:
        plain["inverse distance"] = prediction.inverse_distance_misses(rows, sensing, network.positions)
    errors = {name: float(np.nan_to_num(root_mean_square(each))) for name, each in plain.items()}

    scaled = misses / np.sqrt(variances)
    count, own = np.isfinite(scaled).sum(axis=0), root_mean_square(scaled, 0)
    usual = np.median(own[count > 0])
    squares = (count * np.nan_to_num(own) ** 2 + _POOLED_ROWS * usual**2) / (count + _POOLED_ROWS)
    # At a node with no history, a model knows no more than its place tells.
    known, by_place = has_history(rows) & (count > 0), min(errors.values())
    squares = np.where(known, squares, root_mean_square(scaled) ** 2)
    if learn:
        squares = np.where(known, squares, np.maximum(by_place, root_mean_square(misses)) ** 2 / sizes**2)
        # A few rows are more alike than the rows to come.
        squares += 2 * (by_place / len(rows) / sizes) ** 2
    units = np.maximum(np.sqrt(squares), history.least / model.noise)
    misses = np.where((variances - model.noise**2 > MOST_GAIN**2) & (not model.ridge.any()), np.nan, misses)
    return Forecast(model, variance, without, units, misses, errors)


def describe(expected: Forecast, network: Network, facts: dict[str, str], warnings: list[str]) -> None:
    """Adds what `design` says of the estimates."""
    if expected.misses is None or not np.isfinite(expected.misses).any():
        facts["Expected error"] = "unknown with no past readings to try; learn_from can name a collected run"
    else:
        rivals = " and ".join(f"{error:.2g} by {name}" for name, error in expected.plain.items())
        error = float(root_mean_square(expected.misses))
        facts["Expected error"] = f"{error:.2g} at a node with no reading, against {rivals}"
        errors = np.nan_to_num(root_mean_square(expected.misses, 0))
        bad = np.flatnonzero(errors > _BADLY * np.median(expected.errors))
        if len(bad):
            bad = bad[np.argsort(-errors[bad])]
            facts["Predicted badly"] = f"{network.names(bad)}, with errors of up to {errors.max():.2g}"
    # Where the readings fix the fit with none to spare, every node is loose, and the user knows it.
    loose = expected.loose & (expected.variance_without < OPEN)
    if loose.any():
        warnings.append(
            f"The other sensors barely fix the estimate at {network.names(np.flatnonzero(loose))}: the fit "
            f"multiplies their noise by up to {expected.variance_without[loose].max() ** 0.5:.0f}. Without a "
            'reading of its own, such an estimate is marked. Choose a smaller basis, or basis = "auto".'
        )
