"""The past readings that a design learns from: those that are replayed, or those of collected runs."""

from dataclasses import dataclass, replace

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import screening
from fieldmesh.design.prior import has_history
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.field.settings import Settings
from fieldmesh.wording import counted, listed

_MOST_ROWS = 1000
_MOST_READINGS = 120_000


@dataclass(frozen=True, eq=False)
class History:
    """Evenly spaced rows of the past readings, as many as are worth their time."""

    readings: Floats
    broken: Bools  # which of them come from a sensor that seems to have failed
    least: float  # the smallest error that is ever expected of a prediction

    @classmethod
    def of(cls, past: Floats, least: float) -> "History":
        rows = past[np.isfinite(past).any(axis=1)]
        room = max(12, min(_MOST_ROWS, _MOST_READINGS // past.shape[1]))
        rows = rows[:: max(1, -(-len(rows) // room))]
        return cls(rows, screening.broken(rows, 10 * least), least)

    @property
    def sound(self) -> Floats:
        return np.where(self.broken, np.nan, self.readings)

    @property
    def teaches(self) -> bool:
        """Whether there are rows to learn from and others to try on."""
        return int((np.isfinite(self.sound).sum(axis=1) > 1).sum()) > 1

    def without(self, broken: Bools) -> "History":
        return replace(self, broken=self.broken | broken)


def past_readings(
    project: Project, network: Network, settings: Settings, warnings: list[str]
) -> Floats | None:
    """All rows that there are, before `learn_rows` is applied. None if there is no source of any."""
    if settings.learn_from:
        names = [settings.learn_from] if isinstance(settings.learn_from, str) else settings.learn_from
        past = np.concatenate([_of_run(project, network, name, warnings) for name in names])
    elif project.readings is not None:
        past = project.readings.values
    else:
        return None
    if len(past) < (settings.learn_rows or 0):
        warnings.append(
            f"learn_rows is {settings.learn_rows}, but there are only {len(past)} rows of readings."
        )
    return past if np.nanmax(np.abs(past), initial=0) < 1e30 else np.where(np.abs(past) < 1e30, past, np.nan)


def _of_its_quantity(project: Project, run: Run, name: str) -> Run:
    """A run of one quantity does not say which, so a project of several must."""
    quantity = project.settings.sensor.column_quantity
    if run.parts and quantity not in run.parts:
        raise FieldmeshError(f"{name} holds {listed(list(run.parts))}, but not {quantity}. Name another run.")
    if not run.parts and project.siblings[1:] and not isinstance(project.settings.task["learn_from"], dict):
        raise FieldmeshError(
            f'{name} is a run of one quantity. Say which, like learn_from = {{ {quantity} = "{name}" }}.'
        )
    return run.by_quantity.get(quantity, run)


def _of_run(project: Project, network: Network, name: str, warnings: list[str]) -> Floats:
    """Nodes are matched by their ids, so the network may have changed since."""
    path = project.resolve(name)
    try:
        with Run(path) as run:
            columns = {node: column for column, node in enumerate(run.design.network.ids)}
            rows = [epoch.readings for epoch in _of_its_quantity(project, run, name).epochs()]
            warnings += [run.damage] if run.damage else []
    except FieldmeshError as error:
        raise project.problem("task.learn_from", str(error)) from error
    if any(row.shape[1] > 1 for row in rows):
        raise project.problem(
            "task.learn_from", f"the nodes of {name} read several values at once. Name a run of a field."
        )
    past = np.full((len(rows), len(network)), np.nan)
    for index, node in enumerate(network.ids):
        if node in columns:
            past[:, index] = [row[columns[node], 0] for row in rows]
    if not np.isfinite(past).any():
        raise project.problem(
            "task.learn_from",
            f"{name} holds no reading from any node of this project. Name a run of this network.",
        )
    return past


def describe_history(history: History, network: Network, facts: dict[str, str], warnings: list[str]) -> None:
    """Adds what `design` says of the readings that it could not learn from."""
    if history.broken.any():
        names = network.names(np.flatnonzero(history.broken.any(axis=0)))
        count = counted(int(history.broken.sum()), "past reading")
        facts["Not learned from"] = f"{count} of {names}, where a sensor seems stuck or far off"
    unknown = ~has_history(history.sound)
    if history.teaches and unknown.any():
        warnings.append(
            f"No history to learn from for {network.names(np.flatnonzero(unknown))}. The estimates there "
            "rest on the other nodes' history, and have a larger deviation."
        )
