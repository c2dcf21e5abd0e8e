"""What the host asks of a task: its settings, each node's parameters, the central answer and a model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.errors import FieldmeshError
from fieldmesh.network import Network
from fieldmesh.progress import Progress
from fieldmesh.project import Project, Section
from fieldmesh.tasks.model import Model
from fieldmesh_node import record

if TYPE_CHECKING:
    from fieldmesh.provision import Design
    from fieldmesh.report.parts import Part
    from fieldmesh.runs import Run


@dataclass(eq=False)
class Blueprint:
    """What a task has worked out for a network. It is stored in designs and runs, so it holds only data."""

    firmware: str  # a module of fieldmesh_node.tasks, a .py file in the project's folder, or "" for none
    rounds: int  # of work in an epoch
    payload_bytes: int  # the most that a node sends in a frame
    names: list[str]  # of the values in a node's result; the first is its estimate
    tolerance: float  # a settled value is right if it is this close to the central one
    window: int = 1  # quiet rounds in a row that count as being at rest
    self_certain: bool = False  # a quiet node is right, whatever the others do: no evidence need spread
    adapts: bool = True  # whether epochs may lengthen when the network meets more loss than expected
    state_bytes: int = 0  # a node's largest working memory, apart from its parameters
    spare: list[int] = field(default_factory=list)  # nodes, any one of which the task can do without
    stretch: list[float] = field(default_factory=list)  # per node, or empty: factor on rounds without it
    scalars: dict[str, Any] = field(default_factory=dict)  # the task's own; must suit JSON
    arrays: dict[str, Any] = field(default_factory=dict)  # the task's own numpy arrays
    facts: dict[str, str] = field(default_factory=dict)  # printed by `design`, shown in the report
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the nodes read when it is replayed. Epoch e takes row e modulo the number of rows."""

    values: Floats  # (rows, N, width); a node whose values are all NaN has no reading
    times: Any = None  # a sequence of one string per row, or None if the rows have no time

    def row(self, epoch: int) -> Floats:
        row: Floats = self.values[epoch % len(self.values)]
        return row


@dataclass(frozen=True, eq=False)
class Epoch:
    """All that a run holds of one epoch, by node."""

    number: int
    time: str
    begun: Bools  # whether the node is known to have begun the epoch
    readings: Floats  # (N, width), NaN where there was none
    values: Floats  # (N, len(names)), NaN where no result came
    status: Ints  # from fieldmesh_node.record; -1 where no result came
    without: Ints  # the node that this one's result leaves out, or -1
    settled_round: Ints  # 0 where it did not settle

    @property
    def settled(self) -> Bools:
        settled: Bools = self.status == record.SETTLED
        return settled


class HostTask:
    """Subclass this as `Task`. Only `plan`, `node_params` and `central` must be written."""

    Settings: ClassVar[type[Section]] = Section  # the keys of [task], less `kind`
    summary: ClassVar[str] = ""  # what the network computes, in a few words

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        """Designs the task. The network is known to be connected."""
        raise NotImplementedError

    def node_params(self, design: "Design", node: int) -> dict[str, Any]:
        """The node's `config.params`: JSON values, and numpy arrays, which arrive flat and 32-bit at most."""
        raise NotImplementedError

    def central(self, design: "Design", epoch: Epoch, without: int) -> Floats | None:
        """What one computer with all readings would give, as (N, k) for the first k values of each result.

        NaN entries are not scored. The readings of node `without`, unless it is -1, are already NaN.
        None means that the readings present fix no answer.
        """
        raise NotImplementedError

    def inputs(self, project: Project, design: "Design") -> Inputs | None:
        """What to replay, in the emulator and on boards that have no sensor."""
        readings = project.readings
        return None if readings is None else Inputs(readings.values[:, :, None], readings.times)

    def model(self, design: "Design") -> Model:
        """The same algorithm on whole arrays, for the engine `model`."""
        raise FieldmeshError(f"The task {design.kind} has no array model. Use --engine firmware.")

    def quantities(self, design: "Design", epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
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

    def extra_quantities(self, design: "Design", epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        """Rows that `export --all` adds."""
        return iter(())

    def export(self, run: "Run", path: Path) -> list[Path]:
        """Writes a kind of file other than the CSV of quantities, and returns what it wrote."""
        raise FieldmeshError(
            f"{path}: a {run.design.kind} run can only be exported as CSV. Name a .csv file."
        )

    def provisions(self, design: "Design") -> dict[str, Any]:
        """The arrays that `design --export` writes, for people with their own firmware."""
        return design.blueprint.arrays

    def figures(self, run: "Run") -> dict[str, Any]:
        """The task's own entries in the report's figures; must suit JSON."""
        return {}

    def findings(self, run: "Run") -> list[tuple[str, bool]]:
        """Sentences for the top of the report and the terminal, each with whether it is good news."""
        return []

    def view(self, run: "Run") -> "list[Part]":
        """The task's own parts of the report."""
        return []

    def write_starter(self, folder: Path) -> None:
        """Writes a complete, commented, runnable project into an existing folder."""
        raise NotImplementedError
