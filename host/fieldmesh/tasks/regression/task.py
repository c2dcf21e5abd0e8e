"""The host's half of the regression task, as the rest of Fieldmesh calls it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, Inputs
from fieldmesh.contract.parts import Part
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.agreement.base import AgreementTask
from fieldmesh.tasks.agreement.params import link_params, span_params
from fieldmesh.tasks.regression import algebra, data, designer, starter, view
from fieldmesh.tasks.regression.frames import in_epoch, of_all_frames
from fieldmesh.tasks.regression.inputs import as_inputs
from fieldmesh.tasks.regression.models import MODELS, RegressionModel
from fieldmesh.tasks.regression.params import ConstrainedParams, RegressionParams, WhitenedParams, scalars_of
from fieldmesh.tasks.regression.settings import Settings


class Task(AgreementTask):
    Settings = Settings
    summary = "a least-squares model of data that no node holds whole"
    sleeps = ("light", "deep")

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        return designer.make_blueprint(project, network, progress)

    def node_params(self, design: Design, node: int) -> RegressionParams:
        blueprint, arrays = design.blueprint, design.blueprint.arrays
        fit: WhitenedParams = {
            **scalars_of(blueprint),
            **link_params(design.network, blueprint, node),
            **span_params(blueprint),
            "origin": of_all_frames(blueprint, "origin"),
            "colouring": of_all_frames(blueprint, "colouring"),
            "probe": arrays["probe"],
        }
        params = cast(RegressionParams, fit)
        if "row" in arrays:
            params["row"] = arrays["row"][node]
        if "frames" in arrays:
            params["frames"], params["spreads"] = arrays["frames"], arrays["spreads"]
        if "ties" not in arrays:
            return params
        links = design.network.links_of(node)
        own = slice(*np.searchsorted(arrays["tie_links"], [links.start, links.stop]))
        constrained: ConstrainedParams = {
            **params,
            "ties": of_all_frames(blueprint, "ties")[:, own],
            "levels": of_all_frames(blueprint, "levels")[:, own],
            "leans": arrays.get("leans", arrays["levels"] * 0)[own],
            "firmness": algebra.firmness(blueprint, of_all_frames(blueprint, "variances")[:, own]),
            "stricter": arrays.get("stricter", np.ones(0)),
        }
        return constrained

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        settings = project.task_settings(Settings)
        if not settings.data:
            return super().inputs(project, design)
        return as_inputs(data.read(project, settings), design.blueprint, len(design.network))

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        frame = in_epoch(design.blueprint, epoch.number)
        found = algebra.solve(design.network, frame, epoch.readings, without)
        return None if found is None else algebra.coefficients(frame, found.unknowns)

    def as_deployed(self, blueprint: Blueprint, params: Mapping[str, Any]) -> Blueprint:
        arrays = {
            name: values for name, values in blueprint.arrays.items() if name != "frames" or name in params
        }
        return replace(
            blueprint, arrays=arrays, unnamed=len(blueprint.names) + 1 if params.get("precise") else 0
        )

    def refined(self, design: Design, epoch: int, results: Floats) -> Floats:
        return (
            algebra.refined(in_epoch(design.blueprint, epoch), results)
            if design.blueprint.unnamed
            else results
        )

    def judged(self, design: Design, epoch: int, values: Floats) -> Floats:
        if "gauge" not in design.blueprint.arrays or values.shape[1] < len(design.blueprint.names):
            return values
        return algebra.in_predictions(in_epoch(design.blueprint, epoch), values)

    def model(self, design: Design) -> RegressionModel:
        return MODELS[design.blueprint.firmware](design.network, design.blueprint)

    def outcome(self, run: Run) -> list[tuple[str, bool]]:
        return view.findings(run)

    def view(self, run: Run) -> list[Part]:
        return view.parts(run)

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
