"""The host's half of the collaboration task, as the rest of Fieldmesh calls it."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration import accuracy, designer, model, params, starter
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

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        """This epoch's readings, with no packet lost, applied to the forecast that the fusion node logged."""
        estimator, fusion = Estimator(design.blueprint), scalars_of(design.blueprint)["fusion"]
        centred = estimator.centred(epoch.number, epoch.readings)
        used = ~np.isnan(centred[estimator.sensors]) & (estimator.senders[estimator.link_senders] != without)
        information, evidence = estimator.receive(epoch.number, centred, used)
        mean, deviation = estimator.scalars["mean"], estimator.scalars["deviation"]
        forecast = mean
        if epoch.number % estimator.steps:
            forecast, deviation = epoch.values[fusion, [model.FORECAST, model.FORECAST_DEVIATION]]
        answer = np.full((len(design.network), 1), np.nan)
        answer[fusion] = mean + (forecast - mean + deviation**2 * evidence) / (1 + deviation**2 * information)
        return answer

    def model(self, design: Design) -> Exchange:
        return Exchange(design.network, design.blueprint)

    def quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        steps = scalars_of(design.blueprint)["steps"]
        block_ends = epoch.number % steps == steps - 1
        for name, value in super().quantities(design, epoch, node):
            of_block = "revised" in name or "distortion" in name
            if np.isfinite(value) and "forecast" not in name and (block_ends or not of_block):
                yield name, value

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
        found = accuracy.accuracy_of(run, accuracy.fused_results_of(run))
        channel = scalars_of(run.design.blueprint)["channel"]
        return {"channel": channel, "distortion": asdict(found) | {"agrees": found.agrees}}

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
        return found

    def view(self, run: Run) -> list[Part]:
        from fieldmesh.tasks.collaboration import view

        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
