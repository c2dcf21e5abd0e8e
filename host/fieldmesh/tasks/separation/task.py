"""The host's half of the separation task, as the rest of Fieldmesh calls it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint, Design, Epoch, HostTask, Inputs
from fieldmesh.contract.app import AppValue
from fieldmesh.contract.model import Model
from fieldmesh.contract.parts import Part
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.runs import Run
from fieldmesh.tasks.separation import designer, files, quality, starter
from fieldmesh.tasks.separation.designer import method_of
from fieldmesh.tasks.separation.settings import Settings


def _exported(design: Design, node: int, name: str) -> tuple[str, float] | None:
    """A weight is named for the node whose signal it multiplies, and scaled to that signal as read."""
    arrays = design.blueprint.arrays
    stem, weight, place = name.partition("weight")
    if not weight:
        return name, 1
    other = arrays["groups"][node, int(place) - 1] if place else node
    gain = arrays["gain"][other] if "gain" in arrays else 1
    return (f"{stem}weight of node {design.network.ids[other]}", gain) if other >= 0 else None


class Task(HostTask):
    Settings = Settings
    summary = "the weights that separate mixed sources"
    sleeps = ()  # its nodes sample on a common clock, which sleep would lose

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        progress("Trying the design out", 0, 1)
        return designer.make_blueprint(project, network)

    def node_params(self, design: Design, node: int) -> Mapping[str, Any]:
        return method_of(design.blueprint).node_params(design.network, design.blueprint, node)

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        clips = design.blueprint.arrays.get("clips")
        if "every" in design.blueprint.scalars:
            return None if clips is None else Inputs(clips.astype(float), sampled=True)
        return Inputs(design.blueprint.arrays["clips"][None].astype(float))

    def as_deployed(self, blueprint: Blueprint, params: Mapping[str, Any]) -> Blueprint:
        """The first release's nodes levelled nothing, and under scheme 1 all had one gain."""
        if "levelled" in blueprint.scalars:
            return replace(blueprint, scalars=blueprint.scalars | {"levelled": "levelled" in params})
        if blueprint.scalars["method"] == "scheme1" and "doubt" not in params:
            gain = np.full_like(blueprint.arrays["gain"], params["gain"])
            return replace(blueprint, arrays=blueprint.arrays | {"gain": gain})
        return blueprint

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats:
        return method_of(design.blueprint).central(design.network, design.blueprint, epoch)

    def model(self, design: Design) -> Model:
        return method_of(design.blueprint).model(design.network, design.blueprint)

    def quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        for name, value in super().quantities(design, epoch, node):
            if exported := _exported(design, node, name):
                yield exported[0], value * exported[1]

    def app_values(self, design: Design, node: int) -> Iterator[AppValue]:
        for value in super().app_values(design, node):
            if exported := _exported(design, node, value.name):
                name, gain = exported
                yield value._replace(
                    name=name, unsettled=value.unsettled.replace(value.name, name), scale=gain
                )

    def export(self, run: Run, path: Path) -> list[Path]:
        found = quality.recovered_from(run)
        if found is None:
            raise FieldmeshError(
                f"{run.path}: no epoch gave weights, so there are no sources to write. `fieldmesh report` "
                "says why."
            )
        if not found.has_signals:
            raise FieldmeshError(
                f"{run.path}: live samples stay on the boards, so this run holds only weights. Export those "
                "to a .csv file, without --sources."
            )
        return files.write_sources(found.sources, run.design.blueprint.scalars["rate_hz"], path)

    def provisions(self, design: Design) -> dict[str, Any]:
        network, blueprint, method = design.network, design.blueprint, method_of(design.blueprint)
        if "every" in blueprint.scalars:
            return blueprint.arrays
        found = method.demixers(network, blueprint, *method.lossless(network, blueprint))
        return {"clips": blueprint.arrays["clips"]} | ({"demixer": found[0].weights} if found else {})

    def figures(self, run: Run) -> dict[str, Any]:
        return quality.figures(quality.recovered_from(run))

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        return quality.findings(quality.recovered_from(run))

    def view(self, run: Run) -> list[Part]:
        from fieldmesh.tasks.separation.view import parts

        return parts(quality.recovered_from(run))

    def write_starter(self, folder: Path) -> None:
        starter.write(folder)
