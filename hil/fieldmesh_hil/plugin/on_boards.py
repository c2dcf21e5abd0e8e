"""A test's network on boards, reached through nothing but their serial ports.

Boards do not pause between two calls of `run`, so the epoch under way is let go by. The test's own count
leaves those epochs out; schedules, fed readings and replayed rows all follow that count.
"""

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NoReturn

import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Collector, Remote, Status, deploy_boards
from fieldmesh.fleet.link import BoardError, PortLost
from fieldmesh.provision import node_config
from fieldmesh.runs import Run, RunWriter
from fieldmesh_hil.emulator.faults import SENSOR_KINDS, Fault
from fieldmesh_hil.emulator.input_log import InputWriter
from fieldmesh_hil.emulator.station import Fed, Reading, Station
from fieldmesh_hil.mixed.rig import index_of, output
from fieldmesh_hil.mixed.wired import FOREIGN_MAIN, InputFetcher
from fieldmesh_hil.plugin.backend import Backend, Setup
from fieldmesh_node import record

__tracebackhide__ = True

_STEP_S = 0.05
_LINGER_S = 3.0  # for the records of a node that has moved on
_PATIENCE_S = 60.0
_LONGEST_STRETCH = 14  # of an epoch, under loss
_FED_AHEAD = 8  # epochs
_WIDEST_FED = 12  # values that fit one command


def _refuse(ports: list[str]) -> bool:
    raise BoardError(ports[0], FOREIGN_MAIN)


class OnBoards(Backend):
    """`loss` is made by dropping frames. Without `nodes`, deploy chooses the ports' ids."""

    def __init__(self, setup: Setup, ports: Sequence[str], loss: float, nodes: Sequence[str] = ()) -> None:
        super().__init__(setup)
        project, design = setup.project, setup.design
        self._network, self._loss = design.network, loss
        replayed = all(board["sensor"] is None for board in design.boards.values())
        self._inputs = setup.task.inputs(project, design) if replayed else None
        # Only the stations' sensors are used: they work out what to feed.
        self._stations = [
            Station(node, _no_kernel, self._inputs, 0, 0, list(design.parts))
            for node in range(len(design.network))
        ]
        self._started = False
        self._skipped = 0  # epochs, between the test's count and the boards'
        self._awaited: list[tuple[int, int, Callable[[], None]]] = []  # (epoch, round, action)
        self._timers: list[tuple[float, Callable[[], None]]] = []
        self._to_feed: dict[tuple[int, int], Reading] = {}  # by epoch and node
        self._fed: set[tuple[int, int]] = set()
        self._seen: dict[int, Status] = {}
        self._events: list[tuple[int, str]] = []
        logged = {index_of(design, node): path for node, path in setup.rig.log_inputs.items()}

        outcome = deploy_boards(
            project, design, ports, nodes=nodes, first=setup.first, start=False, confirm=_refuse
        )
        if len(outcome.boards) < len(design.network):  # boards that are left over do no harm
            outcome.check()
            raise FieldmeshError("--mesh-port names one board twice. Give each node its own.")
        with ExitStack() as stack:
            stack.callback(self._write_events)
            used = [board.port for board in outcome.boards]
            self._collector = stack.enter_context(Collector(project, design, used, setup.path))
            if self._collector.failed:
                raise FieldmeshError("\n".join(self._collector.failed.values()))
            self.reader = stack.enter_context(Run(setup.path, setup.task))
            stack.callback(self._mend_all)
            self._fetchers = {}
            for node, path in logged.items():
                stored = node_config(design, setup.task, node)
                writer = InputWriter(
                    stack.enter_context(output(path, setup.project)), design, stored, "board"
                )
                stack.callback(writer.close)
                self._fetchers[node] = InputFetcher(self._remote(node), writer)
            for node in self._live():
                self._restore(node)
            self._cleanup = stack.pop_all()

    def _remote(self, node: int) -> Remote:
        """Waits for a port that has vanished in a reboot."""
        name, deadline = self._network.ids[node], time.monotonic() + _PATIENCE_S
        while (remote := self._collector.remotes.get(name)) is None:
            if time.monotonic() > deadline:
                raise FieldmeshError(f"The port of node {name} has gone. Check its cable and its power.")
            self._collector.pump()
        return remote

    def _live(self) -> list[int]:
        return list(range(len(self._network)))

    def _look(self, node: int) -> Status:
        status, before = self._remote(node).status(_PATIENCE_S), self._seen.get(node)
        self._seen[node] = status
        if before and before.boots != status.boots:
            self._restore(node)
        return status

    # Running

    def run(self, epochs: int) -> range:
        counted = range(self.epoch, self.epoch + epochs)
        self._schedule_feeding(counted)
        if self._live():
            self._find_start()
        span = range(counted.start + self._skipped, counted.stop + self._skipped)
        if not self._started:
            self._started = True
            self._act(span.start, 0)
            for node in self._live():
                self._remote(node).start()
        self._follow(span)
        self.epoch = counted.stop
        return span

    def _find_start(self) -> None:
        """Settles on the first epoch that can still be fed."""
        for _ in range(10):
            resume = max(self._look(node).resume for node in self._live())
            self._skipped = max(self._skipped, resume - self.epoch)
            self._fed.clear()
            if self._feed_up_to(self.epoch):
                return
        raise FieldmeshError(
            "The epochs pass faster than the boards can be fed. Set period_s in the project."
        )

    def _follow(self, span: range) -> None:
        timing = self._setup.design.timing
        patience_s = _PATIENCE_S + timing.listen_us / 1e6 + _LONGEST_STRETCH * timing.epoch_s
        furthest, moved = -1, time.monotonic()
        past: dict[int, float] = {}  # when each node was first seen beyond the span
        for turn in itertools.count():
            self._collector.pump(_STEP_S)
            self._fetch_inputs()
            live, now = self._live(), time.monotonic()
            if live:
                node = live[turn % len(live)]
                status = self._look(node)
                epoch = -1 if status.epoch is None else status.epoch
                if epoch > furthest:
                    furthest, moved = epoch, now
                if epoch >= span.stop:
                    past.setdefault(node, now)
                if epoch >= span.start:
                    self._act(*min((epoch, status.round), (span[-1], math.inf)))
            self._act_on_timers()
            self._feed_up_to(max(furthest, span.start) - self._skipped + _FED_AHEAD)
            done = self._reported(span[-1]) | {
                node for node, since in past.items() if now - since > _LINGER_S
            }
            if done >= set(self._live()) and (self._live() or not self._timers):
                return
            if now - moved > patience_s:
                raise FieldmeshError(f"No epoch has begun in {patience_s:.0f} s. Check the boards' power.")

    def _reported(self, epoch: int) -> set[int]:
        """The nodes whose last record of the epoch has come."""
        return {row[2] for row in self.reader.rows(epoch, record.HEALTH)}

    def _act(self, epoch: int, round: float) -> None:
        now = (epoch - self._skipped, round)
        due = [entry for entry in self._awaited if entry[:2] <= now]
        self._awaited = [entry for entry in self._awaited if entry[:2] > now]
        for _, _, action in sorted(due, key=lambda entry: entry[:2]):
            action()

    def _act_on_timers(self) -> None:
        for timer in [timer for timer in self._timers if timer[0] <= time.monotonic()]:
            self._timers.remove(timer)
            timer[1]()

    def _fetch_inputs(self) -> None:
        for node, fetcher in list(self._fetchers.items()):
            if node not in self._live() or not fetcher.fetch():
                del self._fetchers[node]
                if fetcher.overflowed:
                    warnings.warn(
                        f"The log of node {self._network.ids[node]} ends early, as its cable is too slow. "
                        "Raise slot_ms, or use --mesh=mixed.",
                        stacklevel=1,
                    )

    # Readings

    def feed(self, node: int, epoch: int, reading: Fed) -> None:
        if len(reading or ()) > _WIDEST_FED:
            pytest.skip(f"a reading fed to a board can have at most {_WIDEST_FED} values")
        if (
            isinstance(reading, dict)
            and self._inputs is None
            and len(reading) < len(self._setup.design.parts)
        ):
            pytest.skip("a board with a sensor is fed all its quantities or none")
        self._stations[node].feed(epoch, reading)

    def _schedule_feeding(self, epochs: range) -> None:
        width = len(self._setup.design.parts) or 1
        rows = self._started and self._inputs is not None and self._inputs.values.shape[2] == width
        self._to_feed = {}
        for epoch, station in itertools.product(epochs, self._stations):
            faulty = any(
                since <= epoch < since + (fault.epochs or math.inf)
                for fault, (since, _) in station.sensor_faults.items()
            )
            if rows or faulty or epoch in station.fed:
                self._to_feed[epoch, station.index] = station.read(epoch)

    def _feed_up_to(self, last: int) -> bool:
        """False if a node had begun one of these epochs already."""
        in_time, live = True, self._live()
        for (epoch, node), reading in self._to_feed.items():
            if epoch <= last and node in live and (epoch, node) not in self._fed:
                self._fed.add((epoch, node))
                try:
                    self._remote(node).feed(epoch + self._skipped, reading)
                except BoardError as error:
                    if "has begun" not in str(error):
                        raise
                    in_time = False
        return in_time

    # Faults

    def _obstacle(self, fault: Fault) -> str | None:
        """Why the fault cannot be made here."""
        if fault.kind in SENSOR_KINDS:
            needs_reading = fault.kind == "drift" or (fault.kind == "stuck" and fault.value is None)
            needs_reading |= bool(fault.quantity)  # that of the others
            if self._inputs is None:
                return "the host does not know what a real sensor will read" if needs_reading else None
            wide = fault.kind != "missing" and self._inputs.values.shape[2] > _WIDEST_FED
            return f"a fed reading can have at most {_WIDEST_FED} values" if wide else None
        if fault.kind == "loss" and (fault.link or fault.burst):
            return "a board drops frames one by one, whoever sent them"
        if fault.kind == "reboot" and (fault.epochs or fault.rounds):
            return "a serial port cannot keep a board off"
        return (
            None if fault.kind in ("loss", "deaf", "silence", "reboot") else "a serial port cannot cause it"
        )

    def add(self, fault: Fault) -> None:
        if obstacle := self._obstacle(fault):
            pytest.skip(f"the fault {fault} needs the emulator: {obstacle}")
        if fault.kind in SENSOR_KINDS:
            since = self.epoch if fault.epoch is None else fault.epoch + (fault.round > 0)
            for node in fault.indices(self._network):
                self._stations[node].sensor_faults[fault] = since, None
        epoch = max(self.epoch, fault.epoch or 0)
        if fault.round or fault.epoch == epoch:
            self._awaited.append((epoch, fault.round, partial(self._start, fault, epoch)))
        else:
            self._start(fault, epoch)

    def _start(self, fault: Fault, epoch: int) -> None:
        self._events.append((epoch + self._skipped, str(fault)))
        if fault.kind == "reboot" and not (fault.epochs or fault.rounds):
            for node in set(fault.indices(self._network)) & set(self._live()):
                self._reboot(node)
                self._restore(node)
            return
        self.active.append(fault)
        self._switch(fault)
        if fault.epochs:
            self._awaited.append((epoch + fault.epochs, fault.round, partial(self.end, fault)))
        elif fault.rounds:
            length_s = fault.rounds * self._setup.design.timing.round_us / 1e6
            self._timers.append((time.monotonic() + length_s, partial(self.end, fault)))

    def end(self, fault: Fault) -> None:
        if fault in self.active:
            self.active.remove(fault)
            epoch = max((status.epoch or 0 for status in self._seen.values()), default=0)
            self._events.append((epoch, f"end of {fault}"))
            for station in self._stations:
                station.sensor_faults.pop(fault, None)
            self._switch(fault)

    def _reboot(self, node: int) -> None:
        with contextlib.suppress(PortLost):  # a native USB port goes with the chip, and comes back
            self._remote(node).reboot()

    def _switch(self, fault: Fault) -> None:
        """Makes the boards match `active`, which this fault has just entered or left."""
        if fault.kind not in SENSOR_KINDS:
            for node in fault.indices(self._network) or self._live():
                self._set_radio(node)

    def _restore(self, node: int) -> None:
        """Tells a node all that it forgets in a reboot."""
        self._fed = {key for key in self._fed if key[1] != node}
        self._set_radio(node)

    def _set_radio(self, node: int) -> None:
        delivery, silent = 1 - self._loss, False
        for fault in self.active:
            if node in (fault.indices(self._network) or [node]):
                silent |= fault.kind == "silence"
                delivery *= {"deaf": 0, "loss": 1 - (fault.share or 0)}.get(fault.kind, 1)
        self._remote(node).drop(1 - delivery)
        self._remote(node).silence(silent)

    def _mend_all(self) -> None:
        """The boards go on running after the test, and should do so unharmed."""
        for node in self._live():
            if remote := self._collector.remotes.get(self._network.ids[node]):
                with contextlib.suppress(BoardError):
                    remote.drop(0)
                    remote.silence(False)

    def _write_events(self) -> None:
        setup = self._setup
        if self._events:
            with RunWriter(setup.path, setup.design, setup.task, {}, append=True) as writer:
                for epoch, text in self._events:
                    writer.event(epoch, None, "fault", text)


def _no_kernel(*arguments: object) -> NoReturn:
    raise NotImplementedError
