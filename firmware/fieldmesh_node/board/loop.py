"""The loop around the kernel on a board: radio, clock, sensor, watchdog, flash and serial line."""

import gc
import os
import time
from random import getrandbits
from struct import pack, unpack_from

import machine

from fieldmesh_node import config, record, ticks
from fieldmesh_node.board.cable import Cable
from fieldmesh_node.board.history import History
from fieldmesh_node.board.radio import Radio
from fieldmesh_node.config import PAUSED
from fieldmesh_node.frame import (
    ANY_DESIGN,
    CLAIM,
    CLAIM_SIZE,
    MAX_SIZE,
    TAG_SIZE,
    UPDATE,
    UPDATE_VERSION,
    Seal,
)
from fieldmesh_node.node import Node
from fieldmesh_node.relay import MOST_WAITING
from fieldmesh_node.sensors import open_sensor

_WATCHDOG_MS = 10_000  # a jammed send alone takes 2 s
_HOLD_US = 60_000_000  # after a deploy, how long to wait for the command `start`
_SPARE_US = 8000  # the serial line is served only while the deadline is this far off
_TICK_US = 10_000  # a wait for input can overrun by one tick of the system; a sleep cannot
_LONGEST_WAIT_MS = 25  # the radio's ring must not fill meanwhile
_NAP_US = 1000  # while frames are coming, so that they do not pile up
DRAIN_MS = 12  # for the UART to send what it holds
_MOST_FRAMES = 100  # at a go, so that a flood of them cannot starve the watchdog
_FRAMES_PER_COLLECTION = 16
_MOST_LITTER = 30  # frames' worth of garbage by the next slot, which leaves room for a command and a record
_MOST_RECORDS = 48  # that wait for the cable. Only a node's own can be more, and then the loop waits.
_LOGGED_ALREADY = record.BOOT, record.APP, record.FAULT  # kinds of record that do not come from the kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

now_us: "Callable[[], int]" = time.ticks_us  # type: ignore[assignment]


def _follow(estimate: int, sample: int) -> int:
    """A duration to allow for: it rises quickly, though not at once to a freak, and falls slowly."""
    sample = max(0, sample)  # a step is timed by a difference, and an estimate below 0 would double for ever
    return min(sample, 2 * estimate + 500) if sample > estimate else estimate - (estimate - sample >> 4)


class Board:
    """`release` names the files in `home`. The public attributes are there for the `commands`."""

    kernel: "type[Node]" = Node  # a board with a battery has others
    keeper: "type[History]" = History
    paused = False  # whether it has left its task aside, to have room for an update

    def __init__(self, home: str, release: "dict[str, Any]", commands: "tuple[Any, ...]") -> None:
        self.home, self.release, self._commands = home, release, commands
        self._watchdog = machine.WDT(timeout=_WATCHDOG_MS)
        with open(home + release["config"], "rb") as file:
            settings = config.decode(file.read())
        with open(home + release["key"], "rb") as file:
            key = self._key = file.read()
        self._adapt(settings)
        own = settings.board
        # Before the rest, as Wi-Fi and the heap share their memory.
        self.radio = Radio(own["channel"], own.get("tx_power_dbm"))
        self.sensor = open_sensor(own["sensor"] or {"driver": "replay", "path": home + release["replay"]})
        rounds = settings.period_rounds or settings.least_rounds or settings.rounds + settings.idle_rounds
        epoch_ms = rounds * settings.round_us // 1000
        self.history = self.keeper(
            home + release["history"], settings.design, release["first"], own["log_kb"], epoch_ms
        )
        self.cable = Cable(settings.design)
        self.node = self.kernel(settings, key, self._read, now_us(), self.history.resume)
        self.node.deadline = ticks.add(self.node.deadline, self.history.lead_us)
        self.fed: "dict[int, Sequence[float] | None]" = {}  # readings that replace the sensor's, by epoch
        self.spool: "Any" = None  # of the kernel's inputs, while they are logged
        self.silent = False
        self.drop = 0  # of 65536 frames received
        self.sent = self.heard = self.dropped = 0
        self.lease: "int | None" = None  # until when a host counts as listening
        self.since: "tuple[int, int] | None" = None  # the first epoch begun since boot, and time.time() then
        self._logged = (-1, 0, 0)  # epoch, kind and first value of the latest record on flash
        self.anchor: "Any" = None  # keeps the heap grown
        self._held = -1  # when the frame in the radio's buffer arrived, if it is still to be handled
        self._frame_us = self._step_us = self._send_us = 0  # what these take on this chip, as measured
        self._litter = 0  # frames since the last collection; a record is two, a command four
        self._own_litter = 2 + len(settings.neighbours) // 6  # of a step, and of the frame that follows it
        self._frames = 0  # handled since the node's last slot
        self._lines = 0  # that it may still print in this round, with time to spare or without
        self._sifted = 0  # records at the head of the node's list that `_keep_own` has seen
        self.app: "Any" = None
        if settings.app:  # imported by name, so that only a board with an app is given this code
            host = __import__("fieldmesh_node.board.app_host", None, None, ("BoardRunner",))
            self.app = host.BoardRunner(settings, self.history, home + release["history"])
        self.failure = ""  # the exception that ended the boot before
        self._faults: "Any" = None  # this and the next cost memory, and so are made only when needed
        self.claims: "Any" = None
        self._claims_path = "%s%s/%s.claims" % (home, release["history"], settings.design)
        if release.get("claim") or settings.design + ".claims" in os.listdir(home + release["history"]):
            self._load_claims(release.get("claim", 0))
        self._announce_boot(home)
        if self.app:
            self.app.boot(self.node)
        self._updates: "Any" = None
        if self.paused or "trial" in release:
            self.updates()

    def _adapt(self, settings: config.Config) -> None:
        pass

    def updates(self) -> "Any":
        if self._updates is None:
            self._updates = False  # while it loads
            self._collect_garbage()
            from fieldmesh_node.board.update import Updates

            self._updates = Updates(self)
        return self._updates

    def _is_of_update(self, frame: bytearray) -> bool:
        """Only a frame with the network's tag makes the board load that code."""
        if not (TAG_SIZE < len(frame) <= MAX_SIZE and frame[1] == UPDATE_VERSION):
            return False
        return bool(self._updates) or Seal(self._key, ANY_DESIGN).signed(bytes(frame[:-TAG_SIZE])) == frame

    def make_room(self) -> None:
        """The heap has run out. If an update has filled it, this restarts the board without its task."""
        updating = self._updates is False or (self._updates and self._updates.summons.active)
        if updating and not (self.paused or "trial" in self.release):
            self._updates = self.app = self.node.task = None  # type: ignore[assignment]
            self.history.close()
            with open(self.home + "once", "w") as file:
                file.write(PAUSED)
            machine.reset()

    def hand_over(self, longest_ms: int) -> None:
        """Before a reset: logs the node's records, and prints those that a host waits for."""
        self._sifted = 0
        self._keep_own()
        self.history.close()
        end = ticks.add(now_us(), 1000 * longest_ms)
        while self.lease is not None and ticks.diff(end, now_us()) > 0:
            if not (self.cable.print_next() or self._pass_on()) and self.cable.is_free():
                break
        time.sleep_ms(DRAIN_MS)

    def _announce_boot(self, home: str) -> None:
        node = self.node
        try:
            os.remove(home + "hold")
            deployed, node.deadline = 1, ticks.add(now_us(), _HOLD_US)
        except OSError:
            deployed = int(self.paused or "trial" in self.release)
        try:
            with open(home + "failure") as file:
                self.failure = file.read()
            os.remove(home + "failure")
        except (OSError, UnicodeError):
            pass
        data = record.encode(
            record.BOOT, machine.reset_cause(), node.config.node, node.resume, 0, deployed, ()
        )
        # The count of boots goes in the field `first`, so that two boots in one epoch are not taken for one.
        boot = data[0][:-2] + pack("<H", self.history.boots)
        self.history.add(boot)
        self.history.flush()
        self.cable.put(boot)
        node.relay.put(boot)

    def _load_claims(self, own: int = 0) -> None:
        from fieldmesh_node.board.claims import Claims

        self.claims = Claims(self, self._claims_path, own)

    def _admits(self, frame: bytearray) -> bool:
        """Whether the kernel is to have a frame that may be a claim, or from a second board with some id."""
        if self.claims is None:
            seal = self.node.seal
            if not (seal.signed(bytes(frame[:-8])) == frame if frame[0] == CLAIM else seal.open(frame)):
                return True
            self._load_claims()
        return self.claims.admits(frame, self.radio.arrival[0])  # type: ignore[no-any-return]

    def _report_faults(self) -> None:
        if self._faults is None:
            counted = self.radio.restarts or self.radio.driver.stats()[4] or self.history.errors
            if not (counted or self.sensor.fault or self.failure or (self.claims and self.claims.seen)):
                return
            from fieldmesh_node.board.faults import Faults

            self._faults = Faults()
        self._faults.attend(self)

    def _read(self, epoch: int) -> "Sequence[float] | None":
        if self.since is None:
            self.since = epoch, time.time()
        return self.fed.pop(epoch) if epoch in self.fed else self.sensor.read(epoch)

    def spare_us(self) -> int:
        return ticks.diff(self.node.deadline, now_us())

    def turn(self) -> None:
        """Does what is due, then waits for a short while at most. The node's own slot comes before all."""
        node = self.node
        self._watchdog.feed()
        self._listen()
        spoke = self._until_speaking_us() <= 0 and self._speak()
        if self.claims:
            self.claims.announce(spoke)
        updating = self._updates and self._updates.summons.active
        if updating and (frame := self._updates.attend()) and not self.silent:
            self.radio.send(frame)
            self._litter += 4
        if node.resume != self.history.resume:
            self.history.save(node.resume)
        if len(node.records) > self._sifted:
            if self.app:
                self.app.attend(node)
            self._keep_own()
        if self.lease is not None and ticks.diff(now_us(), self.lease) > 0:
            self.lease, self.cable.deserted = None, True
            node.relay.collect(False, node.epoch)

        # A board too slow ever to have time to spare still answers a command each round, or prints two lines.
        roomy = self._has_time()
        if spoke or roomy:
            if self.sensor.notice_ms:
                self._prepare_sensor()
            served = self.cable.serve(self._commands, self)
            self._litter += 4 * served
            if spoke:
                self._lines = 0 if served else 2
            roomy = self._has_time()
        if roomy and self._garbage_may_overflow():  # many records, or rounds without speaking
            self._collect_garbage()
            return
        may_print = roomy or (self._lines and (spoke or self._until_speaking_us() > _SPARE_US))
        if may_print and (self.cable.print_next() or self._pass_on()):
            self._lines = max(0, self._lines - 1)
            return
        wait_us = self._until_speaking_us()
        if wait_us > _TICK_US + 2000 and not (node.working or node.relay.routed or updating):
            self.cable.wait(min((wait_us - _TICK_US) // 1000, _LONGEST_WAIT_MS))
        elif wait_us > 0:
            time.sleep_us(min(wait_us, _NAP_US))

    def _prepare_sensor(self) -> int:
        """Has a slow sensor work ahead of the epoch. Returns the ms until it needs this again."""
        node, config = self.node, self.node.config
        if not node.joined:  # the first epoch may come at any moment
            return self.sensor.prepare(-1, True)
        rounds, start = node._length - node.round, node._start
        ahead_ms = (rounds - config.prepare_rounds) * (config.round_us // 100) // 10
        return self.sensor.prepare(max(0, ahead_ms - ticks.diff(now_us(), start) // 1000), not node.working)

    def _until_speaking_us(self) -> int:
        """The time left before the node must turn to its own frame, which it makes ahead of its slot."""
        node, now = self.node, now_us()
        left_us = ticks.diff(node.deadline, now)
        if not node.joined or node.samples_next():
            return left_us
        left_us -= self._send_us + self._frame_us
        start = node.next_round_at()
        # The step takes time too, but must wait for the last frames of this round.
        return left_us if start < 0 else max(left_us - self._step_us, ticks.diff(start, now))

    def _frames_to_come(self) -> int:
        return max(0, len(self.node.config.neighbours) - self._frames)

    def _garbage_may_overflow(self) -> bool:
        """Whether the heap may fill by the next slot, and a collection at this point would help."""
        by_then = self._litter + self._frames_to_come() + self._own_litter
        return by_then >= _MOST_LITTER and 2 * self._litter >= _FRAMES_PER_COLLECTION

    def _has_time(self) -> bool:
        """Whether a command or a record fits before the slot, beside the frames that are still to come."""
        coming_us = self._frames_to_come() * self._frame_us
        return self._until_speaking_us() - coming_us > max(_SPARE_US, 3 * self._frame_us)

    def _speak(self) -> bool:
        node, began = self.node, now_us()
        round, steps = node.round, node.next_round_at() >= 0
        due = node.deadline if ticks.diff(node.deadline, began) > 0 else began
        frame = node.poll(due)
        if not frame:
            if node.working and not node.task.sample_rounds and self._until_speaking_us() > _SPARE_US:
                self._end_slot()  # one in which it is silent
            return False
        frames = self._updates.beside(frame) if self._updates and self._updates.summons.active else (frame,)
        spent_us = ticks.diff(now_us(), began)
        if not steps:
            self._send_us = _follow(self._send_us, spent_us)
        elif node.round > round:
            self._step_us = _follow(self._step_us, spent_us - self._send_us)
        if node.resume != self.history.resume:
            self.history.save(node.resume)  # before any frame of the epoch leaves
        # The frame states its time, and must never leave before it.
        time.sleep_us(max(0, ticks.diff(due, now_us())))
        if not self.silent:
            for each in frames:
                self.radio.send(each)
            self.sent = ticks.add(self.sent, 1)
            self._litter += 4 * (frames[-1] is not frame)
        self._end_slot()
        return True

    def _end_slot(self) -> None:
        self._frames = 0
        self._litter += self._own_litter
        if self._litter >= _FRAMES_PER_COLLECTION:  # now, when the next slot is furthest off
            self._collect_garbage()

    def _collect_garbage(self) -> None:
        self._litter = 0
        gc.collect()

    def _listen(self) -> None:
        node = self.node
        for _ in range(_MOST_FRAMES):
            began = now_us()
            if self._held < 0:
                self._held = self.radio.receive()
            arrived, round = self._held, node.round
            if arrived < 0:
                return
            if node.joined and self._until_speaking_us() <= 0:
                # A frame of the slot's own round can wait until after it. An earlier one would be lost.
                start = node.next_round_at()
                if ticks.diff(node.deadline, began) > -node.config.round_us // 2 and (
                    start < 0 or ticks.diff(arrived, start) > 0
                ):
                    return
            self._held = -1
            if self.drop and getrandbits(16) < self.drop:
                self.dropped = ticks.add(self.dropped, 1)
                continue
            self.heard = ticks.add(self.heard, 1)
            self._litter += 1
            frame = self.radio.frame
            if frame and frame[0] == UPDATE and self._is_of_update(frame):
                self._litter += 2
                self.updates().hear(frame)
                continue
            self._frames += 1
            if node.relay.collecting and node.relay.full != (len(node.records) > MOST_WAITING):
                node.relay.collect(True, node.epoch, not node.relay.full)
            # A frame's fourth byte is the low one of its sender.
            doubtful = len(frame) >= CLAIM_SIZE and (frame[0] == CLAIM or frame[3] == node.config.node & 0xFF)
            if not (doubtful or self.claims) or self._admits(frame):
                node.receive(frame, arrived)
            spent_us = ticks.diff(now_us(), began)
            if node.round == round:
                self._frame_us = _follow(self._frame_us, spent_us)
            elif node.working:
                self._step_us = _follow(self._step_us, spent_us - self._frame_us)
            # Frames that have piled up could fill the heap just as the slot comes.
            if self._litter >= _MOST_LITTER and self._until_speaking_us() > 2 * self._frame_us:
                self._collect_garbage()

    def _keep_own(self) -> None:
        """Logs this node's new records at once, since the rounds in which they are made leave time for it."""
        records, own = self.node.records, self.node.config.node
        while self._sifted < len(records):
            data = records[self._sifted]
            self._sifted += 1
            kind, _, node, epoch, _, _, first = unpack_from(record.HEADER, data)
            # The relay hands back old records of this node too, when a cable comes or a route turns.
            if node == own and kind not in _LOGGED_ALREADY and (epoch, kind, first) > self._logged:
                self._logged = epoch, kind, first
                self._litter += 2
                self.history.add(data)
                if kind <= record.RESULT and not first:
                    self._report_faults()
                if kind == record.HEALTH:
                    self.history.flush()

    def _pass_on(self) -> bool:
        """Gives the cable one record, so that no frame waits for long. False if none can go."""
        records = self.node.records
        if not self._sifted or not (len(records) > _MOST_RECORDS or self.cable.is_free()):
            return False
        data = records.pop(0)
        self._sifted -= 1
        self._litter += 2
        try:
            record.Record(data)
        except ValueError:
            return True  # relayed from a faulty node
        self.cable.put(data)
        self.cable.print_next()
        return True
