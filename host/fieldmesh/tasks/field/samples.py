"""The size of a project's readings, and the rows on which to try a design out."""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.fit import central_fit
from fieldmesh.project import Project
from fieldmesh.project.sensors import usual_range

_SCREENED_READINGS = 100_000  # rows times nodes that are searched for hard cases
_TRIED_NODES = 2000  # samples times nodes that are then run


def typical_and_spread(project: Project, past: Floats | None) -> tuple[float, float]:
    """From the project file, else from the readings, else from what the sensor usually measures."""
    sensor = project.settings.sensor
    typical, spread = usual_range(project) or (0.0, 1.0)
    values = np.zeros(0) if past is None else past[np.isfinite(past)]
    if len(values):
        low, typical, high = np.quantile(values, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 or values.std() or abs(typical) / 100 or 1.0
    stated = sensor.stated("typical")
    return float(typical if stated is None else stated), float(sensor.stated("spread") or spread)


def past_or_generated(
    past: Floats | None, basis: Floats, sensing: Bools, typical: float, spread: float
) -> Floats:
    """Evenly spaced rows of the readings; without any, generated fields with noise and an outlier."""
    if past is not None:
        rows = past[:: max(1, -(-past.size // _SCREENED_READINGS))]
    else:
        random = np.random.default_rng(0)
        nodes, rank = basis.shape
        fields = random.normal(size=(8, rank)) @ basis.T * np.sqrt(nodes / rank) + random.normal(
            0, 0.3, (8, nodes)
        )
        fields[np.arange(8), random.integers(nodes, size=8)] += 5
        rows = typical + spread * fields
    return np.where(sensing, rows, np.nan)


def usual_residual(rows: Floats, basis: Floats) -> float:
    """A robust standard deviation of the readings about their fit."""
    some = rows[:: max(1, len(rows) // 50)]
    residuals = [row - fit for row in some if (fit := central_fit(basis, row, "squared")) is not None]
    return float(1.48 * np.nanmedian(np.abs(residuals))) if residuals else 0.0


def hardest(
    rows: Floats, basis: Floats, cost: str, width: float, noise: Floats
) -> tuple[list[Floats], float]:
    """The samples likely to need the most rounds, and how firmly the readings usually hold the fit.

    A fit is slow when few readings lie within the cost's quadratic part (firmness is 1 at best), or when
    it starts far away: from an outlier, or from the fit before.
    """
    kept, fits, firmness = [], [], []
    for row in rows:
        fit = central_fit(basis, row, "huber" if cost == "huber" else "squared", width, noise)
        if fit is not None:
            inside = np.abs(row - fit) / noise <= (width if cost == "huber" else np.inf)
            holding = basis[inside] / noise[inside, None]
            kept.append(row)
            fits.append(fit)
            firmness.append(max(np.linalg.eigvalsh(holding.T @ holding)[0], 0.0))
    if not kept:
        return [rows[0][:, None]], 1.0
    usual = float(np.median(firmness))
    # Rows that hardly fix the fit at all would set the pace for every other, so they are left to be marked.
    usable = np.array(firmness) >= usual / 10
    rows, fitted = np.array(kept)[usable], np.array(fits)[usable]
    count = int(np.clip(_TRIED_NODES // len(basis) // 2, 1, 5))
    loosest = np.argsort(np.array(firmness)[usable])[:count]
    furthest = np.argsort(-np.nanmax(np.abs(rows - fitted) / noise, axis=1))[:count]
    samples = [rows[k][:, None] for k in np.union1d(loosest, furthest)]
    if len(basis) <= _TRIED_NODES:
        jump = int(np.abs(fitted - np.roll(fitted, 1, axis=0)).max(axis=1).argmax())
        samples.append(rows[[jump - 1, jump], :, None])
    return samples, max(usual, 1e-4)
