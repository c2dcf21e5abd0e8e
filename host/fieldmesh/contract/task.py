"""What the host asks of a task: its settings, each node's parameters, the central answer and a model."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract.app import AppValue
from fieldmesh.contract.blueprint import Blueprint
from fieldmesh.contract.design import Design
from fieldmesh.contract.epoch import Epoch, Inputs
from fieldmesh.contract.model import Model
from fieldmesh.contract.parts import Part
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.project import Project, Section
from fieldmesh.project.network import Network
from fieldmesh_node import record

Run: TypeAlias = Any  # a `fieldmesh.runs.Run`, which is built on this package and so cannot be named here


class HostTask:
    """Subclass this as `Task`. Only `plan`, `node_params` and `central` must be written."""

    Settings: ClassVar[type[Section]] = Section  # the keys of [task], less `kind`
    summary: ClassVar[str] = ""  # what the network computes, in a few words
    sleeps: ClassVar[tuple[str, ...]] = (
        "light",
    )  # with "deep" if its nodes need no memory of earlier epochs

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        """Designs the task. The network is known to be connected."""
        raise NotImplementedError

    def node_params(self, design: Design, node: int) -> Mapping[str, Any]:
        """The node's `config.params`: JSON values, and numpy arrays, which arrive flat and 32-bit at most."""
        raise NotImplementedError

    def central(self, design: Design, epoch: Epoch, without: int) -> Floats | None:
        """What one computer with all readings would give, as (N, k) for the first k values of each result.

        NaN entries are not scored. The readings of node `without`, unless it is -1, are already NaN.
        None means that the readings present fix no answer.
        """
        raise NotImplementedError

    def as_deployed(self, blueprint: Blueprint, params: Mapping[str, Any]) -> Blueprint:
        """Today's blueprint, fitted to the results of nodes that another release gave these parameters."""
        return blueprint

    def how_to_shrink(self, design: Design, excess_bytes: int) -> str:
        """The start of a sentence that tells a user how to save that much of a node's heap."""
        return "Make the task smaller"

    def refined(self, design: Design, epoch: int, results: Floats) -> Floats:
        """The named values, from (N, values) results that also hold the blueprint's `unnamed` ones."""
        return results[:, : len(design.blueprint.names)]

    def judged(self, design: Design, epoch: int, values: Floats) -> Floats:
        """Turns (N, k) values, or central answers, into the k numbers to which the tolerance applies."""
        return values

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        """What to replay, in the emulator and on boards that have no sensor."""
        readings = project.readings
        return None if readings is None else Inputs(readings.values[:, :, None], readings.times)

    def model(self, design: Design) -> Model:
        """The same algorithm on whole arrays, for the engine `model`."""
        raise FieldmeshError(f"The task {design.kind} has no array model. Use --engine firmware.")

    def quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        """The rows that `export` writes for a node. An unvouched value is `unsettled`, or starts so."""
        if epoch.readings.shape[1] == 1 and np.isfinite(epoch.readings[node, 0]):
            yield "reading", epoch.readings[node, 0]
        if epoch.status[node] < 0:
            return
        for name, value in zip(design.blueprint.names, epoch.values[node], strict=True):
            if epoch.status[node] == record.SETTLED:
                yield name, value
            else:
                yield ("unsettled" if name == "estimate" else f"unsettled {name}"), value

    def extra_quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        """Rows that `export --all` adds."""
        return iter(())

    def app_values(self, design: Design, node: int) -> Iterator[AppValue]:
        """How a node finds the rows of `quantities` and `extra_quantities` for its app."""
        yield AppValue("reading", -1, "reading", reads=0)
        for place, name in enumerate(design.blueprint.names):
            yield AppValue(name, place, "unsettled" if name == "estimate" else f"unsettled {name}")

    def export(self, run: Run, path: Path) -> list[Path]:
        """Writes a kind of file other than the CSV of quantities, and returns what it wrote."""
        raise FieldmeshError(
            f"{path}: a {run.design.kind} run can only be exported as CSV. Name a .csv file."
        )

    def provisions(self, design: Design) -> dict[str, Any]:
        """The arrays that `design --export` writes, for people with their own firmware."""
        return design.blueprint.arrays

    def export_overrides(self, project: Project, design: Design) -> dict[str, Any]:
        """Keys of the project file under which `design --export` has more to write than this design holds."""
        return {}

    def figures(self, run: Run) -> dict[str, Any]:
        """The task's own entries in the report's figures; must suit JSON."""
        return {}

    def findings(self, run: Run) -> list[tuple[str, bool]]:
        """Sentences for the top of the report and the terminal, each with whether it is good news."""
        return []

    def view(self, run: Run) -> list[Part]:
        """The task's own parts of the report."""
        return []

    def write_starter(self, folder: Path) -> None:
        """Writes a complete, commented, runnable project into an existing folder."""
        raise NotImplementedError
