"""One emulated board: its power, clock, sensor and receive buffer, around a real kernel."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from math import trunc
from typing import Any

from fieldmesh.contract import Inputs
from fieldmesh.contract.work import NodeCosts
from fieldmesh_hil.emulator.app_host import EmulatedApp
from fieldmesh_hil.emulator.battery import Battery
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.radio import RING_OVERHEAD
from fieldmesh_node import ticks
from fieldmesh_node.board.wear import line_bytes
from fieldmesh_node.frame import RING_BYTES
from fieldmesh_node.node import Node
from fieldmesh_node.relay import MOST_WAITING

SERIAL_BYTE_US = 87  # at 115200 baud

Reading = Sequence[float] | None
Fed = Reading | dict[int, float]  # a whole reading, or some of its values by their places
Boot = Callable[[Callable[[int], Reading], int, int], Node]  # (read, now, resume) -> a kernel, or its like


class Station:
    __slots__ = (
        "alarm",
        "app",
        "backlog",
        "battery",
        "boot",
        "busy_until",
        "costs",
        "deadline",
        "easy_until",
        "epoch",
        "fed",
        "frame_us",
        "in_app",
        "inbox",
        "index",
        "inputs",
        "node",
        "number",
        "origin",
        "outages",
        "printing",
        "put_off_us",
        "quantities",
        "rate",
        "resume",
        "ring",
        "samples",
        "sensor_faults",
        "sent_until",
        "stalls",
        "zero",
    )  # fmt: skip

    def __init__(
        self,
        index: int,
        boot: Boot,
        inputs: Inputs | None,
        resume: int,
        ppm: float,
        quantities: Sequence[str] = (),
    ) -> None:
        self.quantities = quantities  # of its reading's values, if there are several
        self.index, self.boot, self.inputs = index, boot, inputs
        self.number = index  # in the design that it runs
        self.sent_until = 0  # when its latest frame leaves the air
        self.resume = resume  # what a board keeps on flash
        self.node: Node | None = None  # None while it is off
        self.zero, self.rate = 0, 1 + ppm / 1e6  # its ticks are zero + rate * time
        self.deadline = self.alarm = -1  # the kernel's deadline, and the same in the emulator's time
        self.battery: Battery | None = None  # only if its kernel knows of one
        self.costs = NodeCosts(0, 0, 0, 0, 0)
        self.easy_until = self.frame_us = 0  # before that time a frame can simply wait, at that cost
        self.busy_until = 0  # when it will have done all the work given to it so far
        self.put_off_us = 0  # work that waits until after its slot
        self.backlog = deque[tuple[int, int]]()  # frames in the radio's ring: when each is read, its bytes
        self.printing = deque[int]()  # when each record that waits for the cable will have been printed
        self.outages = self.stalls = 0  # faults that keep it off, or hung
        self.app: EmulatedApp | None = None
        self.in_app = 0  # how many of the stalls are its app's, and so will pass
        self.ring: list[bytes] = []
        self.inbox: list[tuple[Any, bytes, int]] = []  # opened frames that can wait, with their arrival
        self.epoch, self.origin = -1, 0  # of its latest frame; by its clock that epoch began after `origin`
        self.fed: dict[int, Reading] = {}  # readings that replace the replayed ones, by epoch
        self.samples: tuple[int, Iterator[float]] = -1, iter(())  # an epoch, and those of its still to come
        self.sensor_faults: dict[
            Fault, tuple[int, Reading]
        ] = {}  # with the first epoch of each, and its reading

    @property
    def down(self) -> bool:
        """Whether a fault keeps it from running."""
        return bool(self.outages or self.stalls - self.in_app)

    def ticks(self, time: int) -> int:
        own = self.zero + trunc(time * self.rate)
        if own > ticks.MASK:  # CPython is quicker with integers below 2^30
            self.zero -= own & ~ticks.MASK
        return own & ticks.MASK

    def catch_up(self) -> None:
        """Hands the kernel the frames that have waited. Call this before looking at `node`."""
        if self.inbox and self.node is not None:
            accept, zero, rate, mask = self.node.accept, self.zero, self.rate, ticks.MASK
            for header, frame, time in self.inbox:
                accept(header, frame, (zero + trunc(time * rate)) & mask)
            self.inbox.clear()

    def power_on(self, time: int, first_tick: int) -> None:
        self.busy_until, self.put_off_us = time, 0
        self.backlog.clear()
        self.zero = first_tick - int(time * self.rate)
        self.node = self.boot(self.read, self.ticks(time), self.resume)

    def power_off(self) -> None:
        if self.node is not None:
            self.resume = self.node.resume
        self.node, self.ring, self.deadline, self.alarm = None, [], -1, -1
        self.easy_until = 0

    def shift_rate(self, time: int, ppm: float) -> None:
        before = int(time * self.rate)
        self.rate += ppm / 1e6
        self.zero += before - int(time * self.rate)

    def buffer(self, frame: bytes) -> None:
        """Keeps a frame for a stalled program. ESP-NOW drops the new one when its ring is full."""
        used = sum(len(waiting) + RING_OVERHEAD for waiting in self.ring)
        if used + len(frame) + RING_OVERHEAD < RING_BYTES - 1:
            self.ring.append(frame)

    def has_room_for(self, frame: bytes, now: int) -> bool:
        """Whether the ring of a node that is behind with its work can hold this frame until its turn."""
        backlog, size = self.backlog, len(frame) + RING_OVERHEAD
        while backlog and backlog[0][0] <= now:
            backlog.popleft()
        if sum(held for _, held in backlog) + size >= RING_BYTES - 1:
            return False
        backlog.append((self.busy_until + self.put_off_us, size))
        return True

    def print(self, records: list[bytes], now: int) -> None:
        """A board prints in its spare time, so records do not make it late. But they queue for the line."""
        printing = self.printing
        while printing and printing[0] <= now:
            printing.popleft()
        for data in records:
            printing.append((printing[-1] if printing else now) + SERIAL_BYTE_US * line_bytes(len(data)))

    def mind_cable(self, now: int) -> None:
        """Has a collecting node refuse its children's records while too many wait for the line."""
        if self.printing and isinstance(self.node, Node) and self.node.relay.collecting:
            self.print([], now)
            self.node.relay.collect(True, self.node.epoch, len(self.printing) > MOST_WAITING)

    def read(self, epoch: int) -> Reading:
        if self.inputs is None or not self.inputs.sampled:
            return self._whole(epoch)
        if self.samples[0] != epoch:
            self.samples = epoch, iter(self._whole(epoch) or ())
        return [next(self.samples[1], math.nan)]

    def feed(self, epoch: int, reading: Fed) -> None:
        if isinstance(reading, dict):
            before = self._sound(epoch) or [math.nan] * len(self.quantities)
            reading = [reading.get(place, value) for place, value in enumerate(before)]
        self.fed[epoch] = reading

    def _sound(self, epoch: int) -> Reading:
        """The reading before any fault."""
        if epoch in self.fed:
            return _unless_blank(self.fed.pop(epoch))
        if self.inputs is None:
            return None
        return _unless_blank(self.inputs.row(epoch)[self.index].astype("f").tolist())

    def _whole(self, epoch: int) -> Reading:
        reading = self._sound(epoch)
        for fault, (since, first) in self.sensor_faults.items():
            if epoch < since or (fault.epochs and epoch >= since + fault.epochs):
                continue
            before, blank = reading, [math.nan] * (len(self.quantities) or 1)
            if fault.kind == "missing":
                reading = None
            elif fault.kind == "drift" and reading is not None:
                reading = [value + (fault.value or 0) * (epoch - since + 1) for value in reading]
            elif fault.kind == "stuck":
                held = first or reading if fault.value is None else [fault.value] * len(reading or blank)
                if first and fault.value is None and self.quantities:  # each sticks at its own first value
                    held = [
                        new if math.isnan(old) else old
                        for old, new in zip(first, reading or blank, strict=True)
                    ]
                self.sensor_faults[fault], reading = (since, held), held
            if fault.quantity:
                each = zip(self.quantities, reading or blank, before or blank, strict=True)
                reading = _unless_blank([new if name == fault.quantity else old for name, new, old in each])
        return reading


def _unless_blank(reading: Reading) -> Reading:
    return None if reading is None or all(map(math.isnan, reading)) else reading
