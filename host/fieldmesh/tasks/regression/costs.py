"""The keys `cost`, `width` and `penalty` of the regression task."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.project import Project
from fieldmesh.tasks.agreement.huber import huber_fit
from fieldmesh.tasks.agreement.node_rows import groups
from fieldmesh.tasks.agreement.samples import past_readings, usual_width
from fieldmesh.tasks.agreement.settings import check_cost
from fieldmesh.tasks.regression.data import Data
from fieldmesh.tasks.regression.settings import Settings

_FITTED_EPOCHS = 10
_MOST_REFITS = 20


def check(project: Project, settings: Settings) -> None:
    cost, penalised = settings.cost, settings.cost in ("ridge", "lasso")
    check_cost(project, cost, settings.width, settings.method)
    if settings.penalty and not penalised:
        raise project.problem("task.penalty", 'is for cost = "ridge" or "lasso". Set one, or remove penalty.')
    if penalised and not settings.penalty:
        raise project.problem(
            "task.cost", f"{cost} needs the weight of its penalty. Set penalty under [task]."
        )
    if cost != "squared" and settings.constraints:
        raise project.problem("task.cost", "constraints go with the squared cost only. Remove one of them.")


def default_width(project: Project, data: Data, whitening: Floats, spread: float) -> float:
    """From the residuals of some epochs' fits, which are redone until outliers no longer sway them."""
    features = data.features @ whitening
    if data.table is None:
        epochs = [(features[np.isfinite(row)], row[np.isfinite(row)]) for row in past_readings(project)]
    else:
        epochs = [(features[rows], data.table.targets[rows]) for rows in groups(data.table.batches)]
    epochs = [(rows, targets - data.offset) for rows, targets in epochs if len(rows) > len(data.names)]
    epochs = epochs[:: max(1, len(epochs) // _FITTED_EPOCHS)]
    width, fits = np.inf, [np.linalg.lstsq(*each)[0] for each in epochs]
    for _ in range(_MOST_REFITS):
        residuals = [targets - rows @ fit for (rows, targets), fit in zip(epochs, fits, strict=True)]
        before, width = width, usual_width(np.concatenate([[], *residuals]), spread)
        if width > 0.9 * before:
            break
        refits = (huber_fit(*each, width) for each in epochs)
        fits = [old if new is None else new for old, new in zip(fits, refits, strict=True)]
    return width
