"""What the block forms of schemes 1 and 2 share: the clip, and going through its blocks in step.

    payload: the block that the sender is on (u16), the block of the message enclosed (u16), the message

A node finishes a block once it has that block's message from every neighbour, and repeats its last
message for a neighbour that it hears lagging. So loss slows the recursion and never changes it.

A node cannot tell whether the rule separates its clip. The host has tried it on the design's clips, and
without each of some nodes. Anything else is marked. The top two bits of both fields pass on whose clip
is lacking: 0 for nobody's, one more than the number of such a node, or 15 for what was not tried.
"""

from array import array
from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask

HEADER_SIZE = 4
COUNTS = 512  # in one unit of a sample on the air
TOP = 32767
_UNTRIED = 15
_STAGE_MASK = 0x3FFF

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


def to_count(value: float) -> int:
    return round(max(-TOP, min(TOP, value)))


class BlockTask(NodeTask):
    """Subclasses write `start`, `message` and `absorb`, and keep their result in `weights`."""

    weights: "array[float]"

    def __init__(self, config: Config, message_size: int, stages: int) -> None:
        super().__init__(config)
        self.block: int = config.params["block"]
        self.stage = self._lacking = 0
        self._stages = stages
        self._clip = array("h", bytes(2 * config.params["samples"]))
        # Neighbours are never more than a block apart, so two of each are enough, by the block's parity.
        self._sent = [b"", b""]
        self._inbox = [[bytearray(message_size) for _ in config.neighbours] for _ in range(2)]
        self._held = [array("i", [-1] * len(config.neighbours)) for _ in range(2)]

    def start(self) -> None:
        raise NotImplementedError

    def message(self) -> bytes:
        """What the neighbours need of this node for the block `stage`."""
        raise NotImplementedError

    def absorb(self, own: bytes, messages: "list[tuple[int, bytearray]]") -> None:
        """Finishes the block, given this node's message and each neighbour's with its number."""
        raise NotImplementedError

    def samples(self) -> bytes:
        """This node's block, as int16. The clip is used over and over."""
        first = self.stage * self.block % len(self._clip)
        return bytes(self._clip[first : first + self.block])

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        clip, self.range = self._clip, 0.0
        if reading and len(reading) == len(clip) and abs(sum(reading)) < 1e30:  # false for NaN too
            low, gain = min(reading), self.config.params["gain"] * COUNTS
            self.range = max(reading) - low
            mean = sum(value - low for value in reading) / len(clip)
            for t, value in enumerate(reading):
                clip[t] = to_count((value - low - mean) * gain)
        else:
            for t in range(len(clip)):
                clip[t] = 0
        params = self.config.params
        self._lacking = 0
        if "range" in params:
            altered, spared = (
                abs(self.range - params["range"]) > params["range"] / 1000,
                list(params["spared"]),
            )
            if without >= 0:
                self._note(without + 1 if without in spared else _UNTRIED)
            if altered:
                self._note(
                    self.config.node + 1 if self.config.node in spared and not self.range else _UNTRIED
                )
        self._others = [j for j, node in enumerate(self.config.neighbours) if node != without]
        for held in self._held:
            for j in range(len(held)):
                held[j] = -1
        self.stage = self._enclosed = 0
        self._lagging = False
        self.start()
        self._sent[0] = self.message()

    def _note(self, lacking: int) -> None:
        if lacking and lacking != self._lacking:
            self._lacking = _UNTRIED if self._lacking else lacking

    def send(self, frame: bytearray, at: int) -> int:
        message, lacking = self._sent[self._enclosed & 1], self._lacking
        pack_into("<HH", frame, at, self.stage | (lacking & 3) << 14, self._enclosed | lacking >> 2 << 14)
        if self._enclosed == self._stages:
            return HEADER_SIZE
        frame[at + HEADER_SIZE : at + HEADER_SIZE + len(message)] = message
        return HEADER_SIZE + len(message)

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        stage, enclosed = unpack_from("<HH", frame, at)
        self._note(stage >> 14 | enclosed >> 14 << 2)
        stage, enclosed = stage & _STAGE_MASK, enclosed & _STAGE_MASK
        self._lagging = self._lagging or stage < self.stage
        if self.stage <= enclosed < self._stages and size == HEADER_SIZE + len(self._inbox[0][neighbour]):
            self._inbox[enclosed & 1][neighbour][:] = frame[at + HEADER_SIZE : at + size]
            self._held[enclosed & 1][neighbour] = enclosed

    def step(self) -> bool:
        parity = self.stage & 1
        if all(self._held[parity][j] == self.stage for j in self._others) and self.stage < self._stages:
            self.absorb(self._sent[parity], [(j, self._inbox[parity][j]) for j in self._others])
            self.stage += 1
            self._sent[1 - parity] = self.message()
            self._lagging = False
        self._enclosed, self._lagging = self.stage - self._lagging, False
        return self.stage == self._stages

    def result(self) -> "Sequence[float]":
        """The weights, and then the range of the node's own clip."""
        return list(self.weights) + [self.range]

    def doubt(self) -> int:
        if self.stage < self._stages:
            return 0
        return record.UNDETERMINED if self._lacking == _UNTRIED else self.config.params.get("doubt", 0)
