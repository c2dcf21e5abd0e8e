"""Measures who hears whom. A program of its own, which needs no design.

Every board broadcasts numbered probes and, for each window of them, works out the share that it heard
from each other board. Each probe also carries some board's latest row of shares, so that one cable reaches
all rows. Probes are the kernel's signed frames: `epoch` is the probe's number, `plan` the row's owner and
`round` its age, in probes since its window began. A share is a byte, in 250ths.
"""

import time
from array import array
from random import getrandbits

import machine

from fieldmesh_node import ticks
from fieldmesh_node.board.cable import Cable, identity
from fieldmesh_node.board.radio import Radio
from fieldmesh_node.frame import HEADER_SIZE, MAX_SIZE, Seal

_WHOLE = 250
_SHORTEST_PROBE = 100  # bytes; like a node's frame with some records on it

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

now_ms: "Callable[[], int]" = time.ticks_ms  # type: ignore[assignment]


class Survey:
    def __init__(self, key: bytes, name: str, settings: "dict[str, Any]") -> None:
        self.name, self.settings = name, settings
        self._node: int = settings["index"]
        self._count: int = settings["count"]
        self._window: int = settings["frames"]
        self._radio = Radio(settings["channel"], settings.get("tx_power_dbm"))
        self._seal = Seal(key, settings["id"])
        self._frame = bytearray(MAX_SIZE)
        self._number = self._began = self._turn = 0  # of the next probe; of this window's first; of a row
        self._heard = array("H", [0] * self._count)
        self._before = array("i", [-1] * self._count)  # the last probe heard before this window
        self._latest = array("i", [-1] * self._count)
        self._rows: "dict[int, tuple[int, bytes]]" = {}  # by owner: when its window began, and the shares

    def listen(self) -> None:
        for _ in range(100):
            if self._radio.receive() < 0:
                return
            header = self._seal.open(self._radio.frame)
            if header is None:
                continue
            _, _, sender, number, age, _, owner, _, _, size = header
            if self._before[sender] < 0:
                self._before[sender] = ticks.add(number, -1)
            if number != self._latest[sender]:
                self._latest[sender] = number
                self._heard[sender] = min(self._heard[sender] + 1, 0xFFFF)
            # A row ages a little on each hop, or two boards could keep it young between them.
            if size and owner != self._node and (owner not in self._rows or age + 2 < self._age(owner)):
                shares = bytes(self._radio.frame[HEADER_SIZE : HEADER_SIZE + size])
                self._rows[owner] = ticks.add(self._number, -age - 2), shares

    def _age(self, owner: int) -> int:
        return (self._number - self._rows[owner][0]) & ticks.MASK

    def probe(self) -> None:
        if ticks.diff(self._number, self._began) >= self._window:
            self._rows[self._node] = self._began, bytes(map(self._share, range(self._count)))
            self._next_window()
        owner = age = size = 0
        if self._rows:
            self._turn = (self._turn + 1) % len(self._rows)
            owner, size = sorted(self._rows)[self._turn], self._count
            age = self._age(owner)
            self._frame[HEADER_SIZE : HEADER_SIZE + size] = self._rows[owner][1]
        end = max(HEADER_SIZE + size, _SHORTEST_PROBE)
        self._radio.send(
            self._seal.close(self._frame, end, self._node, self._number, age, 0, owner, 0, 0, size)
        )
        self._number = ticks.add(self._number, 1)

    def _share(self, sender: int) -> int:
        # The sender's numbers say exactly how many it sent, unless it restarted or was seldom heard.
        sent = ticks.diff(self._latest[sender], self._before[sender])
        if abs(sent - self._window) > self._window // 5:
            sent = self._window
        return min(_WHOLE, (_WHOLE * self._heard[sender] + sent // 2) // sent)

    def _next_window(self) -> None:
        self._began = self._number
        for sender in range(self._count):
            self._heard[sender], self._before[sender] = 0, self._latest[sender]

    # Commands

    def status(self) -> "list[Any]":
        return identity("survey", self.name)

    def begin(self) -> "dict[str, Any]":
        """Starts a new window here, and returns the settings."""
        self._next_window()
        self._rows.pop(self._node, None)
        return self.settings

    def row(self, owner: int) -> "list[Any] | None":
        """How many probes ago that board's window began, and its shares in hex."""
        return [self._age(owner), self._rows[owner][1].hex()] if owner in self._rows else None


def run(home: str, release: "dict[str, Any]") -> None:
    watchdog = machine.WDT(timeout=10_000)
    with open(home + release["key"], "rb") as file:
        survey = Survey(file.read(), release["node"], release["survey"])
    cable = Cable("")
    period_ms = survey.settings["period_ms"]
    slot = due = now_ms()
    while True:
        watchdog.feed()
        survey.listen()
        if ticks.diff(now_ms(), due) >= 0:
            survey.probe()
            # At a random moment of each period, so that two boards cannot collide every time.
            slot = ticks.add(slot, period_ms)
            due = ticks.add(slot, getrandbits(8) * period_ms >> 8)
        cable.serve((Survey.status, Survey.begin, Survey.row), survey)
        cable.wait(min(max(ticks.diff(due, now_ms()), 0), 25))
