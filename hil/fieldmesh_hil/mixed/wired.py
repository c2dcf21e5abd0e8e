"""A board on a serial port as one node of an emulated network.

The board runs the kernel in lockstep with the emulator: each frame and tick goes over the cable, and
virtual time stands still until the board has answered. So the cable's speed changes no result.
"""

import struct
from array import array
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fieldmesh.contract import Design
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Remote, bundle
from fieldmesh.fleet.install import Installer, Release, has_foreign_main
from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.session import stopped_boards
from fieldmesh_hil.emulator.input_log import InputWriter, take_entries
from fieldmesh_hil.emulator.station import Reading
from fieldmesh_node import config, ticks, witness
from fieldmesh_node.programs import lockstep

FOREIGN_MAIN = (
    "its main.py is not Fieldmesh's, so the board is unchanged. To replace it and keep a copy, run "
    "`fieldmesh deploy --yes` on it once."
)
_PROGRAM = lockstep.__name__
_PIECE_BYTES = 144  # as base64, with the rest of a command, this fits a board's input buffer
_PATIENCE_S = 60.0
_MOST_FETCHES = 20  # at a go, so that a busy node leaves the host time for the others


@contextmanager
def wired_board(port: str, design: Design, stored_config: bytes) -> Iterator[Remote]:
    """Installs the node's kernel, task and config in place of the board's release, and starts it."""
    settings = config.decode(stored_config)
    module, *parts = bundle.task_modules(settings)
    own = {f"{module}.py": design.firmware_source} if design.firmware_source else {}
    sources = bundle.sources([_PROGRAM, module, *parts], own)
    with stopped_boards([port]) as (sessions, failed):
        if failed:
            raise FieldmeshError(failed[port])
        session = sessions[port]
        if has_foreign_main(session.repl):
            raise BoardError(port, FOREIGN_MAIN)
        code = bundle.for_board(sources, session.identity.mpy_version)
        about = {"design": design.id, "node": settings.name}
        Installer(session).install(Release(_PROGRAM, code, {"config": stored_config}, about))
        session.repl.restart()
        if session.link.read_until(b"waits for an emulated network", _PATIENCE_S / 3) is None:
            said = session.link.unread.decode(errors="replace").strip().rpartition("\n")[2]
            raise BoardError(port, f"its program does not start ({said}). Mend or remove boot.py.")
        yield Remote(session.link)


class WiredNode:
    """What the emulator uses of a `Node`. With `tell`, the board's inputs are logged."""

    def __init__(
        self,
        remote: Remote,
        key: bytes,
        read: Callable[[int], Reading],
        now: int,
        resume: int,
        tell: Callable[[bytes], object] | None = None,
    ) -> None:
        self.task = self  # of which only `result` is used
        self.records: list[bytes] = []
        self._remote, self._read, self._tell = remote, read, tell
        self._call("boot", now, struct.pack("<I?", resume, tell is not None) + key)

    def poll(self, now: int) -> bytes | None:
        return self._call("poll", now)

    def receive(self, frame: bytes, now: int) -> None:
        self._call("receive", now, frame)

    def accept(self, header: tuple[int, ...], frame: bytes, now: int) -> None:
        self.receive(frame, now)  # the board checks the tag for itself

    def result(self) -> list[float]:
        return array("f", self._call("result") or b"").tolist()

    def is_past(self, epoch: int) -> bool:
        ahead = ticks.diff(self.epoch, epoch)
        return ahead > 0 or (ahead == 0 and bool(self._past))

    def _call(self, name: str, now: int = 0, data: bytes = b"") -> bytes | None:
        answer = None
        for entry in self._exchange(name, now, data):
            kind = entry[0]
            if kind == lockstep.STATE:
                state = struct.unpack(lockstep.STATE_LAYOUT, entry)
                _, self.deadline, self.epoch, self.resume, self.working, self._past = state
            elif kind == lockstep.WANTED:
                reading = self._read(int.from_bytes(entry[1:], "little"))
                answer = self._call("reading", now, array("f", reading or ()).tobytes())
            elif kind == lockstep.RECORD:
                self.records.append(entry[1:])
            elif kind in (lockstep.FRAME, lockstep.RESULT):
                answer = entry[1:]
            elif self._tell:
                self._tell(entry)
        return answer

    def _exchange(self, name: str, now: int, data: bytes) -> list[bytes]:
        stream, more = bytearray(), True
        while more:
            piece, data = data[:_PIECE_BYTES], data[_PIECE_BYTES:]
            text, more = self._remote.command(
                "put" if data else name, now, b64encode(piece).decode(), timeout_s=_PATIENCE_S
            )
            stream += b64decode(text)
            name, more = (name, True) if data else ("more", more)
        return take_entries(stream)


class InputFetcher:
    """Logs the inputs of a node that runs on its own radio, from before it starts until it reboots."""

    def __init__(self, remote: Remote, writer: InputWriter) -> None:
        self.overflowed = False  # the node made entries faster than they were fetched
        self._remote, self._writer = remote, writer
        self._offset = 0
        self._stream = bytearray()
        self._call: list[bytes] = []  # held back until it is known to be whole
        remote.command("witness")

    def fetch(self) -> bool:
        """Takes what is waiting. False once the log has ended."""
        for _ in range(_MOST_FETCHES):
            answer = self._remote.command("inputs", self._offset, timeout_s=_PATIENCE_S)
            if answer is None:
                return False
            data, self.overflowed = b64decode(answer[0]), answer[1]
            self._offset = ticks.add(self._offset, len(data))
            self._stream += data
            for entry in take_entries(self._stream):
                if entry[0] <= witness.COLLECT:
                    for earlier in self._call:
                        self._writer.add(earlier)
                    self._call.clear()
                self._call.append(entry)
            if len(data) < _PIECE_BYTES:
                return bool(data) or not self.overflowed
        return True
