"""The host's half of the budget task, as the rest of Fieldmesh calls it."""

from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, Inputs
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement import tuning
from fieldmesh.tasks.agreement.base import AgreementTask
from fieldmesh.tasks.agreement.model import AgreeingModel
from fieldmesh.tasks.budget import exchange, shares, starter, view
from fieldmesh.tasks.budget.params import ExchangeParams, SharesParams
from fieldmesh.tasks.budget.settings import Settings


def _is_exchange(design: Design) -> bool:
    return design.blueprint.firmware == "exchange"


class Task(AgreementTask):
    Settings = Settings
    summary = "each node's share of a total, by its own cost and limits"
    sleeps = ("light", "deep")

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        settings = project.task_settings(Settings)
        describe = exchange.describe if settings.costs else shares.describe
        blueprint, problem = describe(project, network, settings)
        return tuning.complete(project, network, blueprint, problem, settings, settings.method, progress)

    def node_params(self, design: Design, node: int) -> ExchangeParams | SharesParams:
        build = exchange.node_params if _is_exchange(design) else shares.node_params
        return build(design.network, design.blueprint, node)

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        fixed = design.blueprint.arrays["demand"].reshape(1, len(design.network), -1)
        return super().inputs(project, design) or Inputs(fixed)

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        solve = exchange.central if _is_exchange(design) else shares.central
        return solve(design.blueprint, epoch.readings, without)

    def judged(self, design: Design, epoch: int, values: Floats) -> Floats:
        return np.asarray(values * design.blueprint.arrays.get("strictness", np.ones(1))[: values.shape[1]])

    def model(self, design: Design) -> AgreeingModel:
        model = exchange.ExchangeModel if _is_exchange(design) else shares.SharesModel
        return model(design.network, design.blueprint)

    def outcome(self, run: Run) -> list[tuple[str, bool]]:
        return [] if _is_exchange(run.design) else view.findings(run)

    def view(self, run: Run) -> list[Part]:
        return view.exchange_parts(run) if _is_exchange(run.design) else view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
