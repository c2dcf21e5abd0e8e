"""The engine `firmware`: real kernels and real frames, in virtual time. One seed gives one run."""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush
from math import trunc
from pathlib import PurePath
from random import Random
from typing import Any

from fieldmesh.contract import Blueprint, Design, HostTask, Inputs
from fieldmesh.contract.own_node import load_node_half
from fieldmesh.errors import FieldmeshError
from fieldmesh.provision import node_config
from fieldmesh_hil.emulator.app_host import EmulatedApp
from fieldmesh_hil.emulator.battery import Battery
from fieldmesh_hil.emulator.faults import FRAME_KINDS, LINK_KINDS, SENSOR_KINDS, Fault
from fieldmesh_hil.emulator.radio import Impairment, Radio
from fieldmesh_hil.emulator.station import Station
from fieldmesh_hil.emulator.tampering import Tampering
from fieldmesh_node import config, record, ticks
from fieldmesh_node.frame import EPOCH, HEADER_SIZE, PAYLOAD_SIZE, PHASE, ROUND, TAG_SIZE, Seal, header_of
from fieldmesh_node.node import Node
from fieldmesh_node.power.sleeper import SleepingNode

_REBOOT_US = 700_000
_CRYSTAL_PPM = 50
_DELIVERY_EPOCHS, _DELIVERY_ROUNDS = 2, 8  # for which a run goes on at its end; between looks
_MOST_UNDELIVERED = 10_000
_IN_STEP_US = 250  # the kernel does not follow a clock that is ahead by less than this
_BEHIND_US = 10_000  # a node with less work before it reads each frame long before its ring can fill
_FRAMING = HEADER_SIZE + TAG_SIZE


def _ignore(*what: object) -> None:
    pass


class Emulator:
    """A network whose nodes boot at random moments, with clocks that drift and ticks that soon wrap.

    Times are microseconds. Set the `on_...` attributes to watch it, and a station's `boot`, before the
    first `run`, to put something else in its kernel's place.
    """

    def __init__(
        self, design: Design, task: HostTask, inputs: Inputs | None, seed: int = 0, first: int = 0
    ) -> None:
        self.design = design
        self.now = 0
        self.epoch = first - 1  # the latest that any node has begun
        self.on_record: Callable[[bytes], object] = _ignore
        self.on_frame: Callable[[int, int, bytes], object] = _ignore  # time, sender, frame
        self.on_fault: Callable[[Fault, bool], object] = _ignore  # and whether it starts or ends
        self.on_epoch: Callable[[int], object] = _ignore  # when the first node begins it
        self.collected: int | None = None  # a node with a cable: `on_record` then gets only what it prints
        self._undelivered: set[bytes] = set()  # results on their way to that cable, by their headers
        self._random = random = Random(seed)
        # The project's own key stays out of the emulator, and so out of its captures.
        self.key = random.randbytes(32)
        self._follow(design)
        self.radio = Radio(design.network, Random(random.random()))
        self._tampering = Tampering(design, self.key, Random(random.random()))
        self._overhearing = False
        self._events: list[tuple[int, int, Callable[[Any], None], Any]] = []
        self._order = itertools.count()
        self._awaited: list[tuple[int, int, Callable[[], None]]] = []  # (epoch, round, action)
        self._timed: list[list[Callable[[], None]]] = []  # those of this epoch, each emptied once it is done
        self._active: list[Fault] = []
        self._last, self._unfinished = first, set[int]()

        if design.firmware_source is not None:
            install_task(design.blueprint.firmware, design.firmware_source, design.blueprint)
        self.configs = [node_config(design, task, node) for node in range(len(design.network))]
        self.stations = [
            Station(
                node,
                partial(self._boot, node),
                inputs,
                first,
                random.uniform(-_CRYSTAL_PPM, _CRYSTAL_PPM),
                list(design.parts),
            )
            for node in range(len(design.network))
        ]
        for station in self.stations:
            station.costs = design.costs(station.index)
            if design.power_of(station.index):
                station.battery = Battery(design, station.index, Random(random.random()))
            if design.app:
                station.app = EmulatedApp(design, config.decode(self.configs[station.index]), seed)
            self.at(random.randrange(design.timing.listen_us), partial(self._power_on, station))

    def _follow(self, design: Design) -> None:
        """Takes the design by which frames are opened once for all their receivers."""
        self._seal: Seal | None = Seal(self.key, design.id)  # None while the nodes' designs differ
        self._round_us, self._rounds = design.timing.round_us, design.timing.rounds
        self._floods = design.timing.floods  # such a task passes on what it has heard in the same round
        self._sampling = design.blueprint.work.sampling_rounds
        self._slot_us = design.timing.slot_width_us

    def _boot(self, node: int, read: Any, now: int, resume: int) -> Node:
        battery = self.stations[node].battery
        if battery is None:
            return Node(config.decode(self.configs[node]), self.key, read, now, resume)
        kernel = battery.kernel(config.decode(self.configs[node]), self.key, read, now, resume)
        if "pin" in kernel.config.power:
            kernel.volts = lambda: battery.volts(self.now)
        return kernel

    # Running

    def at(self, time: int, action: Callable[[], None]) -> None:
        heappush(self._events, (time, next(self._order), _call, action))

    def run_through(self, last: int) -> None:
        """Runs until every node that is on has left the work of epoch `last` behind."""
        self._last = last
        self._unfinished = {station.index for station in self.stations}
        for station in self.stations:
            self._note_progress(station)
        events = self._events
        unfinished = self._unfinished
        while events and (unfinished or (self.epoch < last and self._any_alive())):
            self.now, _, handle, subject = heappop(events)
            handle(subject)

    def run_until_delivered(self, last: int) -> None:
        """Runs on, for a few epochs at most, while results up to `last` are on their way to the cable."""
        while self._events and self.epoch <= last + _DELIVERY_EPOCHS and self._any_alive():
            self._undelivered = {data for data in self._undelivered if record.Record(data).epoch <= last}
            if not self._undelivered:
                return
            self.run_for(_DELIVERY_ROUNDS * self._round_us)

    def run_for(self, duration_us: int) -> None:
        end, events = self.now + duration_us, self._events
        while events and events[0][0] <= end:
            self.now, _, handle, subject = heappop(events)
            handle(subject)
        self.now = end

    def _any_alive(self) -> bool:
        return any(not station.down for station in self.stations)

    def _note_progress(self, station: Station) -> None:
        node = station.node or (station.battery.sleeper if station.battery else None)
        if station.down or (node is not None and node.is_past(self._last)):
            self._unfinished.discard(station.index)

    def _wake(self, station: Station) -> None:
        node, now = station.node, self.now
        if station.alarm != now or node is None or station.stalls:
            return
        # A board puts frames off to keep its slot, so it is late only if the rest of its work does not fit.
        if station.busy_until > now:
            self._set_alarm(station, station.busy_until)
            return
        station.catch_up()
        frame = node.poll(own := station.ticks(now))
        costs = station.costs
        step_us = costs.frame_us if self._sampling and node.round < self._sampling else costs.step_us
        station.busy_until = now + station.put_off_us + (step_us + costs.send_us if node.working else 0)
        station.put_off_us = 0
        if frame is not None:
            if (trailer := len(frame) - _FRAMING - frame[HEADER_SIZE - 1]) > 0:
                station.busy_until += costs.trailer_us + int(trailer * costs.byte_us)
            self._send(station, frame)
        self._attend(station, node, own)

    def _send(self, station: Station, frame: bytes) -> None:
        now = self.now
        end = station.sent_until = self.radio.send(station.index, len(frame), now)
        heappush(self._events, (end, next(self._order), self._arrive, (station.index, frame, now)))
        self.on_frame(now, station.index, frame)
        if station.battery:
            station.battery.sending_us += end - now

    def _set_alarm(self, station: Station, time: int) -> None:
        station.alarm, station.easy_until = time, 0
        heappush(self._events, (time, next(self._order), self._wake, station))

    def _attend(self, station: Station, node: Node, own: int | None = None) -> None:
        """Sets the station's alarm for the kernel's deadline, and takes its records. `own` is its ticks."""
        app_us = self._run_app(station, station.app, node) if station.app else 0
        if station.node is None:
            return
        station.deadline = node.deadline
        wait = ticks.diff(node.deadline, station.ticks(self.now) if own is None else own)
        station.alarm, station.easy_until = self.now + (trunc(wait / station.rate) + 2 if wait > 0 else 0), 0
        heappush(self._events, (station.alarm, next(self._order), self._wake, station))
        if node.records:
            records = node.records[:]
            node.records.clear()
            station.print(records, self.now)
            self._take_records(station, records)
            kinds = {data[0] for data in records if data[2] | data[3] << 8 == station.number}
            long_us = app_us + station.costs.begin_us * (record.READING in kinds)
            long_us += station.costs.finish_us * (record.RESULT in kinds)
            if long_us:
                station.busy_until = self.now + long_us
            if station.index == self.collected:
                others = sum(data[2] | data[3] << 8 != station.number for data in records)
                station.busy_until = max(station.busy_until, self.now) + others * station.costs.record_us
            self._note_progress(station)
            if ticks.diff(node.epoch, self.epoch & ticks.MASK) > 0 and records[-1][0] == record.READING:
                self._begin(node.epoch)
        elif not node.working and self.epoch >= self._last:
            self._note_progress(station)
        # Up to then, an ordinary frame finds the node neither behind with its work nor about to speak.
        costs, now = station.costs, self.now
        if (
            station.alarm <= now + self._round_us + _IN_STEP_US
            and station.busy_until + station.put_off_us < now + _BEHIND_US
        ):
            station.frame_us = costs.frame_us
            station.easy_until = (station.alarm - costs.frame_us - costs.send_us) * (
                costs.frame_us < self._slot_us
            )
        if station.battery and not node.working:
            self._rest(station)

    def _take_records(self, station: Station, records: list[bytes]) -> None:
        for data in records:
            if self.collected in (None, station.index):
                self.on_record(data)
                self._undelivered.discard(data[: record.HEADER_SIZE])
            elif data[0] == record.RESULT:
                self._undelivered.add(data[: record.HEADER_SIZE])

    def _rest(self, station: Station) -> None:
        """Puts a station to sleep if its kernel allows that, once it has done and printed all."""
        node, battery, now = station.node, station.battery, self.now
        if battery is None or not isinstance(node, SleepingNode) or station.stalls or now < battery.idle_at:
            return
        station.catch_up()
        if not (asked_ms := node.sleep_ms(station.ticks(now))):
            return
        idle_at = max(station.busy_until, station.sent_until, station.printing[-1] if station.printing else 0)
        if idle_at > now:
            battery.idle_at = idle_at
            self.at(idle_at, partial(self._rest, station))
            return
        station.power_off()
        station.epoch = -1
        self.at(battery.sleep(node, now, asked_ms), partial(self._rouse, station, node))

    def _rouse(self, station: Station, node: SleepingNode) -> None:
        battery = station.battery
        if battery is None or battery.sleeper is not node:
            return  # it has lost its power meanwhile
        if battery.supply.sleep == "deep":
            station.power_on(self.now, 0)
        else:
            station.node, station.busy_until = node, self.now
        assert isinstance(station.node, SleepingNode)
        battery.wake(station.node, self.now, station.ticks(self.now))
        self._attend(station, station.node)

    def _run_app(self, station: Station, app: EmulatedApp, node: Node) -> int:
        """Returns the time that it took. A reset takes with it the records that were still waiting."""
        took_us, resets = app.run(node, self.now)
        if resets:
            station.power_off()
            if station.battery:
                station.resume = station.battery.cut(self.now + took_us, station.resume)
            self.at(self.now + took_us + _REBOOT_US, partial(self._power_on, station))
        elif took_us > app.allowed_us:
            station.epoch, station.in_app, station.stalls = -1, station.in_app + 1, station.stalls + 1
            self.at(self.now + took_us, partial(self._leave_app, station))
        return took_us

    def _leave_app(self, station: Station) -> None:
        station.in_app -= 1
        self._switch_station(station, Fault.of("stall", node=self.design.network.ids[station.index]), -1)

    def _arrive(self, sent: tuple[int, bytes, int]) -> None:
        sender, frame, began = sent
        now, stations, tampering = self.now, self.stations, self._tampering
        # All nodes hold the same key. So a plain kernel's tag is good, and any other is checked only once.
        header = None
        if self._seal:
            header = header_of(frame) if type(stations[sender].node) is Node else self._seal.open(frame)
        epoch, origin, soon, behind, trailer = None, 0, now + self._round_us, now + _BEHIND_US, 0
        if header is not None:
            trailer = len(frame) - _FRAMING - header[PAYLOAD_SIZE]
            epoch, origin = header[EPOCH], began - header[PHASE] - header[ROUND] * self._round_us
            if stations[sender].node is not None and not stations[sender].stalls:
                stations[sender].epoch, stations[sender].origin = epoch, origin - _IN_STEP_US
            # A frame that can change nothing before the receiver next wakes waits until then, with its
            # time of arrival. The kernel sees the same calls, but in a row, which in a large network
            # keeps its state in the processor's cache.
            if tampering.active or trailer or header[ROUND] >= self._rounds:
                epoch = None
        waiting = header, frame, now
        passes_on = self._floods and header is not None and header[PAYLOAD_SIZE] and not tampering.active
        round_end = began + self._round_us - (header[PHASE] if header else 0)
        for receiver in self.radio.receivers(sender, began):
            station = stations[receiver]
            if now < station.easy_until and station.epoch == epoch and station.origin < origin:
                station.busy_until += station.frame_us  # all that the rest would do
                station.inbox.append(waiting)
                continue
            # The kernel is told of a frame at once, as a board tells it later with the time of arrival.
            # A busy node differs in being late, and in losing what its ring cannot hold.
            if station.busy_until + station.put_off_us > behind and not station.has_room_for(frame, now):
                continue
            cost_us = station.costs.frame_us
            if trailer:
                cost_us += station.costs.trailer_us + int(trailer * station.costs.byte_us)
                station.mind_cable(now)
            # A frame just before the slot is put off, and so is any once the node is late already.
            # In round 0 a node may still be beginning its epoch, and looks at its frames only after that.
            free = max(now, station.busy_until) if header and not header[ROUND] else now
            if station.alarm - free > cost_us and station.alarm != station.busy_until:
                station.busy_until += cost_us
            elif station.alarm >= now:
                station.put_off_us += cost_us
            if (
                passes_on
                and station.alarm < round_end
                and 0 <= station.alarm - now < cost_us + station.costs.send_us
            ):
                # It has made its own frame by now, so this one's news cannot be in it.
                self.at(station.alarm + 1, partial(self._hand_over, station, frame, now))
                continue
            if station.epoch == epoch and station.origin < origin and station.alarm <= soon:
                station.inbox.append(waiting)
                continue
            node = station.node
            if node is None:
                continue
            station.catch_up()
            if header is None or station.stalls:
                self._hand_over(station, frame)
            elif tampering.active:
                for delay, copy in tampering.deliveries(sender, receiver, frame, header):
                    self.at(now + delay, partial(self._hand_over, station, copy))
            else:
                node.accept(header, frame, station.ticks(now))
                if node.deadline != station.deadline or node.records:
                    self._attend(station, node)
        if self._overhearing:
            tampering.overhear(sender, frame)

    def _hand_over(self, station: Station, frame: bytes, arrived: int | None = None) -> None:
        if station.stalls:
            station.buffer(frame)
        elif (node := station.node) is not None:
            station.catch_up()
            node.receive(frame, station.ticks(self.now if arrived is None else arrived))
            if node.deadline != station.deadline or node.records:
                self._attend(station, node)

    def time_of(self, round: int) -> int:
        """When a round will come, seen from `on_epoch`: nodes enter an epoch ahead of its first round."""
        return self.now + (self.design.timing.prepare_rounds + round) * self._round_us

    def _begin(self, epoch: int) -> None:
        self.epoch = epoch
        due = [entry for entry in self._awaited if entry[0] <= epoch]
        self._awaited = [entry for entry in self._awaited if entry[0] > epoch]
        # What was meant for a round that the last epoch did not reach happens as that epoch ends.
        for timed in self._timed:
            self.at(self.now, partial(_call_once, timed))
        self._timed = [[action] for _, _, action in due]
        for (_, round, _), timed in zip(due, self._timed, strict=True):
            self.at(self.time_of(round) if round else self.now, partial(_call_once, timed))
        if len(self._undelivered) > _MOST_UNDELIVERED:  # lost for good
            self._undelivered.clear()
        self.on_epoch(epoch)

    def _power_on(self, station: Station) -> None:
        if station.node is None and not station.outages and not (station.battery and station.battery.sleeper):
            station.power_on(self.now, ticks.MASK - self._random.randrange(20_000_000))
            assert station.node is not None
            if station.index == self.collected:
                station.node.relay.collect(True, station.node.epoch)
            if station.battery:
                station.battery.switch_on(self.now)
            self._attend(station, station.node)

    # Faults

    def add(self, fault: Fault) -> None:
        """Starts the fault at its time, or at once."""
        nodes = fault.indices(self.design.network)
        fault.check_quantity(list(self.design.parts))
        self._overhearing |= fault.kind == "replay"
        if fault.kind in SENSOR_KINDS:
            # A sensor is read as its epoch begins, so the station must know beforehand.
            since = self.epoch + 1 if fault.epoch is None else fault.epoch + (fault.round > 0)
            for node in nodes:
                self.stations[node].sensor_faults[fault] = since, None
        if fault.epoch is not None and fault.epoch > self.epoch:
            self._awaited.append((fault.epoch, fault.round, partial(self._start, fault)))
        elif fault.round:
            self._awaited.append((self.epoch + 1, fault.round, partial(self._start, fault)))
        else:
            self._start(fault, between_epochs=True)

    def _start(self, fault: Fault, between_epochs: bool = False) -> None:
        self._active.append(fault)
        self.on_fault(fault, True)
        self._switch(fault, 1)
        if fault.epochs:
            self._awaited.append(
                (self.epoch + between_epochs + fault.epochs, fault.round, partial(self.end, fault))
            )
        elif fault.rounds:
            self.at(self.now + fault.rounds * self.design.timing.round_us, partial(self.end, fault))
        elif fault.kind == "reboot":
            self.at(self.now + _REBOOT_US, partial(self.end, fault))

    def end(self, fault: Fault | None = None) -> None:
        """Ends a fault, or every one that is on."""
        for each in [active for active in self._active if fault in (None, active)]:
            self._active.remove(each)
            self.on_fault(each, False)
            self._switch(each, -1)

    def _switch(self, fault: Fault, sign: int) -> None:
        if fault.kind in LINK_KINDS:
            self.radio.impair([self._impairment(each) for each in self._active if each.kind in LINK_KINDS])
        elif fault.kind in FRAME_KINDS and sign > 0:
            self._tampering.start(fault)
        elif fault.kind in FRAME_KINDS:
            del self._tampering.active[fault]
        else:
            for node in fault.indices(self.design.network):
                self._switch_station(self.stations[node], fault, sign)
                self._note_progress(self.stations[node])

    def _switch_station(self, station: Station, fault: Fault, sign: int) -> None:
        station.catch_up()
        station.epoch = -1
        if fault.kind in ("reboot", "death"):
            station.outages += sign
            if sign > 0:
                station.power_off()
                if station.battery:
                    station.resume = station.battery.cut(self.now, station.resume)
            self._power_on(station)
        elif fault.kind in SENSOR_KINDS and sign < 0:
            del station.sensor_faults[fault]
        elif fault.kind == "clock":
            station.shift_rate(self.now, sign * (fault.ppm or 0))
        elif fault.kind == "stall":
            station.stalls += sign
            while station.ring and not station.stalls:
                self._hand_over(station, station.ring.pop(0))
        if station.node is not None:
            self._attend(station, station.node)

    def _impairment(self, fault: Fault) -> Impairment:
        loss = 1.0 if fault.share is None else fault.share
        return lambda senders, receivers: (
            fault.touches(self.design.network, senders, receivers),
            loss,
            fault.burst,
        )


def _call(action: Callable[[], None]) -> None:
    action()


def _call_once(actions: list[Callable[[], None]]) -> None:
    while actions:
        actions.pop()()


def install_task(file: str, source: str, blueprint: Blueprint | None = None) -> None:
    """Makes a user's own firmware module importable, as `deploy` does by copying it to the board."""
    name = PurePath(file).stem
    taken = sys.modules.get(name)
    if name in sys.stdlib_module_names or (taken is not None and not hasattr(taken, "Task")):
        raise FieldmeshError(f"{file}: Python already has a module of this name. Rename the file.")
    sys.modules[name] = load_node_half(file, source, blueprint)
