"""The program of a board that takes deep sleeps. Each ends in a boot, and keeps only the RTC's memory:

    design (16 bytes), calendar at the start of the sleep in ms (i64), `since` (i32, i64), next epoch (u32),
    size of the kernel's state (u16), that state, records that are not yet on flash (length u8, bytes)

Only the firmware that wrote it reads it, since a deploy goes by way of a boot, which empties it.
"""

from struct import calcsize, pack, unpack_from

import machine

from fieldmesh_node import ticks
from fieldmesh_node.board import main
from fieldmesh_node.board.history import History
from fieldmesh_node.board.sleep import SleepingBoard, calendar_ms
from fieldmesh_node.power.sleeper import marked

_HEADER = "<16sqiqIH"
_MEMORY_BYTES = 2048

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class KeptHistory(History):
    """Writes to the flash only when the mark runs out, and holds its records until then.

    A power cut so loses the last few epochs of the log, and keeps the node out of the next few.
    """

    def __init__(self, *settings: "Any") -> None:
        self.held = b""
        self._due = False  # whether to write the log once this epoch's records are in
        super().__init__(*settings)
        self._eager = self.lead_us = 0

    def _boot(self) -> None:
        self._marked = self.resume
        if machine.reset_cause() != machine.DEEPSLEEP_RESET:
            super()._boot()

    def save(self, resume: int) -> None:
        self.resume = resume
        if ticks.diff(resume, self._marked) > 0:
            self._write_mark(marked(resume))
            self._due = True

    def add(self, data: bytes) -> None:
        self.held += bytes((len(data),)) + data

    def flush(self) -> None:
        if self._due or len(self.held) > _MEMORY_BYTES:
            self.write_log()

    def write_log(self) -> None:
        held, self.held, self._due, at = self.held, b"", False, 0
        while at < len(held):
            super().add(held[at + 1 : at + 1 + held[at]])
            at += 1 + held[at]
        self._append()
        self._commit()

    def close(self) -> None:
        self.write_log()
        super().close()

    def read(self, segment: int, offset: int, count: int) -> "tuple[int, int, str]":
        self.write_log()
        return super().read(segment, offset, count)


class DeepSleepingBoard(SleepingBoard):
    keeper = KeptHistory
    history: KeptHistory

    def _announce_boot(self, home: str) -> None:
        """A wake is no boot: the node goes on from where it was."""
        memory: "Any" = machine.RTC().memory()
        machine.RTC().memory(b"")
        node, at = self.node, calcsize(_HEADER)
        if len(memory) >= at and memory[:16] == node.config.design.encode():
            _, began_ms, since, then, resume, size = unpack_from(_HEADER, memory)
            self.history.held = memory[at + size :]
            if machine.reset_cause() == machine.DEEPSLEEP_RESET:
                node.resume = self.history.resume = resume
                node.restore(memory[at : at + size])
                self.since = (since, then) if since >= 0 else None
                self._began_ms = began_ms
                return
        super()._announce_boot(home)
        self.history.write_log()

    def turn(self) -> None:
        if self._began_ms >= 0:  # only now is all of the start-up over
            if self.sensor.notice_ms:
                self.radio.stop()
                self._read_ahead()
                self.radio.start()
            self._wake()
        super().turn()

    def _sleep(self) -> None:
        node, history = self.node, self.history
        if calcsize(_HEADER) + len(node.save()) + len(history.held) > _MEMORY_BYTES:
            history.write_log()
        if duration_ms := self._sleep_ms():
            began_ms, state, (since, then) = calendar_ms(), node.save(), self.since or (-1, 0)
            header = pack(
                _HEADER, node.config.design.encode(), began_ms, since, then, node.resume, len(state)
            )
            machine.RTC().memory(header + state + history.held)
            machine.deepsleep(duration_ms)


def run(home: str, release: "dict[str, Any]") -> None:
    main.run(home, release, DeepSleepingBoard)
