"""Gathers the records of a running network, from one cable or many, into a run."""

import contextlib
import errno
import math
import queue
import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Self

import numpy as np

from fieldmesh.contract import Design
from fieldmesh.fleet import link
from fieldmesh.fleet.attachment import Attachment
from fieldmesh.fleet.collected import OpenStore, Store, task_and_inputs
from fieldmesh.fleet.continuity import Continuity
from fieldmesh.fleet.listener import (
    Answered,
    Crashed,
    Earlier,
    Fetched,
    Heard,
    Listener,
    Lost,
    News,
    Shared,
    Superseded,
)
from fieldmesh.fleet.remote import Remote, Status
from fieldmesh.project import Project
from fieldmesh.project.outputs import check_output, sparing
from fieldmesh.runs import Run, RunWriter
from fieldmesh.runs.app_records import fault_in
from fieldmesh.runs.node_faults import RESET_CAUSES, NodeFault
from fieldmesh.runs.schema import row_of
from fieldmesh.runs.writer import now
from fieldmesh_node import record
from fieldmesh_node.sensors import in_words

_BATCH_S = 0.1  # records that come within this time share one commit
_LINGER_S = 2.0
_REMEMBERED_EPOCHS = 100


@dataclass
class Latest:
    """A node's newest result that the run holds."""

    epoch: int
    status: int
    value: float
    reading: float | None
    time: str  # when it came
    readings: Sequence[float] = ()  # one for each quantity, or none
    values: dict[int, float] = field(default_factory=dict)  # all that have come, by their place


def _in_words(status: Status) -> str:
    """The first release gives a sensor's error as Python prints it."""
    found = re.fullmatch(r"OSError\((19|110|116),?\)", status.sensor_fault)
    codes = {"19": errno.ENODEV}
    return in_words(OSError(codes.get(found[1], errno.ETIMEDOUT))) if found else status.sensor_fault


class Collector:
    """Attaches to running nodes without disturbing them. Call `pump` until done, within `with`.

    The run is of the design that the boards run, which is the attribute `design`. If the argument `design`
    is another or None, that one is sought in the project's folder, or else rebuilt from a board, which
    restarts it. With `design_id`, or when appending, the run is of that design, and boards that have since
    been given another yield what their logs hold of it.

    All that its attributes show is on disk already: `latest` by node index, `complete` (the epochs of
    which every node's result has come) and `notes` (reboots and gaps, for people). `remotes` are the
    nodes on a cable, by id, for commands from any thread. `failed` has the ports that could not be used.
    `superseded` is set once a board has come back with another design.

    If the boards turn out to count their epochs afresh, the run is left as it is and a new one beside it
    takes their records. `path` is the run in use.

    In place of a path, `out` may be a function that gives a `Store`. Committing and closing that is left to
    the caller.
    """

    def __init__(
        self,
        project: Project,
        design: Design | None,
        ports: Sequence[str],
        out: Path | OpenStore,
        *,
        overwrite: bool = False,
        append: bool = False,
        design_id: str | None = None,
    ) -> None:
        if not callable(out):
            with sparing(project):
                check_output(out, overwrite or append, run=True)
        known = [design] if design else []
        if append and not callable(out) and out.is_file():
            with Run(out) as earlier:
                known.append(earlier.design)
            design_id = design_id or earlier.design.id
        self.latest: dict[int, Latest] = {}
        self.complete: set[int] = set()
        self.superseded: Superseded | None = None
        self._writer: RunWriter | None = None
        self._news: queue.SimpleQueue[News] = queue.SimpleQueue()
        self._earlier: set[str] = set()  # other designs that the logs hold
        self._parts: dict[int, int] = {}  # by epoch: results' values still to come
        self._readings: dict[int, tuple[int, Sequence[float]]] = {}  # by node: its newest epoch and reading
        self._clocks: dict[str, Answered] = {}  # by MAC: its latest status
        self._lost: set[str] = set()  # MACs
        self._faults: dict[tuple[str, int], str] = {}  # by node id and fault: the words last told
        self._app_faults: dict[tuple[str, str, str], int] = {}  # by node, kind and place: its latest epoch
        self._oldest, self._newest = math.inf, 0
        self._fetching = True
        self._unshown: list[record.Record] = []  # this and the next wait for a commit
        self._untold: list[str] = []

        ports = link.distinct(ports)
        boards = Attachment(project, ports, known, design_id)
        self.design, self.failed, self.notes = boards.design, boards.failed, boards.notes
        if design and boards.running and design.id != self.design.id:
            self.notes.append(
                f"The boards run design {self.design.id}, and the project now gives {design.id}. They are "
                "collected as they are. To change that, run `fieldmesh update`; their logs are kept."
            )
        self._before_restart = boards.before_restart
        self._shared = Shared(self.design.id, self._news.put)
        self.remotes: dict[str, Remote] = self._shared.remotes
        self._shared.strangers = {link.device_of(usb.name) for usb in link.usb_ports()}
        self._shared.strangers -= set(map(link.device_of, ports))
        try:
            task, inputs = task_and_inputs(project, self.design)
            self._project, self._out, self._task, self._inputs = project, out, task, inputs
            continued = callable(out) or (append and out.is_file())
            self._into = (
                out(self.design, task, inputs) if callable(out) else self._open(out, overwrite, append)
            )
        except BaseException:
            boards.close()
            raise
        self._rows_have_times = inputs is not None and inputs.times is not None
        # The table may have been edited since another design than the project's was deployed.
        self._unproven_rows = None if design and design.id == self.design.id else inputs
        for heard in boards.logged:
            self._news.put(heard)
        for mac in {heard.mac for heard in boards.logged}:
            self._news.put(Fetched(mac))
        trusted = [] if continued else [status.mac for _, status in boards.running.values()]
        self._continuity = Continuity(lambda: self._into.paths, self._count_afresh, trusted)
        self._listeners = [Listener(self._shared, *pair) for pair in boards.running.values()]
        for listener in self._listeners:
            listener.start()

    def _open(self, path: Path, overwrite: bool = False, append: bool = False, **about: str) -> Store:
        self._writer = RunWriter(
            path, self.design, self._task, {"source": "boards", **about}, self._inputs,
            overwrite=overwrite, append=append, durable=True, project=self._project,
        )  # fmt: skip
        return self._writer

    def _count_afresh(self, evidence: str) -> None:
        out = self._out
        if callable(out):
            self._into, place = out(self.design, self._task, self._inputs, afresh=True), "a new run"
        else:
            assert self._writer
            self._writer.mark_gaps()
            self._writer.close()
            self._writer = None
            names = (out.with_name(f"{out.stem}-{number}{out.suffix}") for number in count(2))
            place = str(next(name for name in names if not name.exists()))
            self._into = self._open(Path(place), afresh=now())
        for known in (self.latest, self.complete, self._parts, self._readings, self._unshown):
            known.clear()
        self._oldest, self._newest = math.inf, 0
        self._untold.append(
            f"The boards count their epochs afresh, as after `deploy --first`: {evidence}. That run is kept "
            f"as it is, and their records go to {place}."
        )

    @property
    def path(self) -> Path | None:
        return self._writer.path if self._writer else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        self._shared.stop.set()
        for listener in self._listeners:
            listener.join()
        try:
            self.pump(0)
            self._take(self._continuity.rest())
            if self._writer:
                self._writer.mark_gaps()  # only at the end, since logs and relays fill in late
        finally:
            if self._writer:
                self._writer.close(finished=kind in (None, KeyboardInterrupt))

    @property
    def fetching(self) -> bool:
        """Whether a board's flash log is still coming in."""
        return self._fetching

    @property
    def listening(self) -> bool:
        """Whether any board runs the design. If none does, nothing comes after their logs."""
        return bool(self._listeners)

    @property
    def expecting(self) -> bool:
        """Whether only some of the newest epoch's results have come."""
        newest = max((latest.epoch for latest in self.latest.values()), default=None)
        return newest is not None and newest not in self.complete

    def pump(self, duration_s: float = _BATCH_S) -> None:
        """Waits that long, then writes and commits what has come."""
        time.sleep(duration_s)
        self._fetching = any(listener.fetching for listener in self._listeners)
        screen = self._continuity.screen
        self._take(passed for _ in range(self._news.qsize()) for passed in screen(self._news.get()))

    def _take(self, all_news: Iterable[News]) -> None:
        added, notes = self._unshown, self._untold
        for news in all_news:
            if isinstance(news, Heard):
                with contextlib.suppress(ValueError):
                    added += self._store(news, notes)
            elif isinstance(news, Answered):
                self._answered(news, notes)
            elif isinstance(news, Crashed):
                node, text = self.design.network.ids.index(news.node), f"node {news.node}: {news.cause}"
                self._note(self._newest, node, "crash", text, notes, now())
            elif isinstance(news, Earlier):
                self._point_to(news, notes)
            elif isinstance(news, Superseded):
                if news != self.superseded:
                    notes.append(
                        f"The board on {news.port} has gone on to design {news.design}, which needs another "
                        "run."
                    )
                self.superseded = news
            elif isinstance(news, Lost):
                self._gone(news, notes)
        if self._writer:
            self._writer.commit()
        self.notes += notes
        for entry in added:
            self._show(entry)
        self._unshown, self._untold = [], []

    def forget(self) -> None:
        """Empties `notes`, and drops all but the latest epochs from `complete`, so that memory stays flat."""
        oldest = self._newest - _REMEMBERED_EPOCHS
        self.notes.clear()
        self.complete = {epoch for epoch in self.complete if epoch > oldest}
        self._parts = {epoch: left for epoch, left in self._parts.items() if epoch > oldest}

    def _store(self, news: Heard, notes: list[str]) -> list[record.Record]:
        entry = record.Record(news.data)
        if self._rows_have_times and self._contradicts_table(entry):
            self._rows_have_times = False
            notes.append(
                "The boards replay other readings than the project's table has, so its times are not used."
            )
        began = None if self._rows_have_times else self._time_of(entry.epoch, news.mac)
        if not self._into.add(news.data, began):
            return []
        # The boot that a deploy causes is news only if the run has epochs from before it.
        if entry.kind == record.BOOT and (not entry.round or entry.epoch > self._oldest):
            cause = "deploy" if entry.round else RESET_CAUSES.get(entry.status, "unknown cause")
            current = entry.epoch >= self._newest - 1
            text = f"node {self.design.network.ids[entry.node]} restarted ({cause})"
            self._note(entry.epoch, entry.node, "reboot", text, notes, now() if current else "")
        if entry.kind == record.FAULT:
            self._tell_of(NodeFault.of(row_of(news.data, len(self.design.network))), notes)
        if entry.kind == record.APP:
            self._tell_of_app(news.data, notes)
        self._oldest = min(self._oldest, entry.epoch)
        if entry.kind != record.BOOT:
            self._newest = max(self._newest, entry.epoch)
        return [entry]

    def _tell_of(self, fault: NodeFault, notes: list[str]) -> None:
        """Boards repeat themselves, for any cable that may come."""
        ids = self.design.network.ids
        text = f"node {ids[fault.node]} {fault.words(ids)}"
        if fault.fresh or self._faults.get((ids[fault.node], fault.code)) != text:
            self._faults[ids[fault.node], fault.code] = text
            self._note(fault.epoch, fault.node, "fault", text, notes, "")

    def _tell_of_app(self, data: bytes, notes: list[str]) -> None:
        """A fault that comes in every epoch is told once."""
        if fault := fault_in(self.design, row_of(data, len(self.design.network))):
            key = fault.node, fault.kind, fault.place
            if abs(fault.epoch - self._app_faults.get(key, -2)) > 1:
                notes.append(f"epoch {fault.epoch}: {fault}")
            self._app_faults[key] = fault.epoch

    def _contradicts_table(self, entry: record.Record) -> bool:
        rows, is_reading = self._unproven_rows, (entry.kind, entry.status) == (record.READING, record.PRESENT)
        if rows is None or not is_reading or entry.node >= len(self.design.network):
            return False
        listed = rows.row(entry.epoch)[entry.node].astype(np.float32)
        return not np.array_equal(listed, entry.values, equal_nan=True)

    def _show(self, entry: record.Record) -> None:
        node, epoch = entry.node, entry.epoch
        if entry.kind == record.READING and epoch >= self._readings.get(node, (0, None))[0]:
            fits = len(entry.values) == (len(self.design.parts) or 1)
            self._readings[node] = epoch, entry.values if fits else ()
        if entry.kind != record.RESULT:
            return
        size = self.design.blueprint.result_size  # beyond it lies the set of the nodes left out
        whole, own = len(self.design.network) * size, entry.values[: max(0, size - entry.first)]
        self._parts[epoch] = self._parts.get(epoch, whole) - len(own)
        if self._parts[epoch] <= 0:
            del self._parts[epoch]
            self.complete.add(epoch)
        if entry.values and not entry.first and (node not in self.latest or epoch > self.latest[node].epoch):
            read_in, read = self._readings.get(node, (-1, ()))
            read = read if read_in == epoch else ()
            self.latest[node] = Latest(epoch, entry.status, own[0], read[0] if read else None, now(), read)
        if node in self.latest and epoch == self.latest[node].epoch:
            self.latest[node].values.update(enumerate(own, entry.first))

    def _time_of(self, epoch: int, mac: str) -> str:
        """When an epoch began. Unknown from before the board booted: the network may have been off."""
        clock = self._before_restart.get(mac)
        if clock is None or epoch >= clock.status.resume:
            clock = self._clocks.get(mac)
        if clock is None or clock.status.design != self.design.id:
            return ""
        status, timing = clock.status, self.design.timing
        if status.epoch is None:
            return now() if epoch >= status.resume else ""
        began, length_s = clock.moment - status.round * timing.round_us / 1e6, timing.epoch_s
        if epoch < status.epoch:
            if status.since is None or epoch < status.since:
                return ""
            if not timing.period_rounds:  # epochs stretch under loss
                length_s = (began - clock.moment + status.since_s) / (status.epoch - status.since)
        moment = min(began + (epoch - status.epoch) * length_s, time.time())
        return datetime.fromtimestamp(moment).astimezone().isoformat(timespec="seconds")

    def _note(self, epoch: int, node: int | None, kind: str, text: str, notes: list[str], when: str) -> None:
        self._into.event(epoch, node, kind, text, when)
        notes.append(f"epoch {epoch}: {text}")

    def _answered(self, news: Answered, notes: list[str]) -> None:
        status = news.status
        self._clocks[status.mac] = news
        self._newest = max(self._newest, status.resume - 1)
        if status.mac in self._lost:
            self._lost.remove(status.mac)
            text = f"node {status.node} is back, on {news.port}"
            self._note(self._newest, self.design.network.ids.index(status.node), "gap", text, notes, now())
        if status.sensor_fault:  # the first release has no record for it
            node = self.design.network.ids.index(status.node)
            self._tell_of(NodeFault(self._newest, node, record.SENSOR_FAILED, 0, 0, _in_words(status)), notes)

    def _point_to(self, news: Earlier, notes: list[str]) -> None:
        if news.design not in self._earlier:
            self._earlier.add(news.design)
            notes.append(
                f"The log of node {news.node} also holds records of an earlier design. To collect those, "
                f"give --design {news.design} and another --out."
            )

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


def collect_run(
    project: Project,
    design: Design | None,
    ports: Sequence[str],
    out: Path,
    *,
    seconds: float | None = None,
    epochs: int | None = None,
    overwrite: bool = False,
    append: bool = False,
    design_id: str | None = None,
    watch: Callable[[Collector], None] = lambda collector: None,
) -> Collector:
    """Collects until `seconds` have passed, `epochs` are complete, or Ctrl-C; `watch` sees each step."""
    with (
        Collector(
            project, design, ports, out, overwrite=overwrite, append=append, design_id=design_id
        ) as collector,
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
            if not collector.listening:
                break
    return collector
