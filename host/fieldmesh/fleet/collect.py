"""Gathers the records of a running network, from one cable or many, into a run."""

import contextlib
import math
import queue
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Self

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import link
from fieldmesh.fleet.listener import Answered, Heard, Listener, Lost, News, Shared, attach
from fieldmesh.fleet.remote import Remote
from fieldmesh.project import Project
from fieldmesh.project.outputs import check_output, sparing
from fieldmesh.runs import Run, RunWriter
from fieldmesh.runs.writer import now
from fieldmesh_node import record

_ATTACH_S = 8.0
_BATCH_S = 0.1  # records that come within this time share one commit
_LINGER_S = 2.0
_CAUSES = {1: "power-on or brown-out", 2: "reset or crash", 3: "watchdog", 4: "deep sleep", 5: "soft reset"}


@dataclass
class Latest:
    """A node's newest result that the run holds."""

    epoch: int
    status: int
    value: float
    reading: float | None
    time: str  # when it came


class Collector:
    """Attaches to running nodes without disturbing them. Call `pump` until done, within `with`.

    All that its attributes show is on disk already: `latest` by node index, `complete` (the epochs of
    which every node's result has come) and `notes` (reboots and gaps, for people). `remotes` are the
    nodes on a cable, by id, for commands from any thread. `failed` has the ports that could not be used.
    """

    def __init__(
        self,
        project: Project,
        design: Design,
        ports: Sequence[str],
        out: Path,
        *,
        overwrite: bool = False,
        append: bool = False,
    ) -> None:
        with sparing(project):
            check_output(out, overwrite or append, run=True)
        self.design = design
        self.latest: dict[int, Latest] = {}
        self.complete: set[int] = set()
        self.notes: list[str] = []
        self._news: queue.SimpleQueue[News] = queue.SimpleQueue()
        self._shared = Shared(design.id, self._news.put)
        self.remotes: dict[str, Remote] = self._shared.remotes
        self._parts: dict[int, int] = {}  # by epoch: results' values still to come
        self._readings: dict[int, tuple[int, float | None]] = {}  # by node: its newest epoch and reading
        self._clocks: dict[str, Answered] = {}  # by MAC: its latest status
        self._lost: set[str] = set()  # MACs
        self._faults: dict[str, str] = {}  # by MAC: what its sensor last reported
        self._oldest, self._newest = math.inf, 0
        self._fetching = True

        task = task_for(project)
        replayed = any(board["sensor"] is None for board in design.boards.values())
        inputs = task.inputs(project, design) if replayed else None
        self._rows_have_times = inputs is not None and inputs.times is not None
        ports = link.distinct(ports)
        self._shared.strangers = {link.device_of(usb.name) for usb in link.usb_ports()}
        self._shared.strangers -= set(map(link.device_of, ports))
        attached, self.failed = link.on_each(
            {port: partial(attach, port, design.id, _ATTACH_S) for port in ports}
        )
        try:
            if not attached:
                raise FieldmeshError("\n".join(self.failed.values()) or "Name a board's port with --port.")
            about = {"source": "boards"}
            self._writer = RunWriter(
                out,
                design,
                task,
                about,
                inputs,
                overwrite=overwrite,
                append=append,
                durable=True,
                project=project,
            )
        except BaseException:
            for remote, _ in attached.values():
                remote.link.close()
            raise
        self._listeners = [Listener(self._shared, *pair) for pair in attached.values()]
        for listener in self._listeners:
            listener.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        self._shared.stop.set()
        for listener in self._listeners:
            listener.join()
        try:
            self.pump(0)
            self._mark_gaps()
        finally:
            self._writer.close(finished=kind in (None, KeyboardInterrupt))

    @property
    def fetching(self) -> bool:
        """Whether a board's flash log is still coming in."""
        return self._fetching

    @property
    def expecting(self) -> bool:
        """Whether only some of the newest epoch's results have come."""
        newest = max((latest.epoch for latest in self.latest.values()), default=None)
        return newest is not None and newest not in self.complete

    def pump(self, duration_s: float = _BATCH_S) -> None:
        """Waits that long, then writes and commits what has come."""
        time.sleep(duration_s)
        self._fetching = any(listener.fetching for listener in self._listeners)
        added: list[record.Record] = []
        notes: list[str] = []
        for _ in range(self._news.qsize()):
            news = self._news.get()
            if isinstance(news, Heard):
                with contextlib.suppress(ValueError):
                    added += self._store(news, notes)
            elif isinstance(news, Answered):
                self._answered(news, notes)
            else:
                self._gone(news, notes)
        self._writer.commit()
        self.notes += notes
        for entry in added:
            self._show(entry)

    def _store(self, news: Heard, notes: list[str]) -> list[record.Record]:
        entry = record.Record(news.data)
        began = None if self._rows_have_times else self._time_of(entry.epoch, self._clocks[news.mac])
        if not self._writer.add(news.data, began):
            return []
        # The boot that a deploy causes is news only if the run has epochs from before it.
        if entry.kind == record.BOOT and (not entry.round or entry.epoch > self._oldest):
            cause = "deploy" if entry.round else _CAUSES.get(entry.status, "unknown cause")
            current = entry.epoch >= self._newest - 1
            text = f"node {self.design.network.ids[entry.node]} restarted ({cause})"
            self._note(entry.epoch, entry.node, "reboot", text, notes, now() if current else "")
        self._oldest = min(self._oldest, entry.epoch)
        if entry.kind != record.BOOT:
            self._newest = max(self._newest, entry.epoch)
        return [entry]

    def _show(self, entry: record.Record) -> None:
        node, epoch = entry.node, entry.epoch
        if entry.kind == record.READING and epoch >= self._readings.get(node, (0, None))[0]:
            self._readings[node] = epoch, entry.values[0] if len(entry.values) == 1 else None
        if entry.kind != record.RESULT:
            return
        whole = len(self.design.network) * len(self.design.blueprint.names)
        self._parts[epoch] = self._parts.get(epoch, whole) - len(entry.values)
        if self._parts[epoch] <= 0:
            del self._parts[epoch]
            self.complete.add(epoch)
        if entry.values and not entry.first and (node not in self.latest or epoch > self.latest[node].epoch):
            read_in, reading = self._readings.get(node, (-1, None))
            self.latest[node] = Latest(
                epoch, entry.status, entry.values[0], reading if read_in == epoch else None, now()
            )

    def _time_of(self, epoch: int, clock: Answered) -> str:
        """When an epoch began. Unknown from before the board booted: the network may have been off."""
        status, timing = clock.status, self.design.timing
        if status.epoch is None:
            return now() if epoch >= status.resume else ""
        began, length_s = clock.time - status.round * timing.round_us / 1e6, timing.epoch_s
        if epoch < status.epoch:
            if status.since is None or epoch < status.since:
                return ""
            if not timing.period_rounds:  # epochs stretch under loss
                length_s = (began - clock.time + status.since_s) / (status.epoch - status.since)
        moment = min(began + (epoch - status.epoch) * length_s, time.time())
        return datetime.fromtimestamp(moment).astimezone().isoformat(timespec="seconds")

    def _note(self, epoch: int, node: int | None, kind: str, text: str, notes: list[str], when: str) -> None:
        self._writer.event(epoch, node, kind, text, when)
        notes.append(f"epoch {epoch}: {text}")

    def _answered(self, news: Answered, notes: list[str]) -> None:
        status = news.status
        self._clocks[status.mac] = news
        self._newest = max(self._newest, status.resume - 1)
        if status.mac in self._lost:
            self._lost.remove(status.mac)
            text = f"node {status.node} is back, on {news.port}"
            self._note(self._newest, self.design.network.ids.index(status.node), "gap", text, notes, now())
        if status.sensor_fault and status.sensor_fault != self._faults.get(status.mac):
            notes.append(f"node {status.node} cannot read its sensor: {status.sensor_fault}")
        self._faults[status.mac] = status.sensor_fault

    def _gone(self, news: Lost, notes: list[str]) -> None:
        if news.status.mac not in self._lost:
            self._lost.add(news.status.mac)
            text = (
                f"lost the cable to node {news.status.node}, and waiting for it "
                f"({news.reason.split('. ')[0]})"
            )
            self._note(
                self._newest, self.design.network.ids.index(news.status.node), "gap", text, notes, now()
            )

    def _mark_gaps(self) -> None:
        """Only at the end, since logs and relays fill in late. The newest epoch may still be on its way."""
        ids = self.design.network.ids
        epochs: list[list[int]] = [[] for _ in ids]
        with Run(self._writer.path) as run:
            marked = {event.text for event in run.events()}
            for epoch, kind, node, first, *_ in run.records():
                if kind == record.RESULT and not first:
                    epochs[node].append(epoch)
            numbers = run.numbers
        for node, held in enumerate(epochs if numbers else ()):
            for before, after in pairwise([numbers[0] - 1, *held, numbers[-1]]):
                span = f"epoch {before + 1}" if after - before == 2 else f"epochs {before + 1} to {after - 1}"
                text = f"no result came from node {ids[node]} for {span}"
                if after - before > 1 and text not in marked:
                    self._writer.event(before + 1, node, "gap", text)


def collect_run(
    project: Project,
    design: Design,
    ports: Sequence[str],
    out: Path,
    *,
    seconds: float | None = None,
    epochs: int | None = None,
    overwrite: bool = False,
    append: bool = False,
    watch: Callable[[Collector], None] = lambda collector: None,
) -> Collector:
    """Collects until `seconds` have passed, `epochs` are complete, or Ctrl-C; `watch` sees each step."""
    with (
        Collector(project, design, ports, out, overwrite=overwrite, append=append) as collector,
        contextlib.suppress(KeyboardInterrupt),
    ):
        end = time.monotonic() + (math.inf if seconds is None else seconds)
        while collector.fetching or epochs is None or len(collector.complete) < epochs:
            late_s = time.monotonic() - end
            # An epoch whose results are just coming in is worth a moment more, and a log all it takes.
            if late_s >= 0 and not collector.fetching and (late_s >= _LINGER_S or not collector.expecting):
                break
            collector.pump()
            watch(collector)
    return collector
