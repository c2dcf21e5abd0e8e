"""Several quantities at once: an ordinary task for each, and all of them in the same frames and rounds.

    payload:  for each part, the size of its own payload (u8), its calm (u16), and that payload
    reading:  a value for each part, NaN where the node has none
    result:   for each part, its values and then its status

The kernel vouches for the whole only when all parts are at rest. So that one quantity in trouble does not
mark the others, each part also counts a calm of its own, by the kernel's rule.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask, load

PART_HEADER = 3
_LEFT_OUT_CALM = 0xFFFF  # a neighbour that all do without holds nobody back

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from fieldmesh_node.frame import Buffer


class _Part:
    """One quantity's task, and the evidence that it is at rest."""

    def __init__(self, config: Config, index: int) -> None:
        own, prefix = Config(config.__dict__), "%d." % index
        own.task, own.window, self_certain = config.params["parts"][index]
        own.reach = 0 if self_certain else config.reach
        own.params = {k[len(prefix) :]: v for k, v in config.params.items() if k.startswith(prefix)}
        self.task = load(own)
        self.window, self.reach = own.window, own.reach
        self.still = self.calm = 0
        self.heard_calm = [0] * len(config.neighbours)


class Task(NodeTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.parts = [_Part(config, index) for index in range(len(config.params["parts"]))]
        self._verdict = record.MOVING

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        self._verdict = record.MOVING
        if reading is None or len(reading) != len(self.parts):
            reading = [float("nan")] * len(self.parts)
        for index, part in enumerate(self.parts):
            part.still = part.calm = 0
            for j, neighbour in enumerate(self.config.neighbours):
                part.heard_calm[j] = _LEFT_OUT_CALM if neighbour == without else 0
            value = reading[index]
            part.task.begin(epoch, [value] if value == value else None, without, level)

    def send(self, frame: bytearray, at: int) -> int:
        start = at
        for part in self.parts:
            size = frame[at] = part.task.send(frame, at + PART_HEADER)
            frame[at + 1], frame[at + 2] = part.calm & 0xFF, part.calm >> 8
            at += PART_HEADER + size
        return at - start if at - start > PART_HEADER * len(self.parts) else 0

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        end = at + size
        for part in self.parts:
            size = frame[at]
            at += PART_HEADER
            if at + size > end:
                return
            part.heard_calm[neighbour] = frame[at - 2] | frame[at - 1] << 8
            part.task.hear(neighbour, frame, at, size)
            at += size

    def step(self) -> bool:
        """True if every part has been quiet for its own window."""
        resting = True
        for part in self.parts:
            part.still = part.still + 1 if part.task.step() else 0
            if part.still < part.window:
                part.calm, resting = 0, False
            elif part.heard_calm:
                part.calm = min(part.calm, part.reach, min(part.heard_calm)) + 1
            else:
                part.calm = min(part.calm, part.reach) + 1
        return resting

    def hear_verdict(self, status: int) -> None:
        self._verdict = status

    def result(self) -> "Sequence[float]":
        values: "list[float]" = []
        verdict = self._verdict
        for part in self.parts:
            values.extend(part.task.result())
            if verdict in (record.LEFT_OUT, record.MISSED):
                values.append(verdict)
            else:
                values.append(part.task.doubt() or (record.SETTLED if part.calm > part.reach else verdict))
        return values

    def doubt(self) -> int:
        """A runaway comes first, since the network answers it by slowing down."""
        doubts = [part.task.doubt() for part in self.parts]
        return record.RUNAWAY if record.RUNAWAY in doubts else max(doubts)

    def left_out(self) -> "list[int]":
        """Parts that flood do so in the same frames, and so lack the same nodes."""
        return self.parts[0].task.left_out()

    def readings(self) -> "Iterator[tuple[int, Sequence[float]]]":
        for each in zip(*(part.task.readings() for part in self.parts)):
            values = [own[0] if own else float("nan") for _, own in each]
            yield each[0][0], values if any(own for _, own in each) else ()

    def save_state(self) -> bytes:
        states = [part.task.save_state() for part in self.parts]
        return b"".join(bytes((len(state) & 0xFF, len(state) >> 8)) + state for state in states)

    def restore_state(self, data: bytes) -> None:
        for part in self.parts:
            end = 2 + (data[0] | data[1] << 8)
            if end > 2:
                part.task.restore_state(data[2:end])
            data = data[end:]
