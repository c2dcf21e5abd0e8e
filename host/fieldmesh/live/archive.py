"""The gateway's folder of runs, which roll over, and outlive a full disk.

Records are first taken into memory, where the newest epochs can be read whatever befalls the disk.
"""

import re
import sqlite3
import time
from collections import OrderedDict, deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fieldmesh.contract import Design, Epoch, HostTask, Inputs
from fieldmesh.errors import FieldmeshError
from fieldmesh.live.notices import Notices
from fieldmesh.project import Project
from fieldmesh.runs import Run, RunWriter
from fieldmesh.runs.assembly import assemble
from fieldmesh.runs.blocks import Block
from fieldmesh.runs.schema import Row, row_of
from fieldmesh.runs.writer import now
from fieldmesh.wording import counted
from fieldmesh_node import record

MOST_UNWRITTEN = 100_000  # records that wait for room on the disk
_RECENT_EPOCHS = 32
_RETRY_S = 5.0
_NAME = re.compile(r"(\d+)-([0-9a-f]{16})\.run")
_PARTS_OF_A_RESULT = (record.READING, record.RESULT, record.POWER)


def served_runs(folder: Path) -> list[tuple[int, str, Path]]:
    """Number, design and path, oldest first. Runs are numbered and not dated, since a clock can be wrong."""
    named = ((_NAME.fullmatch(path.name), path) for path in folder.glob("*.run"))
    return sorted((int(found[1]), found[2], path) for found, path in named if found)


@dataclass
class _Held:
    time: str | None
    rows: dict[tuple[int, ...], Row]  # by their first four columns


class Archive:
    """Takes the records of one design as a `RunWriter` does, in its last runs unless `afresh`."""

    def __init__(
        self,
        folder: Path,
        project: Project,
        design: Design,
        task: HostTask,
        inputs: Inputs | None,
        source: str,
        roll_bytes: int,
        notices: Notices,
        afresh: bool = False,
    ) -> None:
        self.design, self.task, self.inputs = design, task, inputs
        self._folder, self._project, self._source = folder, project, source
        self._roll_bytes, self._notices = roll_bytes, notices
        self.spans: dict[Path, range] = {}  # the epochs of each run. Replaced whole, for other threads.
        self.newest = -1  # epoch
        self.results: dict[int, int] = {}  # by node: the epoch of its newest result that has been offered
        self.commits = 0
        self._writer: RunWriter | None = None
        self._recent: OrderedDict[int, _Held] = OrderedDict()
        self._changed: set[tuple[int, int]] = set()  # (epoch, node)
        self._unwritten: deque[tuple[Row, str | None]] = deque(maxlen=MOST_UNWRITTEN)
        self._events: deque[tuple[int, int | None, str, str, str]] = deque(maxlen=MOST_UNWRITTEN // 100)
        self._volts: dict[int, float] = {}  # the latest of each node
        self._lost, self._retry_at = 0, 0.0
        self.afresh = now() if afresh else None  # when the epochs were last found to be counted anew
        self.path = self._next_path() if afresh else self._resume()

    @property
    def paths(self) -> list[Path]:
        return list(self.spans)

    def _resume(self) -> Path:
        runs = served_runs(self._folder)
        for _, design_id, path in reversed(runs):
            if design_id != self.design.id:
                break
            try:
                with Run(path, self.task, check=False) as run:
                    if self.spans and run.about.get("afresh") != self.afresh:
                        break
                    self.afresh = run.about.get("afresh")
                    self.spans = {path: run.span} | self.spans
                    if not run.finished and path == runs[-1][2]:
                        self._notices.tell(f"{path} was left open, by a power cut or a crash. It is kept.")
            except (FieldmeshError, sqlite3.Error):
                self._notices.tell(f"{path} cannot be read, and is left as it is.")
        self.newest = max((span.stop for span in self.spans.values()), default=0) - 1
        return runs[-1][2] if runs and runs[-1][2] in self.spans else self._next_path()

    def _next_path(self) -> Path:
        number = max((number for number, _, _ in served_runs(self._folder)), default=0) + 1
        return self._folder / f"{number:05}-{self.design.id}.run"

    def _held(self, number: int) -> _Held:
        if number not in self._recent:
            held = self._recent[number] = _Held(None, {})
            for path in (path for path, span in self.spans.items() if number in span):
                with suppress(FieldmeshError, sqlite3.Error), Run(path, self.task, check=False) as run:
                    held.rows |= {row[:4]: row for row in run.rows(number)}
                    held.time = held.time or run.time_of(number) or None
        self._recent.move_to_end(number)
        return self._recent[number]

    def add(self, data: bytes, time: str | None = None) -> bool:
        """As `RunWriter.add`. A record that an earlier run of the design has is no news either."""
        row, inputs = row_of(data, len(self.design.network)), self.inputs
        number, kind, node = row[:3]
        if kind == record.RESULT:
            self.results[node] = max(number, self.results.get(node, 0))
        held = self._held(number)
        if row[:4] in held.rows:
            if time and not held.time and kind != record.BOOT:
                held.time = time
                self._unwritten.append((held.rows[row[:4]], time))
            return False
        held.rows[row[:4]] = row
        if kind != record.BOOT:
            if time is None and inputs is not None and inputs.times is not None:
                time = inputs.times[number % len(inputs.values)]
            held.time = held.time or time or ""
            self.newest = max(self.newest, number)
        if kind in _PARTS_OF_A_RESULT:
            self._changed.add((number, node))
        self._lost += len(self._unwritten) == self._unwritten.maxlen
        self._unwritten.append((row, held.time))
        return True

    def event(self, epoch: int, node: int | None, kind: str, text: str, time: str = "") -> None:
        self._events.append((epoch, node, kind, text, time))

    def epoch(self, number: int) -> Epoch:
        held, inputs = self._held(number), self.inputs
        block, wide = Block.of(held.rows.values()), inputs.row if inputs else lambda _: None
        epoch = assemble(self.design, self.task, block, [number], [held.time or ""], wide)[0]
        if epoch.volts is not None:
            # A voltage comes only every few epochs, and holds until the next.
            self._volts |= {node: volts for node, volts in enumerate(epoch.volts.tolist()) if volts == volts}
            epoch.volts[list(self._volts)] = list(self._volts.values())
        return epoch

    def take_changes(self) -> dict[int, list[int]]:
        """By epoch, the nodes of which a reading or a result has come since the last call."""
        changes: dict[int, list[int]] = {}
        for number, node in sorted(self._changed):
            changes.setdefault(number, []).append(node)
        self._changed.clear()
        return changes

    def commit(self) -> None:
        """Writes what waits. If that fails it says so, and a later call tries again."""
        while self._notices.unrecorded:
            self.event(max(self.newest, 0), None, "gateway", *self._notices.unrecorded.popleft())
        if (self._unwritten or self._events) and time.monotonic() >= self._retry_at:
            try:
                self._write()
            except (FieldmeshError, OSError, sqlite3.Error) as error:
                self._failed(error)
        # With nothing that waits, an epoch that is dropped here can be read from its run again.
        while len(self._recent) > _RECENT_EPOCHS:
            self._recent.popitem(last=False)

    def _write(self) -> None:
        if self.path in self.spans and not self.path.exists():
            self._roll(f"{self.path} has been removed.")
        elif self.path in self.spans and self.path.stat().st_size >= self._roll_bytes and self._unwritten:
            self._roll(f"{self.path} has reached its size.")
        if self._writer is None:
            about = {"source": self._source, "project": self._project.folder.resolve().name}
            about |= {"afresh": self.afresh} if self.afresh else {}
            known = self.path in self.spans  # any other file of that name is the remains of a failed start
            self._writer = RunWriter(
                self.path, self.design, self.task, about, self.inputs,
                overwrite=not known, append=known, durable=True, project=self._project,
            )  # fmt: skip
            self.spans = {self.path: range(0)} | self.spans if not known else self.spans
        writer, span = self._writer, self.spans[self.path]
        writer.inputs = self.inputs  # unknown until a board has answered
        writer.add_rows(row for row, _ in self._unwritten)
        times = {row[0]: began for row, began in self._unwritten if row[1] != record.BOOT}
        for number, began in times.items():
            writer.open_epoch(number, began or "")
        for event in self._events:
            writer.event(*event)
        writer.commit()
        numbers = [*(row[0] for row, _ in self._unwritten), *span[:1], *span[-1:]]
        if numbers:
            span = range(min(numbers), max(numbers) + 1)
        self.spans = dict(sorted((self.spans | {self.path: span}).items()))
        self._unwritten.clear()
        self._events.clear()
        self.commits += 1
        loss = (
            f"The oldest {counted(self._lost, 'record')} had no room to wait."
            if self._lost
            else "Nothing was lost."
        )
        self._notices.mended("disk", f"{self.path} is being written again. {loss}")
        self._lost = 0

    def _roll(self, reason: str) -> None:
        writer, self._writer = self._writer, None
        if writer:
            try:
                with suppress(FieldmeshError, sqlite3.Error):  # what it holds is committed
                    writer.close()
            finally:
                writer.abandon()
        self.spans = {path: span for path, span in self.spans.items() if path.exists()}
        self.path = self._next_path()
        self._notices.say(f"{reason} Going on in {self.path}.")

    def _failed(self, error: Exception) -> None:
        if self._writer:
            self._writer.abandon()
        self._writer, self._retry_at = None, time.monotonic() + _RETRY_S
        code = getattr(error.__cause__ or error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            self._notices.tell(f"{self.path} is damaged. `fieldmesh export` rescues what can be read of it.")
            self._roll("That run is left as it is.")
        elif "disk" not in self._notices.troubles:
            self._notices.trouble(
                "disk",
                f"{error} The newest {MOST_UNWRITTEN:,} records wait in memory meanwhile.",
            )

    def close(self, finished: bool = True) -> None:
        self._retry_at = 0.0
        self.commit()
        if lost := len(self._unwritten) + self._lost:
            self._notices.tell(f"{counted(lost, 'record')} could not be written by {now()}, and are lost.")
        if self._writer:
            with suppress(FieldmeshError, sqlite3.Error):
                self._writer.close(finished)
            self._writer.abandon()
        self._writer = None
