"""A kernel that tells all that goes into it and comes out, so that the host can run it again.

An entry is a kind (u8) and the fields beside that kind below. Frames are told without their tags,
so a log holds nothing that was made with the network's key.
"""

from array import array
from struct import pack

from fieldmesh_node import ticks
from fieldmesh_node.config import Config
from fieldmesh_node.frame import TAG_SIZE
from fieldmesh_node.node import Node

# Calls into the kernel
BOOT = 1  # ticks (u32), resume (u32), whether floats are single precision (u8)
POLL = 2  # ticks (u32); until the node has joined, also its deadline (u32), which a board may move
HEARD = 3  # ticks (u32), an authentic frame
REFUSED = 4  # ticks (u32), the first three bytes of any other
COLLECT = 5  # epoch (u32), whether a host listens (u8; 3 if it does and the cable is behind)
# What the sensor gave during the call before
READING = 6  # float64 values
NO_READING = 7
# What the kernel did during the call before
STEPPED = 8  # epoch (u32), round (u32), the first values of the result as floats of the node's precision
SENT = 9  # a frame
LOGGED = 10  # a record

SINGLE = 1.0 + 2.0**-30 == 1.0
_SHOWN_VALUES = 8

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from fieldmesh_node.frame import Buffer
    from fieldmesh_node.node import Reader


class Witness(Node):
    def __init__(
        self,
        config: Config,
        key: bytes,
        read: "Reader",
        now: int,
        resume: int,
        tell: "Callable[[bytes], object]",
    ) -> None:
        self._tell, self._sensor = tell, read
        tell(pack("<BIIB", BOOT, now, resume, SINGLE))
        super().__init__(config, key, self._sense, now, resume)
        self._listened_to = 0
        self._relay_collect = self.relay.collect
        self.relay.collect = self._collect  # type: ignore[method-assign]

    def poll(self, now: int) -> "bytes | None":
        self._tell(pack("<BI", POLL, now) if self.joined else pack("<BII", POLL, now, self.deadline))
        frame = super().poll(now)
        if frame is not None:
            self._tell(pack("<B", SENT) + frame[:-TAG_SIZE])
        return frame

    def receive(self, frame: "Buffer", now: int) -> None:
        header = self._open(frame)
        if header is None:
            self._tell(pack("<BI", REFUSED, now) + bytes(frame[:3]))
            super().receive(frame, now)
        else:
            self.accept(header, frame, now)

    def accept(self, header: "tuple[int, ...]", frame: "Buffer", now: int) -> None:
        self._tell(pack("<BI", HEARD, now) + bytes(frame[:-TAG_SIZE]))
        super().accept(header, frame, now)

    def _collect(self, on: bool, epoch: int, full: bool = False) -> None:
        state = bool(on) | full << 1
        if state != self._listened_to:
            self._listened_to = state
            self._tell(pack("<BIB", COLLECT, epoch, state))
        self._relay_collect(on, epoch, full)

    def _sense(self, epoch: int) -> "Sequence[float] | None":
        reading = self._sensor(epoch)
        if reading is None:
            self._tell(pack("<B", NO_READING))
        else:
            self._tell(pack("<B", READING) + bytes(array("d", list(reading))))
        return reading

    def _step(self) -> None:
        super()._step()
        values = self.task.result()[:_SHOWN_VALUES]
        layout = "<BII" + ("f" if SINGLE else "d") * len(values)
        self._tell(pack(layout, STEPPED, self.epoch, self.round, *values))

    def _log(
        self, kind: int, status: int, agreed: int, round: int, values: "Sequence[float]"
    ) -> "list[bytes]":
        records = super()._log(kind, status, agreed, round, values)
        for data in records:
            self._tell(pack("<B", LOGGED) + data)
        return records


class Spool:
    """Holds entries, each behind its length (u32), until the host fetches them. When full, it ends."""

    def __init__(self, most_bytes: int) -> None:
        self.overflowed = False
        self._most_bytes = most_bytes
        self._held = bytearray()
        self._offset = 0  # of what is held, in all that was ever added; wraps as ticks do

    def add(self, entry: bytes) -> None:
        self.overflowed = self.overflowed or len(self._held) + len(entry) > self._most_bytes
        if not self.overflowed:
            self._held.extend(pack("<I", len(entry)) + entry)

    def fetch(self, offset: int, count: int) -> bytes:
        """Forgets what lies before `offset`, and returns up to `count` bytes from there."""
        self._held[: ticks.diff(offset, self._offset)] = b""
        self._offset = offset
        return bytes(self._held[:count])
