"""What the plugin asks of a place where a network runs."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from fieldmesh.contract import Design, HostTask
from fieldmesh.project import Project
from fieldmesh.runs import Run
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.station import Fed
from fieldmesh_hil.mixed.rig import Rig


@dataclass(frozen=True)
class Setup:
    project: Project
    design: Design
    task: HostTask
    path: Path  # of the run to write
    seed: int
    first: int
    rig: Rig


class Backend:
    """Nodes are indices. `epoch` is the next to run, as the test counts them."""

    reader: Run  # of the run that is being written

    def __init__(self, setup: Setup) -> None:
        self.epoch = setup.first
        self.closed = False
        self.active: list[Fault] = []
        self._setup = setup
        self._cleanup = ExitStack()

    def run(self, epochs: int) -> range:
        """Returns the epochs' numbers in the run, once their records are committed to it."""
        raise NotImplementedError

    def feed(self, node: int, epoch: int, reading: Fed) -> None:
        raise NotImplementedError

    def add(self, fault: Fault) -> None:
        """Skips the test if the fault cannot be made here."""
        raise NotImplementedError

    def end(self, fault: Fault) -> None:
        raise NotImplementedError

    def pins(self, node: int) -> Mapping[int, Mapping[int, float]] | None:
        """By epoch and GPIO, what the node drove once its app had returned. None if that cannot be seen."""
        return None

    def close(self) -> None:
        self.closed = True
        self._cleanup.close()
