"""A board's program in a mixed network: the kernel, with the cable for its radio, clock and sensor.

Every command is [NUMBER, NAME, TICKS, BASE64], and every reply [BASE64, whether more is to come].
Data too long for one line goes ahead in `put` commands, or is fetched with `more`. What comes back is
a stream of entries, each behind its length (u32): those of `witness`, if asked for, and those below.
"""

import gc
import sys
from array import array
from binascii import a2b_base64, b2a_base64
from struct import pack, unpack_from

from fieldmesh_node import config, message
from fieldmesh_node.node import Node

FRAME = 32  # to broadcast
RECORD = 33
RESULT = 34  # the task's, as float32
WANTED = 35  # epoch (u32): the next command must be `reading`, with float32 values or none
STATE = 36
STATE_LAYOUT = "<BIIIBB"  # deadline, epoch, resume, whether it works, whether it is past the epoch

_PIECE_BYTES = 480
_WATCHDOG_MS = 600_000  # deploying has started one, and a watchdog cannot be stopped

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any


class Lockstep:
    def __init__(self, stored_config: bytes, status: "list[Any]", watchdog: "Any") -> None:
        self._config, self._status, self._watchdog = stored_config, status, watchdog
        self._node: "Node | None" = None
        self._out = bytearray()
        self._number = -1
        self._reply: "tuple[str | None, Any]" = (None, None)

    def serve(self) -> None:
        error = None
        while True:
            name, now, data = self._exchange(error)
            error = None
            try:
                self._obey(name, now, data)
            except Exception as failure:
                error, self._out = repr(failure), bytearray()

    def _obey(self, name: str, now: int, data: bytes) -> None:
        if name == "boot":
            self._boot(now, data)
        node = self._node
        if node is None:
            raise OSError("the board has restarted")
        if name == "receive":
            node.receive(data, now)
        elif name == "result":
            self._tell(pack("<B", RESULT) + bytes(array("f", list(node.task.result()))))
        elif name == "poll":
            frame = node.poll(now)
            if frame:
                self._tell(pack("<B", FRAME) + frame)
        for each in node.records:
            self._tell(pack("<B", RECORD) + each)
        node.records.clear()
        past = node.is_past(node.epoch)
        self._tell(pack(STATE_LAYOUT, STATE, node.deadline, node.epoch, node.resume, node.working, past))

    def _boot(self, now: int, data: bytes) -> None:
        """`data` is resume (u32), whether to tell the inputs (u8), and the emulator's key."""
        resume, logged = unpack_from("<IB", data)
        self._node = None
        gc.collect()
        settings = config.decode(self._config)
        if logged:
            from fieldmesh_node.witness import Witness

            self._node = Witness(settings, data[5:], self._read, now, resume, self._tell)
        else:
            self._node = Node(settings, data[5:], self._read, now, resume)

    def _read(self, epoch: int) -> "Sequence[float] | None":
        self._tell(pack("<BI", WANTED, epoch))
        data = self._exchange(None)[2]
        return array("f", data) if data else None

    def _tell(self, entry: bytes) -> None:
        self._out.extend(pack("<I", len(entry)) + entry)

    def _exchange(self, error: "str | None") -> "tuple[str, int, bytes]":
        """Answers the latest command, and returns the next that is more than a piece of data."""
        data = b""
        while True:
            piece = b2a_base64(bytes(self._out[:_PIECE_BYTES])).decode().strip()
            self._out[:_PIECE_BYTES] = b""
            self._reply = error, [piece, bool(self._out)]
            _, name, now, text = self._next_command()
            data += a2b_base64(text)
            if name not in ("put", "more"):
                return name, now, data

    def _next_command(self) -> "list[Any]":
        """The reply is sent again for as long as the same command comes, since it must not run twice."""
        while True:
            if self._number >= 0:
                _reply(self._number, *self._reply)
            command = None
            while not (isinstance(command, list) and len(command) == 4):
                self._watchdog.feed()
                command = message.from_line(message.COMMAND, sys.stdin.buffer.readline())
                if isinstance(command, list) and command[1:] == ["status"]:
                    _reply(command[0], None, self._status)
            if command[0] != self._number:
                self._number = command[0]
                return command


def _reply(number: int, error: "str | None", value: "Any") -> None:
    sys.stdout.buffer.write(message.to_line(message.REPLY, [number, error, value]))


def run(home: str, release: "dict[str, Any]") -> None:
    # The host imports this module for its constants, and has no `machine`, which `cable` needs too.
    import machine  # type: ignore[import-not-found, unused-ignore]

    from fieldmesh_node.board.cable import identity

    status = identity("mixed", release["node"])
    with open(home + release["config"], "rb") as file:
        program = Lockstep(file.read(), status, machine.WDT(timeout=_WATCHDOG_MS))
    print("fieldmesh: node %s waits for an emulated network" % release["node"])
    program.serve()
