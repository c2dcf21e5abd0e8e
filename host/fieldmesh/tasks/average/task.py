"""The host's half of the average task, as the rest of Fieldmesh calls it."""

from pathlib import Path
from typing import Literal

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement import tuning
from fieldmesh.tasks.agreement.model import usable
from fieldmesh.tasks.agreement.samples import hardest, past_readings, resolution, typical_and_spread
from fieldmesh.tasks.average import params, starter, view
from fieldmesh.tasks.average.model import AverageModel

_MOST_FOR_ALL_SAMPLES = 1000  # nodes


class Settings(tuning.AgreementSettings):
    method: Literal["relaxed", "amm", "sync-amm-1", "sync-amm-2", "bi-admm"] = "relaxed"


def _mean(readings: Floats) -> Floats:
    return np.full((len(readings), 1), readings[usable(readings)].mean())


class Task(HostTask):
    Settings = Settings
    summary = "the mean of the readings present, at every node"

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        settings = project.task_settings(Settings)
        rows = past_readings(project)
        typical, spread = typical_and_spread(project, rows)
        gap, shape = tuning.slowest_mode(network.adjacency)

        # Slowest of all is a slope across the network, and a ratio of small means needs the most digits.
        sloping = typical + spread * (1 + shape + np.random.default_rng(0).normal(0, 0.3, len(shape)))
        present, scaled = np.isfinite(rows).mean(axis=1), np.nan_to_num((rows - typical) / spread)
        magnified = (1 + np.abs(scaled.mean(axis=1)) / present) / present
        samples = [sloping, *hardest(rows, magnified * (1 + np.abs(scaled).max(axis=1)), magnified)]
        if project.settings.sensor.driver or not len(rows):
            samples.append(np.where(np.arange(len(shape)) % 3, np.nan, sloping + 2 * spread))
        samples = samples if len(network) <= _MOST_FOR_ALL_SAMPLES else samples[:2]

        gain = tuning.consensus_gain(network)
        largest = np.abs(np.nanmean(rows, axis=1)).max(initial=abs(typical) + 4 * spread)
        problem = tuning.AgreementProblem(
            model=AverageModel,
            widths=2,
            samples=[sample[:, None] for sample in samples],
            answer=_mean,
            rho=tuning.usual_rho(network, gap),
            gain=lambda rho: spread * gain(rho),
            finest=resolution(largest),
        )
        blueprint = Blueprint(
            firmware="average",
            rounds=0,
            payload_bytes=0,
            names=["estimate"],
            tolerance=tuning.ACCURACY * spread,
            scalars=dict(params.AverageScalars(offset=typical, spread=spread, nodes=len(network))),
        )
        return tuning.complete(project, network, blueprint, problem, settings, settings.method, progress)

    def node_params(self, design: Design, node: int) -> params.AverageParams:
        return params.node_params(design, node)

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        return _mean(epoch.readings) if usable(epoch.readings).any() else None

    def model(self, design: Design) -> AverageModel:
        return AverageModel(design.network, design.blueprint)

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        return view.findings(run)

    def view(self, run: Run) -> list[Part]:
        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
