"""The host's half of the average task, as the rest of Fieldmesh calls it."""

from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.base import AgreementTask
from fieldmesh.tasks.agreement.huber import huber_fit
from fieldmesh.tasks.agreement.model import usable
from fieldmesh.tasks.average import designer, params, starter, view
from fieldmesh.tasks.average.designer import Settings
from fieldmesh.tasks.average.model import MODELS, AverageModel


class Task(AgreementTask):
    Settings = Settings
    summary = "the mean or the median of the readings present, at every node"
    sleeps = ("light", "deep")

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        return designer.make_blueprint(project, network, progress)

    def node_params(self, design: Design, node: int) -> params.AverageParams:
        return params.node_params(design, node)

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        present, blueprint = epoch.readings[usable(epoch.readings), 0], design.blueprint
        if not len(present):
            return None
        answer = present.mean() if blueprint.firmware == "average" else np.median(present)
        # With no reading within the width of the median, that is the middle of the best stretch.
        if blueprint.firmware == "huber_mean" and np.abs(present - answer).min() < blueprint.scalars["width"]:
            shift = huber_fit(np.ones((len(present), 1)), present - answer, blueprint.scalars["width"])
            if shift is None:
                return None
            answer += shift[0]
        return np.full((len(epoch.readings), 1), answer)

    def model(self, design: Design) -> AverageModel:
        return MODELS[design.blueprint.firmware](design.network, design.blueprint)

    def outcome(self, run: Run) -> list[tuple[str, bool]]:
        return view.findings(run)

    def view(self, run: Run) -> list[Part]:
        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
