"""The host's half of the field task, as the rest of Fieldmesh calls it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask, Inputs
from fieldmesh.contract.app import AppValue
from fieldmesh.contract.model import Model
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.field import designer, params, starter, suspects
from fieldmesh.tasks.field.models import model_for
from fieldmesh.tasks.field.params import has_alarm, model_of, scalars_of
from fieldmesh.tasks.field.settings import Settings


class Task(HostTask):
    Settings = Settings
    summary = "the field at every node, fitted to all readings"
    sleeps = ("light", "deep")

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        return designer.make_blueprint(project, network, progress)

    def node_params(self, design: Design, node: int) -> params.FitParams:
        return params.node_params(design, node)

    def as_deployed(self, blueprint: Blueprint, params: Mapping[str, Any]) -> Blueprint:
        """The first release's nodes give no deviation."""
        return blueprint if "unit" in params else replace(blueprint, names=blueprint.names[:3])

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        readings, sensing = project.readings, design.blueprint.arrays["sensing"]
        if readings is None:
            return None
        values = readings.values if sensing.all() else np.where(sensing, readings.values, np.nan)
        return Inputs(values[:, :, None], readings.times)

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        scalars, arrays = scalars_of(design.blueprint), design.blueprint.arrays
        readings = epoch.readings[:, 0]
        readings = np.where(arrays["sensing"] & (np.abs(readings) < 1e30), readings, np.nan)
        # A robust cost can have many best fits, and then any of them is right.
        near, model, settled = None, model_of(design.blueprint), epoch.settled
        if settled.sum() >= model.rank:
            shapes = np.linalg.lstsq(model.basis[settled], (epoch.values[:, 0] - model.means)[settled])[0]
            near = model.means + model.basis @ shapes
        fit = model.fit(readings, scalars["cost"], scalars["width"], near)
        return None if fit is None else fit[:, None]

    def model(self, design: Design) -> Model:
        return model_for(design.network, design.blueprint)

    def quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        has_reading = np.isfinite(epoch.readings[node, 0])
        if has_reading:
            yield "reading", epoch.readings[node, 0]
        if epoch.status[node] >= 0:
            yield "unsettled" if epoch.status[node] else "estimate", epoch.values[node, 0]
        if has_reading and epoch.status[node] == 0 and scalars_of(design.blueprint)["cost"] != "squared":
            yield "anomaly", epoch.values[node, 1]

    def extra_quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        if has_alarm(design.blueprint) and epoch.status[node] == 0:
            yield "alarm", epoch.values[node, 2]
        if "deviation" in design.blueprint.names and epoch.status[node] == 0:
            yield "deviation", epoch.values[node, 3]

    def app_values(self, design: Design, node: int) -> Iterator[AppValue]:
        blueprint = design.blueprint
        yield AppValue("reading", -1, "reading", reads=0)
        yield AppValue("estimate", 0, "unsettled")
        if scalars_of(blueprint)["cost"] != "squared":
            yield AppValue("anomaly", 1, reads=0)
        if has_alarm(blueprint):
            yield AppValue("alarm", 2)
        yield AppValue("deviation", 3)

    def provisions(self, design: Design) -> dict[str, Any]:
        network, arrays = design.network, design.blueprint.arrays
        model: dict[str, Any] = {name: arrays[name] for name in ("basis", "means", "ridge") if name in arrays}
        if "links" not in arrays:
            return model | ({"noise": arrays["noise"]} if "ridge" in arrays else {})
        off_diagonal = np.bincount(network.receivers, arrays["links"][0], len(network))
        return {
            **model,
            "link_to": network.receivers,
            "link_from": network.senders,
            "link_weights": -arrays["links"][0],
            "own_weights": 1 + off_diagonal - arrays["row_sums"][0],
        }

    def export_overrides(self, project: Project, design: Design) -> dict[str, Any]:
        """Where gather was chosen for the project, there are no weights to export."""
        named = project.task_settings(Settings).method == "gather"
        return {"task.method": "sums"} if design.blueprint.floods and not named else {}

    def figures(self, run: Run) -> dict[str, Any]:
        """`alarms`: for each node that raised one, in how many settled epochs."""
        return {"alarms": {run.design.network.ids[each.node]: each.epochs for each in suspects.alarms(run)}}

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        return suspects.findings(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
