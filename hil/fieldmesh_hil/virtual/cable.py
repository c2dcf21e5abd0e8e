"""The cable between a port and a board, with the things that go wrong on one."""

from collections.abc import Callable
from typing import Protocol

from fieldmesh_hil.virtual.hub import Alarm, Hub
from fieldmesh_hil.virtual.ports import Port

_PACE_S = 0.01
_HELD_BYTES = 4096  # what an operating system buffers before a write has to wait


class Chip(Protocol):
    def port_opened(self) -> None: ...
    def set_lines(self, dtr: bool, rts: bool) -> None: ...
    def receive(self, data: bytes) -> int:
        """Take bytes off the line; returns how many."""


class Direction:
    """Counts the bytes that go one way, and flips those that are marked."""

    def __init__(self) -> None:
        self.count = 0
        self.flips: dict[int, int] = {}  # position in the stream: bits to invert

    def carry(self, data: bytes) -> bytes:
        start, self.count = self.count, self.count + len(data)
        if not self.flips:
            return data
        damaged = bytearray(data)
        for position in [position for position in self.flips if position < self.count]:
            damaged[position - start] ^= self.flips.pop(position)
        return bytes(damaged)


class Cable:
    def __init__(self, hub: Hub, chip: Chip, kind: type[Port]) -> None:
        self._hub = hub
        self._chip = chip
        self._kind = kind
        self._held = bytearray()
        self._pacing = Alarm(hub)
        self._lines = (False, False)
        self._unplugged: list[Port] = []
        self.to_board = Direction()
        self.to_host = Direction()
        self.baud: int | None = None
        self.silent = False
        self.drops_dtr_first = False
        self.port: Port | None = None
        self.name = self.plug()

    def plug(self) -> str:
        port = self._kind(self._hub, self)
        self.unplug()
        self.port, self.name = port, port.name
        return port.name

    def unplug(self) -> None:
        if self.port:
            self.port.unplug()
            self._unplugged.append(self.port)
            self.port = None
            self._held.clear()
            self.set_lines(False, False)

    def close(self) -> None:
        self._pacing.clear()
        self.unplug()
        while self._unplugged:
            self._unplugged.pop().release()

    tap: Callable[[bytes], None] | None = None  # is given all that the board prints

    def send(self, data: bytes) -> None:
        if self.tap:
            self.tap(data)
        if self.port and not self.silent:
            self.port.write(self.to_host.carry(data))

    def opened(self) -> None:
        self._chip.port_opened()

    def closed(self) -> None:
        if self.drops_dtr_first:
            self.set_lines(False, self._lines[1])
        self.set_lines(False, False)

    def set_lines(self, dtr: bool, rts: bool) -> None:
        if (dtr, rts) != self._lines:
            self._lines = (dtr, rts)
            self._chip.set_lines(dtr, rts)

    def received(self, data: bytes) -> None:
        if not self.silent:
            self._held += self.to_board.carry(data)
            if not self._pacing.pending:
                self._pass_on()

    def _pass_on(self) -> None:
        if self._held:
            limit = max(1, round(self.baud / 10 * _PACE_S)) if self.baud else len(self._held)
            taken = self._chip.receive(bytes(self._held[:limit]))
            del self._held[:taken]
            if self.baud and taken:
                self._pacing.set(taken * 10 / self.baud, self._pass_on)
            elif self._held:
                self._pacing.set(_PACE_S, self._pass_on)
        if self.port:
            self.port.pause(len(self._held) > _HELD_BYTES)
