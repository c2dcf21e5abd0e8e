"""Gives updates their place on a board. Loaded when the first frame or command of one comes."""

import gc
import io
import sys
import time
from random import getrandbits
from struct import unpack_from

import deflate
import machine

from fieldmesh_node import ticks
from fieldmesh_node.update.files import CHUNK_BYTES, WINDOW_BITS, Files
from fieldmesh_node.update.summons import Summons

_FRUGAL_BYTES = 2048  # of garbage from one collection to the next
_DRAIN_MS = 1000  # for records that wait for the cable at a restart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Board = Any  # that of `loop`, which imports this module

now_ms: "Callable[[], int]" = time.ticks_ms  # type: ignore[assignment]


def inflate(data: bytes, skip: int) -> bytes:
    gc.collect()
    stream: "Any" = deflate.DeflateIO(io.BytesIO(data), deflate.RAW, WINDOW_BITS)
    stream.read(skip)
    return stream.read(CHUNK_BYTES)  # type: ignore[no-any-return]


class Updates:
    """The `site` of a `Summons`."""

    def __init__(self, board: "Board") -> None:
        about: "Any" = sys.implementation
        self.node, self.release = board.node, board.release
        self.mac, self.chip = machine.unique_id(), about._machine.split(" with ")[-1][:16]
        self.mpy = getattr(about, "_mpy", 0) & 255
        self._board, self.paused = board, board.paused
        self.summons = Summons(self, Files(board.home, inflate), now_ms())

    def random(self, below: int) -> int:
        return getrandbits(24) % below

    def failure(self) -> str:
        board = self._board
        if " importing it failed: " in board.sensor.fault:
            return str(board.sensor.fault)
        return str(board.app.load_failure) if board.app else ""

    def load(self) -> "Any":
        gc.collect()
        gc.threshold(_FRUGAL_BYTES)
        from fieldmesh_node.update.updater import Updater

        return Updater

    def hear(self, frame: bytearray) -> None:
        self.summons.hear(frame, now_ms())

    def command(self, name: str, arguments: "tuple[Any, ...]") -> "Any":
        return self.summons.command(name, arguments, now_ms())

    def beside(self, own: bytes) -> "tuple[bytes, ...]":
        return self.summons.beside(own, now_ms())

    def attend(self) -> "bytes | None":
        self.node = self._board.node
        frame = self.summons.attend(now_ms())
        # A task's floats land wherever the garbage has got to, and leave no room in one piece between them.
        gc.threshold(_FRUGAL_BYTES if self.summons.needs_room() else -1)
        if self.summons.restart:
            self._restart(self.summons.last_epoch)
        return frame

    def _restart(self, last: "int | None") -> None:
        """An epoch that has only just been entered is left to the new release."""
        board, records = self._board, self.node.records
        if last is not None:
            records[:] = [data for data in records if ticks.diff(unpack_from("<I", data, 4)[0], last) <= 0]
        board.hand_over(_DRAIN_MS)
        machine.reset()
