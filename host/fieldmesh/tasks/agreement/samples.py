"""Picks, from a project's readings, the samples that a design is tried on."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.project import Project
from fieldmesh.project.sensors import usual_range
from fieldmesh_node.tasks.agreement.method import UNKNOWN

WIDEST = 20  # spreads: designs have rounds for readings that lie this far to either side
_SCREENED_READINGS = 1_000_000  # rows times nodes that are searched for hard cases


def past_readings(project: Project) -> Floats:
    """(rows, N): rows of the project's readings that hold any, evenly spaced if there are very many."""
    if project.readings is None:
        return np.zeros((0, len(project.nodes)))
    values = project.readings.values
    values = values[:: max(1, -(-values.size // _SCREENED_READINGS))]
    values = np.where(np.abs(values) < UNKNOWN, values, np.nan)
    return values[np.isfinite(values).any(axis=1)]


def typical_and_spread(project: Project, rows: Floats) -> tuple[float, float]:
    """From the project file, else from the readings, else from what the sensor usually measures."""
    sensor = project.settings.sensor
    typical, spread = usual_range(project) or (0.0, 1.0)
    if len(rows):
        low, typical, high = np.nanquantile(rows, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 or float(np.nanstd(rows)) or abs(typical) / 100 or 1.0
    typical = typical if (stated := sensor.stated("typical")) is None else stated
    return float(np.float32(typical)), float(np.float32(sensor.stated("spread") or spread))


def covering_spread(project: Project, rows: Floats, spread: float) -> float:
    """The spread, raised if a twentieth of the rows are too wide to resolve a thousandth of it in them."""
    if project.settings.sensor.stated("spread") or not len(rows):
        return spread
    widths = np.nanmax(rows, axis=1) - np.nanmin(rows, axis=1)
    return float(np.float32(max(spread, np.quantile(widths, 0.95, method="lower") / WIDEST / 2)))


def usual_width(residuals: Floats, spread: float) -> float:
    """Huber's: 1.345 deviations, judged by the median so that outliers do not count."""
    sizes = np.abs(residuals[np.isfinite(residuals)])
    deviation = 1.4826 * float(np.median(sizes)) if len(sizes) else spread
    return float(f"{max(1.345 * deviation, spread / 50):.3g}")


def hardest(rows: Floats, *measures: Floats) -> list[Floats]:
    """For each measure the row that has most of it, without repeats."""
    return [rows[k] for k in dict.fromkeys(int(np.argmax(m)) for m in measures)] if len(rows) else []


def resolution(size: float) -> float:
    """The tolerance that a result of this size allows in single precision."""
    return 2 * float(np.spacing(np.float32(size)))
