"""The field task by flooding: every node learns every reading and makes the fit for itself.

It needs few rounds and works on any connected graph, at the price of frames and memory that grow
with the network. A frame holds up to CHUNK readings, and the chunks take turns.
"""

from array import array
from struct import pack_into, unpack_from

from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask
from fieldmesh_node.tasks.field.estimator import Estimator

CHUNK = 54
# Readings are below 1e30, which leaves room for two marks.
_UNKNOWN = 2.0**126
_ABSENT = 2.0**125

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


class Task(NodeTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._estimator = Estimator(config.params, config.node)
        count = len(config.params["noises"])
        self._known = array("f", [_UNKNOWN] * count)
        self._heard = array("f", [_UNKNOWN] * count)  # the same, with this round's news
        self._chunks = (count + CHUNK - 1) // CHUNK

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        y = self._estimator.take(reading)
        heard = self._heard
        for i in range(len(heard)):
            heard[i] = _UNKNOWN
        if without >= 0:
            heard[without] = _ABSENT
        heard[self.config.node] = _ABSENT if y is None else y
        self._known[:] = heard
        self._missing = sum(1 for value in heard if value == _UNKNOWN)
        self._fitted = -1  # how many readings were missing from the latest fit
        self._status = self._turn = 0

    def send(self, frame: bytearray, at: int) -> int:
        first = self._turn * CHUNK
        part = self._known[first : first + CHUNK]
        pack_into("<H%df" % len(part), frame, at, first, *part)
        return 2 + 4 * len(part)

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        if not self._missing:
            return
        heard = self._heard
        first = unpack_from("<H", frame, at)[0]
        if size % 4 != 2 or first + size // 4 > len(heard):
            return
        for i, value in enumerate(unpack_from("<%df" % (size // 4), frame, at + 2), first):
            if heard[i] == _UNKNOWN and (abs(value) < 2e30 or value == _ABSENT):
                heard[i] = value
                self._missing -= 1

    def step(self) -> bool:
        self._known[:] = self._heard
        self._turn = (self._turn + 1) % self._chunks
        return not self._missing

    def result(self) -> "Sequence[float]":
        if self._fitted != self._missing:
            self._fitted = self._missing
            present = [i for i, value in enumerate(self._heard) if value < _ABSENT]
            self._status = self._estimator.estimate(self._heard, present)
        return self._estimator.result()

    def doubt(self) -> int:
        return 0 if self._missing else self._status
