"""Where collected records go: a run, or anything that takes them as a run does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.contract.lookup import kinds, task_for, task_named
from fieldmesh.contract.several import fitted
from fieldmesh.project import Project


class Store(Protocol):
    """Takes records as a `RunWriter` does."""

    @property
    def paths(self) -> Sequence[Path]:
        """The runs that hold what it has taken."""

    def add(self, data: bytes, time: str | None = None) -> bool: ...

    def event(self, epoch: int, node: int | None, kind: str, text: str, time: str = "") -> None: ...


class OpenStore(Protocol):
    def __call__(self, design: Design, task: HostTask, inputs: Inputs | None, afresh: bool = False) -> Store:
        """With `afresh`, the epochs are counted anew, and so continue no earlier run."""


def task_and_inputs(project: Project, design: Design) -> tuple[HostTask, Inputs | None]:
    """The project may have changed since the design was deployed, and then says nothing of its inputs."""
    quantities = project.settings.sensor.quantities
    if project.kind != design.kind or tuple(design.parts) != (quantities if len(quantities) > 1 else ()):
        return fitted(task_named(design.kind), design) if design.kind in kinds() else HostTask(), None
    task = task_for(project)
    replayed = any(board["sensor"] is None for board in design.boards.values())
    same_nodes = tuple(project.nodes.ids) == design.network.ids
    return task, task.inputs(project, design) if replayed and same_nodes else None
