"""The size of a project's readings, and the rows on which to try a design out."""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.fit import central_fit
from fieldmesh.profiles import usual_range
from fieldmesh.project import Project

_SCREENED_READINGS = 100_000  # rows times nodes that are searched for hard cases
_TRIED_NODES = 2000  # samples times nodes that are then run


def typical_and_spread(project: Project, sensing: Bools) -> tuple[float, float]:
    """From the project file, else from the readings, else from what the sensor usually measures."""
    sensor = project.settings.sensor
    typical, spread = usual_range(sensor) if sensor.driver else (0.0, 1.0)
    if project.readings is not None:
        values = project.readings.values[:, sensing]
        values = values[np.abs(values) < 1e30]
        if len(values):
            low, typical, high = np.quantile(values, [0.16, 0.5, 0.84])
            spread = (high - low) / 2 or values.std() or abs(typical) / 100 or 1.0
    return float(typical if sensor.typical is None else sensor.typical), float(sensor.spread or spread)


def past_or_generated(
    project: Project, basis: Floats, sensing: Bools, typical: float, spread: float
) -> Floats:
    """Rows of the project's readings, evenly spaced; without any, generated fields with noise and an outlier."""
    if project.readings is not None:
        values = project.readings.values
        rows = values[:: max(1, -(-values.size // _SCREENED_READINGS))]
    else:
        random = np.random.default_rng(0)
        nodes, rank = basis.shape
        fields = random.normal(size=(8, rank)) @ basis.T * np.sqrt(nodes / rank) + random.normal(
            0, 0.3, (8, nodes)
        )
        fields[np.arange(8), random.integers(nodes, size=8)] += 5
        rows = typical + spread * fields
    return np.where(sensing & (np.abs(rows) < 1e30), rows, np.nan)


def usual_residual(rows: Floats, basis: Floats) -> float:
    """A robust standard deviation of the readings about their fit."""
    some = rows[:: max(1, len(rows) // 50)]
    residuals = [row - fit for row in some if (fit := central_fit(basis, row, "squared")) is not None]
    return float(1.48 * np.nanmedian(np.abs(residuals))) if residuals else 0.0


def hardest(rows: Floats, basis: Floats, cost: str, width: float, noise: Floats) -> tuple[Floats, float]:
    """The rows likely to need the most rounds, and how firmly the readings usually hold the fit (1 at best).

    A fit is slow when few readings lie within the cost's quadratic part, or when it starts far away.
    """
    kept, firmness, distance = [], [], []
    for row in rows:
        fit = central_fit(basis, row, "huber" if cost == "huber" else "squared", width, noise)
        if fit is not None:
            residual = np.abs(row - fit) / noise
            inside = residual <= (width if cost == "huber" else np.inf)
            holding = basis[inside] / noise[inside, None]
            kept.append(row)
            firmness.append(np.linalg.eigvalsh(holding.T @ holding)[0])
            distance.append(np.nanmax(residual))
    if not kept:
        return rows[:1], 1.0
    count = int(np.clip(_TRIED_NODES // len(basis), 2, 12))
    # Rows that hardly fix the fit at all would set the pace for every other, so they are left to be marked.
    usable = np.flatnonzero(np.array(firmness) >= np.median(firmness) / 10)
    usable = usable if len(usable) else np.arange(len(kept))
    loosest = usable[np.argsort(np.array(firmness)[usable])][: count // 2]
    furthest = usable[np.argsort(-np.array(distance)[usable])][: count // 2]
    return np.array(kept)[np.union1d(loosest, furthest)], max(float(np.median(firmness)), 1e-4)
