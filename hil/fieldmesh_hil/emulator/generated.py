"""Readings for a project that has sensors and no table: made up, and called so wherever they show."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Inputs
from fieldmesh.project import Project
from fieldmesh.project.sensors import usual_range

ROWS = 48  # one swing, as of a day


def generated_readings(project: Project, design: Design) -> Inputs | None:
    """A field of the size that the sensors usually measure. None if the project names no driver."""
    if usual_range(project) is None:
        return None
    random, columns = np.random.default_rng(0), []
    for quantity, part in (design.parts or {"": design}).items():
        own = project.of(quantity) if quantity else project
        typical, spread = usual_range(own) or (0.0, 1.0)
        stated = own.settings.sensor.stated("typical")
        typical, spread = (
            typical if stated is None else stated,
            own.settings.sensor.stated("spread") or spread,
        )
        sensing = part.blueprint.arrays.get("sensing", True)
        columns.append(np.where(sensing, typical + spread * _field(design, random), np.nan))
    return Inputs(np.stack(columns, axis=2), generated=True)


def _field(design: Design, random: np.random.Generator) -> Floats:
    """(rows, nodes), of about unit size: a swing, a slope that turns with it, and a little noise."""
    count, positions = len(design.network), design.network.positions
    places = random.normal(size=(count, 2)) if positions is None else positions - positions.mean(axis=0)
    places = places / (np.abs(places).max() or 1.0)
    turn = np.linspace(0, 2 * np.pi, ROWS, endpoint=False)[:, None]
    slope = np.hstack([np.cos(turn), np.sin(turn)]) @ places.T
    field: Floats = 0.7 * np.sin(turn) + 0.2 * slope + random.normal(0, 0.02, slope.shape)
    return field
