"""The field task by flooding: every node learns every reading and makes the fit for itself.

It needs few rounds and works on any graph, at the price of frames and memory that grow with the network.
A payload is the index of its first node (u16), and a chunk of readings from there on. The chunks take turns.

A node waits for every reading that it has had in one of the last two epochs, and at the last round makes do
with those that it holds. Either way its result names the ones that it lacks. A reading that turns up is
used, and awaited again, so nodes need not agree on who is alive.
"""

from array import array
from struct import pack_into

from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask
from fieldmesh_node.tasks.field.estimator import Estimator

CHUNK = 54  # at most
FORGET_EPOCHS = 2
_CONTENT = 0x8000  # beside the index: the sender waits for nothing more
_ANSWERS = 2  # turns of the chunks for which a content node speaks after it has had a reason to
# Readings are below 1e30, which leaves room for two marks. As float32 they differ from any reading in their
# last byte, so that a frame is searched and copied without making a float.
_UNKNOWN = b"\x00\x00\x80\x7e"  # 2^126
_ABSENT = 2.0**125
MARK = 0x7E
TOO_LARGE = 0x72  # the last byte of 2.5e30

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from fieldmesh_node.frame import Buffer


class Task(NodeTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self._estimator = Estimator(params, config.node)
        count = len(params["noises"])
        # The first release's configs have none of these. Their nodes flood readings less the offset, pass
        # on only what they knew as the round began, and speak in every round.
        self._size: int = params.get("chunk", CHUNK)
        self._offsets: "Sequence[float] | None" = params.get("offsets")
        self._forgiving = params.get("forgiving") and config.floods  # whether a result may leave readings out
        self._chunks = (count + self._size - 1) // self._size
        self._values = bytearray(_UNKNOWN * count)
        self._told = self._values if self._offsets else bytearray(self._values)
        self._missed = bytearray(count)  # epochs in a row, before this one, without each node's reading
        self._lacking: "list[int]" = []
        self._begun = False  # whether `_lacking` is that of an epoch

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        self._missed, self._begun = self._missed_by_now(), True
        node, y = self.config.node, self._estimator.take(reading)
        self._values[:] = _UNKNOWN * len(self._missed)
        if without >= 0:
            pack_into("<f", self._values, 4 * without, _ABSENT)
        own = _ABSENT if y is None else reading[0] if reading and self._offsets else y
        pack_into("<f", self._values, 4 * node, own)
        self._lacking = [i for i in range(len(self._missed)) if i != node and i != without]
        self._fitted = -1  # how many readings the latest fit lacked
        self._status = self._turn = self._steps = self._answers = 0
        self._news_step = -1  # in which a reading last came in
        self._content = self._surprised = False
        self._tell()

    def _tell(self) -> None:
        if self._told is not self._values:
            self._told[:] = self._values

    def send(self, frame: bytearray, at: int) -> int:
        if self._content and not self._answers:
            return 0
        first = self._turn * self._size
        part = memoryview(self._told)[4 * first : 4 * (first + self._size)]
        pack_into("<H", frame, at, first | _CONTENT * self._content)
        frame[at + 2 : at + 2 + len(part)] = part
        return 2 + len(part)

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        if size % 4 != 2:
            return
        if frame[at + 1] < _CONTENT >> 8:
            self._answer()
        lacking = self._lacking
        if not lacking:
            return
        first = (frame[at] | frame[at + 1] << 8) & (_CONTENT - 1)
        end, last_byte = first + size // 4, at + 5 - 4 * first
        for k in range(len(lacking) - 1, -1, -1):
            i = lacking[k]
            if first <= i < end:
                place = last_byte + 4 * i
                top = frame[place]
                if not frame[place - 1] if top == MARK else top & 0x7F < TOO_LARGE:
                    self._take(k, frame, place - 3)

    def _answer(self) -> None:
        """A neighbour still waits for something."""
        self._answers = _ANSWERS * self._chunks + 1

    def _take(self, k: int, frame: "Buffer", at: int) -> None:
        """Copies the reading of the node `_lacking[k]`."""
        lacking, values = self._lacking, self._values
        node = lacking[k]
        lacking[k] = lacking[-1]
        lacking.pop()
        to = 4 * node
        values[to], values[to + 1], values[to + 2] = frame[at], frame[at + 1], frame[at + 2]
        values[to + 3] = frame[at + 3]
        self._news_step = self._steps
        if self._missed[node] == FORGET_EPOCHS:
            self._surprised = True

    def step(self) -> bool:
        if self._news_step == self._steps:
            self._answers = max(self._answers, self._chunks + 1)
        self._steps += 1
        self._turn = (self._turn + 1) % self._chunks
        self._answers = max(0, self._answers - 1)
        if not self._offsets:
            self._tell()
            return not self._lacking
        if not self._content and self._has_enough():
            self._content, self._answers = True, max(self._answers, self._chunks)
        return self._content

    def _has_enough(self) -> bool:
        if not (self._lacking and self._forgiving):
            return not self._lacking
        if self._steps >= self.config.rounds:
            return True
        for i in self._lacking:
            if self._missed[i] < FORGET_EPOCHS:
                return False
        # Where one node has come back, more may have.
        return not self._surprised or self._steps - self._news_step > _ANSWERS * self._chunks

    def result(self) -> "Sequence[float]":
        if self._fitted != len(self._lacking):
            self._fitted = len(self._lacking)
            values, offsets = array("f", self._values), self._offsets
            present = [i for i in range(len(values)) if abs(values[i]) < 3e30]
            for i in present if offsets else ():
                values[i] -= offsets[i]  # type: ignore[index]
            self._status = self._estimator.estimate(values, present)
        return self._estimator.result()

    def doubt(self) -> int:
        return self._status if self._content or not self._lacking else 0

    def left_out(self) -> "list[int]":
        return sorted(self._lacking) if self._content else []

    def readings(self) -> "Iterator[tuple[int, Sequence[float]]]":
        for i, value in enumerate(array("f", self._values)):
            if i not in self._lacking:
                yield i, (value,) if abs(value) < 3e30 else ()

    def _missed_by_now(self) -> bytearray:
        if not self._begun:
            return self._missed
        missed = bytearray(len(self._missed))
        for i in self._lacking:
            missed[i] = min(self._missed[i] + 1, FORGET_EPOCHS)
        return missed

    def save_state(self) -> bytes:
        return bytes(self._missed_by_now()) + bytes((self._estimator.streak,))

    def restore_state(self, data: bytes) -> None:
        self._missed, self._estimator.streak = bytearray(data[:-1]), data[-1]
