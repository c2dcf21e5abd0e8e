"""What the sensors read and which links carry it: as the project gives it, or fitted to its readings."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design.collaboration import SensorModel, fit_sensor_model
from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.project.sensors import usual_range
from fieldmesh.tables.table import Table
from fieldmesh.tables.time_columns import time_columns
from fieldmesh.tables.times import TimeReader
from fieldmesh.tasks.collaboration.settings import Settings


@dataclass(frozen=True, eq=False)
class Sensing:
    """At step k, node n reads offsets[n] + gains[k, n] * quantity, plus noise."""

    gains: Floats
    offsets: Floats
    sensor_noise: Floats
    mean: float
    variance: float
    correlation: float
    fitted_rows: int  # 0 if all was given
    fit: SensorModel | None
    gains_fitted: bool


def per_node(project: Project, name: str, default: float | None) -> Floats:
    """A column of the node table, with `default` in its gaps; NaN where there is neither."""
    column = project.nodes.numbers(name)
    values = np.full(len(project.nodes), np.nan) if column is None else column
    return _filled(values, np.nan if default is None else default)


def per_step(project: Project, settings: Settings, name: str, usual: Floats) -> Floats:
    """(K, N): `usual`, except where the table `gains` has an entry in the column `name`."""
    values = np.tile(usual, (settings.steps, 1))
    if settings.gains:
        table = project.table(settings.gains)
        table.need(["gain", "channel_gain"])
        if table.has(name):
            steps, nodes = _steps(table, settings), project.node_indices(table, ["node", "id"])
            entries = table.numbers(name)
            kept = (nodes >= 0) & ~np.isnan(entries)
            values[steps[kept], nodes[kept]] = entries[kept]
            for row in np.flatnonzero(kept & (values[steps, nodes] != entries))[:1]:
                raise FieldmeshError(
                    f"{table.place(row)}: a later row gives this step and node another {name}. Keep one."
                )
    return values


def links_up(project: Project, settings: Settings, network: Network) -> Bools:
    """(K, N, N): whether, at each step, the row's node may use the reading of the column's."""
    up = np.tile(network.adjacency.toarray() | np.eye(len(network), dtype=bool), (settings.steps, 1, 1))
    if settings.outages:
        table = project.table(settings.outages)
        source, target = project.node_indices(table, "from"), project.node_indices(table, "to")
        kept = (source >= 0) & (target >= 0)
        up[_steps(table, settings)[kept], target[kept], source[kept]] = False
    return up


def truth_of(project: Project, settings: Settings) -> Floats:
    if not settings.truth:
        return np.zeros(0)
    table = project.table(settings.truth)
    values = table.numbers(["value", "truth"])
    if columns := time_columns(table):
        times = TimeReader(project.settings.sensor.date_order, None)
        times.add(table, columns)
        values = values[np.argsort(times.finish([np.zeros(len(values), int)])[1], kind="stable")]
    rows = 0 if project.readings is None else len(project.readings.values)
    if len(values) != rows:
        raise project.problem(
            "task.truth",
            f"{settings.truth} has {len(values)} rows and the readings have {rows}. Give one for each.",
        )
    return values


def sensing_of(project: Project, settings: Settings, network: Network) -> Sensing:
    gains = per_step(project, settings, "gain", per_node(project, "gain", settings.gain))
    offsets = per_node(project, "offset", settings.offset)
    noise = per_node(project, "sensor_noise", settings.sensor_noise)
    if (noise <= 0).any():
        names = network.names(np.flatnonzero(noise <= 0))
        raise project.problem("network.nodes", f"sensor_noise is a variance. Make it above zero for {names}.")
    given = not np.isnan(gains).all()
    if given and np.isnan(gains).any():
        names = network.names(np.flatnonzero(np.isnan(gains).any(axis=0)))
        raise project.problem(
            "task.gain",
            f"a gain is missing for {names}. Set gain for those that have none; 0 means no sensor.",
        )
    mean, variance, correlation = settings.mean, settings.variance, settings.correlation
    rows, fit = 0, None
    if project.readings is None:
        if np.isnan(noise).any():
            raise project.problem(
                "task.sensor_noise",
                "there are no readings to learn the noise from. Set sensor_noise, a variance, or name a "
                "table as replay under [sensor].",
            )
        sensor = project.settings.sensor
        typical, spread = usual_range(project) or (0.0, 1.0)
        gains = _filled(gains, 1)
        stated = sensor.stated("typical")
        usual = (typical if stated is None else stated, (sensor.stated("spread") or spread) ** 2, 0.0)
    elif given and not np.isnan(noise).any() and variance is not None and correlation is not None:
        usual = (
            _level(project.readings.values[: settings.learn_rows], gains, offsets),
            variance,
            correlation,
        )
    elif given and (gains != gains[0]).any():
        raise project.problem(
            "task.gains",
            "gains that change cannot be fitted. Also set sensor_noise, variance and correlation.",
        )
    else:
        readings = project.readings.values[: settings.learn_rows]
        fit, rows = _fit(project, readings), len(readings)
        for group in fit.copies:  # a stated noise is that of the one sensor behind them
            noise[list(group)] *= len(group)
        noise, sensed = _filled(noise, fit.sensor_noise), fit.gains != 0
        if given:
            # The user's gains fix the quantity's unit.
            unit = gains[0] @ fit.gains / ((gains[0, sensed] ** 2).sum() or 1)
            usual = (_level(readings, gains, offsets), fit.variance * unit**2 or 1.0, fit.correlation)
        else:
            usual = (fit.offsets[sensed].mean(), fit.variance, fit.correlation)
            gains = fit.observation_gains(settings.steps)
            offsets = _filled(offsets, fit.offsets - fit.gains * (usual[0] if mean is None else mean))
    mean, variance, correlation = (
        float(default if value is None else value)
        for value, default in zip((mean, variance, correlation), usual, strict=True)
    )
    return Sensing(
        gains,
        _filled(offsets, 0),
        noise,
        mean,
        variance,
        correlation,
        rows,
        fit,
        fit is not None and not given,
    )


def _fit(project: Project, readings: Floats) -> SensorModel:
    try:
        return fit_sensor_model(np.where(np.abs(readings) < 1e30, readings, np.nan))
    except ArgumentError as error:
        raise project.problem(
            "sensor.replay",
            f"{error} Add readings, or set gain, sensor_noise, mean, variance and correlation.",
        ) from error


def _level(readings: Floats, gains: Floats, offsets: Floats) -> float:
    """The one value of the quantity that best explains all readings."""
    by_row = np.where(np.abs(readings) < 1e30, gains[np.arange(len(readings)) % len(gains)], 0)
    explained = np.nansum(by_row * (readings - _filled(offsets, 0)))
    return float(explained / ((by_row**2).sum() or 1))


def _filled(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)


def _steps(table: Table, settings: Settings) -> Ints:
    steps = table.numbers("step")
    outside = np.flatnonzero(~np.isin(steps, np.arange(settings.steps)))
    if len(outside):
        raise FieldmeshError(
            f"{table.place(outside[0])}: step must be a whole number from 0 to {settings.steps - 1}. "
            "Mend it, or raise steps under [task]."
        )
    return steps.astype(int)
