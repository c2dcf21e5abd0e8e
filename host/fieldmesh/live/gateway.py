"""The gateway's loop: from a source into the archive, and on to the page and the broker."""

import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import datetime
from typing import Self

import numpy as np

from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.contract.lookup import task_for
from fieldmesh.contract.several import fitted
from fieldmesh.errors import FieldmeshError
from fieldmesh.live.archive import Archive, served_runs
from fieldmesh.live.broker import Broker
from fieldmesh.live.bulletin import LOCK, Bulletin, withdraw
from fieldmesh.live.hatch import Hatch
from fieldmesh.live.notices import Notices
from fieldmesh.live.outbox import Outbox
from fieldmesh.live.present import NodeState, Present
from fieldmesh.live.publisher import Publisher
from fieldmesh.live.results import quantities_of, result_of
from fieldmesh.live.sources import Cable, Source
from fieldmesh.live.topics import Topics
from fieldmesh.live.view import Snapshot
from fieldmesh.project import Project
from fieldmesh.runs import Run
from fieldmesh_node import record

_CLOCK_STEP_S = 2.0
_RECALLED_EPOCHS = 3


class Gateway:
    """Call `step` again and again, within `with`. Any thread may read `snapshot`."""

    def __init__(
        self,
        project: Project,
        source: Source,
        say: Callable[[str], None],
        *,
        name: str | None = None,
        broker: Broker | None = None,
        roll_mb: float = 100,
    ) -> None:
        self.source, self.notices = source, Notices(say)
        self._project, self._roll_bytes = project, int(roll_mb * 1e6)
        self.snapshot = Snapshot(name or project.folder.resolve().name, source.kind)
        self._archive: Archive | None = None
        self._present: Present | None = None
        self._publisher: Publisher | None = None
        self._overdue: set[int] = set()
        self._posted: Bulletin | None = None
        self._hatch: tuple[int, str] | None = None
        self._clock_offset = time.time() - time.monotonic()
        with ExitStack() as stack:
            stack.enter_context(closing(self._lock_folder()))
            withdraw(source.folder)  # that of a gateway that crashed
            stack.callback(withdraw, source.folder)
            if isinstance(source, Cable):
                hatch = stack.enter_context(closing(Hatch(lambda: source.remotes)))
                self._hatch = hatch.port, hatch.secret
            if broker:
                outbox = Outbox(source.folder / "outbox.db", self.notices)
                self._publisher = Publisher(broker, Topics(self.snapshot.name), outbox, self.notices)
                stack.callback(self._publisher.close)
            self.notices.tell("The gateway has started.")
            self._recall()
            self._stack = stack.pop_all()

    def _lock_folder(self) -> sqlite3.Connection:
        """SQLite's lock works on every system, needs no room, and ends with the process."""
        folder = self.source.folder
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = sqlite3.connect(folder / LOCK, timeout=0, check_same_thread=False)
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorname == "SQLITE_BUSY":
                raise FieldmeshError(
                    f"Another `fieldmesh serve` writes to {folder}. Stop it first."
                ) from error
            raise FieldmeshError(f"{folder} cannot be written ({error}). Check its permissions.") from error
        return lock

    def _recall(self) -> None:
        """Shows the last run until the source has said what it runs."""
        for _, _, path in served_runs(self.source.folder)[-1:]:
            with suppress(FieldmeshError, sqlite3.Error), Run(path, check=False) as run:
                task = task_for(self._project) if run.design.kind == self._project.kind else run.task
                task = fitted(task, run.design)
                if type(task) is not HostTask:  # a user's task that the project no longer names
                    self._open_archive(run.design, task, None)

    def _open_archive(
        self, design: Design, task: HostTask, inputs: Inputs | None, afresh: bool = False
    ) -> Archive:
        archive = self._archive
        if archive and archive.design.id == design.id and not afresh:
            archive.task, archive.inputs = task, inputs
        else:
            if archive:
                self._pass_on()
                archive.close()
            folder, kind = self.source.folder, self.source.kind
            archive = Archive(
                folder, self._project, design, task, inputs, kind, self._roll_bytes, self.notices, afresh
            )
            self.notices.say(f"Design {design.id} is kept in {archive.path}.")
        self._archive, self._overdue = archive, set()
        self._begin(archive)
        return archive

    def _begin(self, archive: Archive) -> None:
        design, task, nodes = archive.design, archive.task, range(len(archive.design.network))
        present = self._present = Present(design, self.source.epoch_s(design))
        # What a settled result would hold lets Home Assistant find even a node that has not been heard.
        blank = archive.epoch(-1)
        blank = replace(blank, status=np.full(len(nodes), record.SETTLED), values=np.zeros_like(blank.values))
        names = [list(quantities_of(design, task, blank, node)) for node in nodes]
        age_s = abs(time.time() - archive.path.stat().st_mtime) if archive.path.exists() else 0.0
        for number in range(archive.newest, max(archive.newest - _RECALLED_EPOCHS, -1), -1):
            epoch = archive.epoch(number)
            # The file may be younger than its results, since the gateway's own events go into it.
            with suppress(ValueError, OverflowError, OSError):
                age_s = max(age_s, time.time() - datetime.fromisoformat(epoch.time).timestamp())
            for node in np.flatnonzero(epoch.status >= 0).tolist():
                result = result_of(design, task, epoch, node)
                present.take(result, age_s)
                names[node] += result.values
        self.snapshot = replace(
            self.snapshot, design=design, task=task, sensed=self._sensed(design), states=()
        )
        if self._publisher:
            self._publisher.begin(design, self.snapshot.sensed, names, archive.afresh)

    def _sensed(self, design: Design) -> str | None:
        """The quantity of the readings, if there is one and it is known."""
        sensors = [board["sensor"] for board in design.boards.values() if board["sensor"]]
        named = sensors[0].get("quantity") if sensors else self._project.settings.sensor.quantity
        return named if isinstance(named, str) else None

    def step(self) -> None:
        self.source.step(self._open_archive, self.notices)
        self._watch_clock()
        self._pass_on()

    def _pass_on(self) -> None:
        archive, present, publisher = self._archive, self._present, self._publisher
        states: list[NodeState] = []
        if archive and present:
            for number, nodes in archive.take_changes().items():
                epoch = archive.epoch(number)
                for node in (node for node in nodes if epoch.status[node] >= 0):
                    result = result_of(archive.design, archive.task, epoch, node)
                    present.take(result)
                    if publisher:
                        publisher.take(result)
            states = present.states()
            if present.has_waited and "cable" not in self.notices.troubles:
                self._watch_nodes(archive, states)
        # The outbox is saved first: after a crash, no result is in the run and not on its way to the broker.
        if publisher:
            publisher.step(states, hold=self.source.catching_up)
        if archive:
            archive.commit()
            self.snapshot = replace(self.snapshot, spans=archive.spans, commits=archive.commits)
        troubles = list(self.notices.troubles.values())
        self.snapshot = replace(
            self.snapshot, states=states, troubles=troubles, overdue=sorted(self._overdue)
        )
        overdue = [node for node, state in enumerate(states) if not state.current]
        bulletin = Bulletin([path.name for path in self.snapshot.spans], overdue, troubles, self._hatch)
        if bulletin != self._posted and bulletin.post(self.source.folder):
            self._posted = bulletin

    def _watch_nodes(self, archive: Archive, states: list[NodeState]) -> None:
        overdue = {node for node, state in enumerate(states) if not state.current}
        names = archive.design.network.names
        if gone := sorted(overdue - self._overdue):
            self.notices.tell(f"Results are overdue from {names(gone)}.")
        if back := sorted(self._overdue - overdue):
            self.notices.tell(f"Results come again from {names(back)}.")
        self._overdue = overdue

    def _watch_clock(self) -> None:
        offset = time.time() - time.monotonic()
        step_s, self._clock_offset = offset - self._clock_offset, offset
        if abs(step_s) > _CLOCK_STEP_S:
            self.notices.tell(
                f"The clock stepped {'forward' if step_s > 0 else 'back'} by {abs(step_s):,.0f} s. "
                "Epochs before this keep the times of the clock as it was; their numbers give the order."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        with self._stack:
            try:
                self.source.close()
                self._pass_on()
                self.notices.tell("The gateway has stopped.")
            finally:
                if self._archive:
                    self._archive.close(finished=kind is None)
