"""An emulated network as a source for `fieldmesh serve`: one epoch every few seconds, without end."""

import time

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.live.notices import Notices
from fieldmesh.live.sources import STEP_S, OpenArchive
from fieldmesh.project import Project
from fieldmesh.provision.configs import require_firmware
from fieldmesh.runs.writer import now
from fieldmesh_hil.emulator.engines import replayed
from fieldmesh_hil.emulator.firmware_engine import Emulator


class PacedNetwork:
    kind = "firmware"
    catching_up = False

    def __init__(self, project: Project, design: Design, every_s: float) -> None:
        require_firmware(design)
        self.folder = project.folder / "runs" / "emulated"  # apart from what boards measured
        self._design, self._task, self._every_s = design, task_for(project), every_s
        self._inputs = replayed(project, design, self._task)
        self._emulator: Emulator | None = None
        self._next, self._due = 0, 0.0

    def epoch_s(self, design: Design) -> float:
        return self._every_s

    def step(self, open_archive: OpenArchive, notices: Notices) -> None:
        if self._emulator is None:
            archive = open_archive(self._design, self._task, self._inputs)
            self._next = archive.newest + 1
            self._emulator = Emulator(self._design, self._task, self._inputs, first=self._next)
            self._emulator.on_record = lambda data: archive.add(data, now())
        time.sleep(min(STEP_S, max(0.0, self._due - time.monotonic())))
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._every_s
            self._emulator.run_through(self._next)
            self._next += 1

    def close(self) -> None:
        self._emulator = None
