"""The host's half of the regression task, as the rest of Fieldmesh calls it."""

from pathlib import Path
from typing import cast

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask, Inputs
from fieldmesh.contract.model import Model
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.params import link_params
from fieldmesh.tasks.regression import algebra, data, designer, starter, view
from fieldmesh.tasks.regression.models import model_class
from fieldmesh.tasks.regression.params import ConstrainedParams, RegressionParams, WhitenedParams, scalars_of
from fieldmesh.tasks.regression.settings import Settings


class Task(HostTask):
    Settings = Settings
    summary = "a least-squares model of data that no node holds whole"

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        return designer.make_blueprint(project, network, progress)

    def node_params(self, design: Design, node: int) -> RegressionParams:
        arrays = design.blueprint.arrays
        fit: WhitenedParams = {
            **scalars_of(design.blueprint),
            **link_params(design.network, design.blueprint, node),
            "origin": arrays["origin"],
            "colouring": arrays["colouring"],
            "probe": arrays["probe"],
        }
        params = cast(RegressionParams, fit)
        if "row" in arrays:
            params["row"] = arrays["row"][node]
        if "ties" not in arrays:
            return params
        links = design.network.links_of(node)
        own = slice(*np.searchsorted(arrays["tie_links"], [links.start, links.stop]))
        constrained: ConstrainedParams = {
            **params,
            "ties": arrays["ties"][own],
            "levels": arrays["levels"][own],
            "firmness": algebra.firmness(design.blueprint)[own],
        }
        return constrained

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        settings = project.task_settings(Settings)
        if not settings.data:
            return super().inputs(project, design)
        return data.as_inputs(data.read(project, settings), design.blueprint, len(design.network))

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        found = algebra.solve(design.network, design.blueprint, epoch.readings, without)
        return None if found is None else algebra.coefficients(design.blueprint, found.unknowns)

    def model(self, design: Design) -> Model:
        return model_class(design.blueprint)(design.network, design.blueprint)

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        return view.findings(run)

    def view(self, run: Run) -> list[Part]:
        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
