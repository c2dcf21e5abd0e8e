"""`gather` for a quantity whose share of a frame cannot hold every reading.

Chunks in turn would keep each reading waiting at every hop. So a payload is a flag (u8) and a list, of a node
(u8, or u16 beyond 256 nodes) and its reading. A node lists first what it has not yet passed on, in the order
in which that came, and fills the rest by going round all that it knows.
"""

from array import array

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.field import gather

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


def entry_bytes(nodes: int) -> int:
    return 5 if nodes <= 256 else 6


class Task(gather.Task):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._order = array("H", [config.node] * len(self._missed))  # the nodes known, as they became so
        self._entry = entry_bytes(len(self._missed))

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        super().begin(epoch, reading, without, level)
        self._known = 1
        self._passed_on = self._repeat = 0  # places in `_order`

    def send(self, frame: bytearray, at: int) -> int:
        if self._content and not self._answers:
            return 0
        order, values, entry, earlier = self._order, self._values, self._entry, self._passed_on
        frame[at], to = self._content, at + 1
        for _ in range(min(self._size, self._known)):
            if self._passed_on < self._known:
                node = order[self._passed_on]
                self._passed_on += 1
            else:
                node = order[self._repeat % earlier]
                self._repeat = self._repeat % earlier + 1
            frame[to], frame[to + 1] = node & 0xFF, node >> 8  # the reading overwrites a byte too many
            to, i = to + entry, 4 * node
            frame[to - 4], frame[to - 3], frame[to - 2] = values[i], values[i + 1], values[i + 2]
            frame[to - 1] = values[i + 3]
        return to - at

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        entry, values = self._entry, self._values
        if size % entry != 1:
            return
        if not frame[at]:
            self._answer()
        end, at, most = at + size, at + 1, len(values)
        while at < end and self._lacking:
            i = 4 * (frame[at] if entry == 5 else frame[at] | frame[at + 1] << 8)
            at += entry
            if i < most and values[i + 3] == gather.MARK and values[i + 2]:  # it is unknown
                top = frame[at - 1]
                if not frame[at - 2] if top == gather.MARK else top & 0x7F < gather.TOO_LARGE:
                    self._take(self._lacking.index(i // 4), frame, at - 4)
                    self._order[self._known] = i // 4
                    self._known += 1
