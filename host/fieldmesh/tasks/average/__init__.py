"""The average task: every node learns the mean of the readings present."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.network import Network
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.provision import Design
from fieldmesh.report.parts import Part
from fieldmesh.tasks import Blueprint, Epoch, HostTask
from fieldmesh.tasks import agreement_plan as planner
from fieldmesh.tasks.agreement import link_params, usable
from fieldmesh.tasks.agreement_task import hardest, past_readings, resolution, typical_and_spread
from fieldmesh.tasks.average import starter, view
from fieldmesh.tasks.average.model import AverageModel

if TYPE_CHECKING:
    from fieldmesh.runs import Run

_MOST_FOR_ALL_SAMPLES = 1000  # nodes


class Settings(planner.AgreementSettings):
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
        gap, shape = planner.slowest_mode(network.adjacency)

        # Slowest of all is a slope across the network, and a ratio of small means needs the most digits.
        sloping = typical + spread * (1 + shape + np.random.default_rng(0).normal(0, 0.3, len(shape)))
        present, scaled = np.isfinite(rows).mean(axis=1), np.nan_to_num((rows - typical) / spread)
        magnified = (1 + np.abs(scaled.mean(axis=1)) / present) / present
        samples = [sloping, *hardest(rows, magnified * (1 + np.abs(scaled).max(axis=1)), magnified)]
        if project.settings.sensor.driver or not len(rows):
            samples.append(np.where(np.arange(len(shape)) % 3, np.nan, sloping + 2 * spread))
        samples = samples if len(network) <= _MOST_FOR_ALL_SAMPLES else samples[:2]

        gain = planner.consensus_gain(network)
        largest = np.abs(np.nanmean(rows, axis=1)).max(initial=abs(typical) + 4 * spread)
        problem = planner.Problem(
            model=AverageModel,
            widths=2,
            samples=[sample[:, None] for sample in samples],
            answer=_mean,
            rho=planner.usual_rho(network, gap),
            gain=lambda rho: spread * gain(rho),
            finest=resolution(largest),
        )
        blueprint = Blueprint(
            firmware="average",
            rounds=0,
            payload_bytes=0,
            names=["estimate"],
            tolerance=planner.ACCURACY * spread,
            scalars={"offset": typical, "spread": spread, "nodes": len(network)},
        )
        return planner.complete(project, network, blueprint, problem, settings, settings.method, progress)

    def node_params(self, design: Design, node: int) -> dict[str, Any]:
        return link_params(design.network, design.blueprint, node)

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        return _mean(epoch.readings) if usable(epoch.readings).any() else None

    def model(self, design: Design) -> AverageModel:
        return AverageModel(design.network, design.blueprint)

    def findings(self, run: "Run") -> list[tuple[str, bool]]:
        return view.findings(run)

    def view(self, run: "Run") -> list[Part]:
        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
