"""Commands to a node that keeps running."""

import contextlib
import math
import random
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from threading import RLock
from typing import Any, Self

from fieldmesh.errors import ArgumentError
from fieldmesh.fleet.link import BoardError, Link, NoAnswer
from fieldmesh_node import message, record

_REPEAT_S = 0.5
_NOTICE = b"fieldmesh: "

Place = tuple[int, int]  # in a node's log: segment and offset


class AtPrompt(NoAnswer):
    """MicroPython is there, and runs no program."""


class Refused(BoardError):
    """The node has no such command, or will not carry it out."""


@dataclass(frozen=True)
class Status:
    mac: str  # 12 hex digits
    machine: str
    micropython: str
    design: str  # "survey" on a board that runs one, which reports nothing beyond its node
    node: str  # its id in the node table
    epoch: int | None = None  # None until it knows the network's time
    round: int = 0
    resume: int = 0  # the first epoch that it has not begun
    since: int | None = None  # the first epoch that it began after booting
    since_s: int = 0  # how long ago that was
    boots: int = 0  # with this design
    reset_cause: int = 0
    collecting: bool = False
    sent: int = 0  # frames; this and the following count from boot
    heard: int = 0
    dropped: int = 0  # by `Remote.drop`
    overflowed: int = 0  # for lack of room in the radio's ring
    radio_restarts: int = 0
    flash_errors: int = 0
    heap_free: int = 0  # bytes, not counting garbage
    sensor_fault: str = ""  # why the last reading failed; empty if it did not
    replaced_by: str = ""  # the MAC of a board that has taken its id over, if it has heard one


class Remote:
    """One running node. Threads may share it. `on_record(design, data)` gets the records that it prints."""

    def __init__(self, link: Link, on_record: Callable[[str, bytes], None] | None = None) -> None:
        self.link = link
        self.on_record = on_record
        self.notice = ""  # the board's latest word to people, such as why it failed
        self.remedy = (
            "If it has been deployed, press its RESET (or EN) button; if not, run `fieldmesh deploy`."
        )
        self._lock = RLock()
        self._number = random.randrange(1000)  # so that a reply to an earlier host is not taken for ours
        self._lines = 0
        self._intact = False

    @classmethod
    @contextlib.contextmanager
    def open(cls, port: str) -> Iterator[Self]:
        with Link(port) as link:
            yield cls(link)

    def _hear(self, timeout_s: float) -> Any:
        """Deals with one line, and returns its content if it is a reply."""
        line = self.link.read_line(timeout_s)
        if line is None:
            return None
        if found := record.from_line(line.decode("ascii", "replace")):
            self._lines += 1
            if self.on_record:
                self.on_record(*found)
        elif _NOTICE in line:
            self.notice = line.partition(_NOTICE)[2].decode(errors="replace").strip()
        return message.from_line(message.REPLY, line)

    def listen(self, duration_s: float) -> None:
        """Takes in records for that long."""
        deadline = time.monotonic() + duration_s
        while (left_s := deadline - time.monotonic()) > 0:
            with self._lock:
                self._hear(min(left_s, 0.05))
            time.sleep(0)  # a lock is not fair, and another thread may have a command

    def command(self, name: str, *arguments: object, timeout_s: float = 10.0, repeat: bool = True) -> Any:
        """Sends a command of the firmware's table, again if need be, and returns its value."""
        with self._lock:
            self._number = (self._number + 1) % 1000
            line = b"\n" + message.to_line(message.COMMAND, [self._number, name, *arguments])
            if len(line) > message.MAX_COMMAND_BYTES:
                raise ArgumentError(
                    f"The arguments of {name} take {len(line)} bytes; a board accepts "
                    f"{message.MAX_COMMAND_BYTES}."
                )
            deadline, again = time.monotonic() + timeout_s, 0.0
            self.notice = ""
            while (now := time.monotonic()) < deadline and not self.notice.startswith("failed"):
                if now >= again:
                    self.link.write(line)
                    again = now + _REPEAT_S if repeat else math.inf
                reply = self._hear(min(0.1, deadline - now))
                if reply and reply[0] == self._number:
                    self.link.answered()
                    if reply[1]:
                        raise Refused(self.link.port, f"the node refuses {name}: {reply[1]}.")
                    return reply[2]
                if line.strip() in self.link.unread:  # an echo
                    self.link.write(b"\r")
                    self.link.discard()
                    raise AtPrompt(
                        self.link.port, self.link.trouble() or f"no node runs on this board. {self.remedy}"
                    )
            raise NoAnswer(self.link.port, self.link.trouble() or f"no node answers. {self.remedy}")

    def status(self, timeout_s: float = 10.0) -> Status:
        return Status(*self.command("status", timeout_s=timeout_s)[: len(fields(Status))])

    def start(self, listen: bool = False) -> None:
        """Ends the wait after `deploy_boards(start=False)`. With `listen`, it seeks a network first."""
        self.command("start", listen)

    def stay(self, seconds: float, timeout_s: float = 10.0) -> float:
        """Keeps a node that sleeps awake for so long, and returns its period. Any other node returns 0."""
        try:
            return float(self.command("stay", seconds, timeout_s=timeout_s))
        except Refused:
            return 0.0

    def collect(self, on: bool = True, timeout_s: float = 1.0) -> int:
        """Draws all nodes' records to this one, for two seconds. Returns its count of boots.

        Repeated calls also make the node print again any record that did not arrive whole.
        """
        with self._lock:
            claimed, self._intact = self._intact, False
            lines, boots = self.command("collect", on, claimed, timeout_s=timeout_s, repeat=False)
            # Without that claim the node has started over, so nothing is owed from before.
            self._intact, self._lines = not claimed or lines == self._lines, 0
            return int(boots)

    def log_piece(
        self, place: Place, timeout_s: float = 10.0
    ) -> tuple[list[tuple[str, bytes]], Place | None]:
        """The next few (design, record) of the flash log, and where to go on; None at its end."""
        text = ""
        while "\n" not in text:
            segment, offset, more = self.command("log", *place, timeout_s=timeout_s)
            if not more:
                return [], None
            text = text + more if (segment, offset) == place else more
            place = segment, offset + len(more)
        *lines, rest = text.split("\n")
        return [found for line in lines if (found := record.from_line(line))], (
            place[0],
            place[1] - len(rest),
        )

    def log(self) -> list[tuple[str, bytes]]:
        """The whole flash log, oldest first, as (design, record)."""
        found: list[tuple[str, bytes]] = []
        place: Place | None = (0, 0)
        while place:
            records, place = self.log_piece(place)
            found += records
        return found

    def reboot(self) -> None:
        """Resets the board, and returns once its node runs again."""
        with self._lock:
            self.command("reboot", self.status().boots, timeout_s=30)

    def silence(self, on: bool = True) -> None:
        """A silent node sends nothing, and still listens. Like `drop` and `feed`, it lasts until a reboot."""
        self.command("silence", bool(on))

    def drop(self, share: float) -> None:
        """Has the node discard that share of the frames that it receives."""
        if not 0 <= share <= 1:
            raise ArgumentError(f"share is {share}; it is a share of frames, from 0 to 1.")
        self.command("drop", float(share))

    def feed(self, epoch: int, reading: float | Iterable[float] | None) -> None:
        """Replaces the reading of an epoch that has not begun; None makes it missing. Up to 16 can wait."""
        given = [] if reading is None else reading if isinstance(reading, Iterable) else [reading]
        values = [float(f"{value:.9g}") if math.isfinite(value) else None for value in given]
        self.command("feed", int(epoch), values if any(value is not None for value in values) else None)
