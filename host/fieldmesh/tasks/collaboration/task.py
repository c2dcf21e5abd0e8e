"""The host's half of the collaboration task, as the rest of Fieldmesh calls it."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask
from fieldmesh.contract.app import AppValue
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration import accuracy, departures, designer, model, params, starter
from fieldmesh.tasks.collaboration.model import Estimator, Exchange
from fieldmesh.tasks.collaboration.params import scalars_of
from fieldmesh.tasks.collaboration.settings import Settings


class Task(HostTask):
    Settings = Settings
    summary = "one quantity, estimated at a fusion node from mixtures of the readings"

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        return designer.make_blueprint(project, network, progress)

    def node_params(self, design: Design, node: int) -> params.SensorParams:
        return params.node_params(design, node)

    def as_deployed(self, blueprint: Blueprint, params: Mapping[str, Any]) -> Blueprint:
        """Nodes whose packets carry no readings check no sensors, and log a shorter result."""
        if "slots" in params:
            return blueprint
        return replace(
            blueprint,
            names=model.result_names(params["steps"], masks=0),
            scalars=blueprint.scalars | {"slots": 0, "masks": 0, "shared_error": 0.0},
            arrays={name: values for name, values in blueprint.arrays.items() if name != "carried"},
        )

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        """This epoch's readings, with no packet lost, applied to the forecast that the fusion node logged.

        The sensors that it logged as set aside are left out, since that too rests on earlier epochs.
        """
        estimator, fusion = Estimator(design.blueprint), scalars_of(design.blueprint)["fusion"]
        centred = estimator.centred(epoch.number, epoch.readings)
        used = ~np.isnan(centred[estimator.sensors]) & (estimator.senders[estimator.link_senders] != without)
        aside = model.set_aside(design.blueprint, epoch.values[fusion])
        information, evidence = estimator.receive(epoch.number, centred, used, aside)[:2]
        mean = estimator.scalars["mean"]
        forecast, deviation = epoch.values[fusion, [model.FORECAST, model.FORECAST_DEVIATION]]
        answer = np.full((len(design.network), 1), np.nan)
        answer[fusion] = mean + (forecast - mean + deviation**2 * evidence) / (1 + deviation**2 * information)
        return answer

    def model(self, design: Design) -> Exchange:
        return Exchange(design.network, design.blueprint)

    def quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        steps, fusion = scalars_of(design.blueprint)["steps"], scalars_of(design.blueprint)["fusion"]
        block_ends = epoch.number % steps == steps - 1
        for name, value in super().quantities(design, epoch, node):
            of_block = "revised" in name or "distortion" in name
            internal = "forecast" in name or "set aside" in name
            if np.isfinite(value) and not internal and (block_ends or not of_block):
                yield name, value
        if model.set_aside(design.blueprint, epoch.values[fusion])[node]:
            yield "set aside", 1.0

    def app_values(self, design: Design, node: int) -> Iterator[AppValue]:
        for value in super().app_values(design, node):
            if "revised" in value.name or "distortion" in value.name:
                value = value._replace(every=scalars_of(design.blueprint)["steps"])
            if "forecast" not in value.name and "set aside" not in value.name:
                yield value

    def provisions(self, design: Design) -> dict[str, Any]:
        estimator, nodes = Estimator(design.blueprint), len(design.network)
        arrays = estimator.arrays
        weights = np.zeros((estimator.steps, len(estimator.senders), nodes))
        weights[:, estimator.link_senders, estimator.sensors] = arrays["link_weights"]
        covariance, matrix = estimator.designed()
        return {
            "weights": weights,
            **{
                name: arrays[name]
                for name in ("senders", "centres", "channel_gains", "sensor_noise", "prior")
            },
            "observation_gains": arrays["gains"],
            "estimator": matrix,
            "mean": estimator.scalars["mean"],
            "distortion": covariance.trace(),
        }

    def figures(self, run: Run) -> dict[str, Any]:
        history = accuracy.fused_results_of(run)
        found, ids = accuracy.accuracy_of(run, history), run.design.network.ids
        channel = scalars_of(run.design.blueprint)["channel"]
        return {
            "channel": channel,
            "distortion": asdict(found) | {"agrees": found.agrees},
            "set_aside": {ids[node]: epochs for node, epochs in departures.set_aside(run, history).items()},
        }

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        scalars, history = scalars_of(run.design.blueprint), accuracy.fused_results_of(run)
        steps = scalars["steps"]
        if not len(history.epochs):
            return [
                (f"The fusion node, {run.design.network.ids[scalars['fusion']]}, logged no estimate.", False)
            ]
        found = [accuracy.verdict(accuracy.accuracy_of(run, history), steps, scalars["channel"])]
        if history.epochs[0] % steps:
            text = f"The run starts within a block, which stays unsettled. Start at a multiple of {steps}."
            found.append((text, False))
        return found + departures.findings(run, history)

    def view(self, run: Run) -> list[Part]:
        from fieldmesh.tasks.collaboration import view

        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
