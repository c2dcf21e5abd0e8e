"""The loop around the kernel on a board: radio, clock, sensor, watchdog, flash and serial line."""

import os
import time
from random import getrandbits
from struct import pack

import machine

from fieldmesh_node import config, record, ticks
from fieldmesh_node.board.cable import Cable
from fieldmesh_node.board.history import History
from fieldmesh_node.board.radio import Radio
from fieldmesh_node.node import Node
from fieldmesh_node.sensors import open_sensor

_WATCHDOG_MS = 10_000  # a jammed send alone takes 2 s
_HOLD_US = 60_000_000  # after a deploy, how long to wait for the command `start`
_SPARE_US = 8000  # the serial line is served only while the deadline is this far off
_TICK_US = 10_000  # a wait for input can overrun by one tick of the system; a sleep cannot
_LONGEST_WAIT_MS = 25  # the radio's ring must not fill meanwhile
_MOST_FRAMES = 100  # at a go, so that a flood of them cannot starve the watchdog

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

now_us: "Callable[[], int]" = time.ticks_us  # type: ignore[assignment]


class Board:
    """`release` names the files in `home`. The public attributes are there for the `commands`."""

    def __init__(self, home: str, release: "dict[str, Any]", commands: "tuple[Any, ...]") -> None:
        self._commands = commands
        self._watchdog = machine.WDT(timeout=_WATCHDOG_MS)
        with open(home + release["config"], "rb") as file:
            settings = config.decode(file.read())
        with open(home + release["key"], "rb") as file:
            key = file.read()
        own = settings.board
        # Before the rest, as Wi-Fi and the heap share their memory.
        self.radio = Radio(own["channel"], own.get("tx_power_dbm"))
        self.sensor = open_sensor(own["sensor"] or {"driver": "replay", "path": home + release["replay"]})
        epoch_ms = (
            (settings.period_rounds or settings.rounds + settings.idle_rounds) * settings.round_us // 1000
        )
        self.history = History(
            home + release["history"], settings.design, release["first"], own["log_kb"], epoch_ms
        )
        self.cable = Cable(settings.design)
        self.node = Node(settings, key, self._read, now_us(), self.history.resume)
        self.node.deadline = ticks.add(self.node.deadline, self.history.lead_us)
        self.fed: "dict[int, Sequence[float] | None]" = {}  # readings that replace the sensor's, by epoch
        self.spool: "Any" = None  # of the kernel's inputs, while they are logged
        self.silent = False
        self.drop = 0  # of 65536 frames received
        self.sent = self.heard = self.dropped = 0
        self.lease: "int | None" = None  # until when a host counts as listening
        self.since: "tuple[int, int] | None" = None  # the first epoch begun since boot, and time.time() then
        self._logged = (-1, 0, 0)  # epoch, kind and first value of the latest record on flash
        self._announce_boot(home)

    def _announce_boot(self, home: str) -> None:
        node = self.node
        try:
            os.remove(home + "hold")
            deployed, node.deadline = 1, ticks.add(now_us(), _HOLD_US)
        except OSError:
            deployed = 0
        data = record.encode(
            record.BOOT, machine.reset_cause(), node.config.node, node.resume, 0, deployed, ()
        )
        # The count of boots goes in the field `first`, so that two boots in one epoch are not taken for one.
        boot = data[0][:-2] + pack("<H", self.history.boots)
        self.history.add(boot)
        self.history.flush()
        self.cable.put(boot)
        node.relay.put(boot)

    def _read(self, epoch: int) -> "Sequence[float] | None":
        if self.since is None:
            self.since = epoch, time.time()
        return self.fed.pop(epoch) if epoch in self.fed else self.sensor.read(epoch)

    def spare_us(self) -> int:
        return ticks.diff(self.node.deadline, now_us())

    def turn(self) -> None:
        """Does what is due, then waits for a short while at most."""
        node = self.node
        self._watchdog.feed()
        self._listen()
        frame = node.poll(now_us())
        if node.resume != self.history.resume:
            self.history.save(node.resume)  # before any frame of the epoch leaves
        if frame and not self.silent:
            self.radio.send(frame)
            self.sent = ticks.add(self.sent, 1)
        if node.records:
            self._pass_on()
        if self.lease is not None and ticks.diff(now_us(), self.lease) > 0:
            self.lease = None
            node.relay.collect(False, node.epoch)

        # A board too slow ever to have time to spare still answers, once a round.
        if frame or self.spare_us() > _SPARE_US:
            self.cable.serve(self._commands, self)
            if self.cable.print_next():
                return
        spare_us = self.spare_us()
        if spare_us > _TICK_US + 2000:
            self.cable.wait(min((spare_us - _TICK_US) // 1000, _LONGEST_WAIT_MS))
        elif spare_us > 0:
            time.sleep_us(spare_us)

    def _listen(self) -> None:
        for _ in range(_MOST_FRAMES):
            arrived = self.radio.receive()
            if arrived < 0:
                return
            if self.drop and getrandbits(16) < self.drop:
                self.dropped = ticks.add(self.dropped, 1)
            else:
                self.heard = ticks.add(self.heard, 1)
                self.node.receive(self.radio.frame, arrived)

    def _pass_on(self) -> None:
        finished = False
        for data in self.node.records:
            try:
                entry = record.Record(data)
            except ValueError:
                continue  # relayed from a faulty node
            self.cable.put(data)
            place = entry.epoch, entry.kind, entry.first
            # The relay hands back old records of this node too, when a cable comes or a route turns.
            if entry.node == self.node.config.node and entry.kind != record.BOOT and place > self._logged:
                self._logged = place
                self.history.add(data)
                finished = finished or entry.kind == record.HEALTH
        self.node.records.clear()
        if finished:
            self.history.flush()
