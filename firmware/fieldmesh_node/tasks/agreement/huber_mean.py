"""The x with the least sum of Huber's cost of x - reading: quadratic up to `width`, and linear beyond.

Only readings within `width` of x hold it in place. So nodes also agree on the share of nodes that have such
a reading, which eases the test for rest.

Where there is none, a whole stretch of x costs the same, and the estimate is its middle. To find that, every
frame ends with the nearest readings below and above x that its sender has heard of.
"""

from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement import average
from fieldmesh_node.tasks.agreement.base import INSIDE
from fieldmesh_node.tasks.agreement.method import UNKNOWN, floats

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


def margin(nodes: int) -> float:
    """Of the width: readings that are within it by less than this cannot hold x, even all together."""
    return min(1 - INSIDE, 0.5 / nodes)


class Task(average.Task):
    riders = 2

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._width: float = config.params["width"]
        self._reach = self._width * (1 - margin(config.params["nodes"]))
        self._ceiling: float = config.params["span"][3]
        self._pairs = floats(2 * len(config.neighbours) + 2)  # each neighbour's, and then this node's
        self._flat = False

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        super().prepare(reading, without)
        for k in range(len(self._pairs)):
            self._pairs[k] = UNKNOWN if k % 2 else -UNKNOWN

    def send(self, frame: bytearray, at: int) -> int:
        size = super().send(frame, at)
        if size:
            pack_into("<ff", frame, at + size, self._pairs[-2], self._pairs[-1])
        return size and size + 8

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        if size > 8 and neighbour != self.gone:
            super().hear(neighbour, frame, at, size - 8)
            self._pairs[2 * neighbour], self._pairs[2 * neighbour + 1] = unpack_from(
                "<ff", frame, at + size - 8
            )

    def solve(self) -> float:
        means, width = self.means, self._width / self.scale[1]
        stiffness = self.rho * len(self.config.neighbours)
        self.total_pull(means)
        miss = (means[0] - stiffness * self.value) / (1 + stiffness)
        if self.present and abs(miss) <= width:
            means[0] = self.value + miss
        elif stiffness:
            means[0] = (means[0] - self.present * (width if miss > 0 else -width)) / stiffness
        means[1] = (means[1] + (self.present if abs(miss) < INSIDE * width else 0.0)) / (1 + stiffness)
        self.offer(means)
        # Just outside the best stretch, one reading at least is within the width.
        return max(means[1], 2 * self.least) if self._bracket() else -1.0

    def _bracket(self) -> bool:
        """Finds the readings on either side of x. False if the estimate rests on them and may be wrong."""
        pairs, x = self._pairs, self.scale[0] + self.scale[1] * self.means[0]
        below, above = -UNKNOWN, UNKNOWN
        for k in range(len(pairs) + int(self.present)):
            value = pairs[k] if k < len(pairs) else self.reading or 0.0
            if below < value <= x:
                below = value
            elif x < value < above:
                above = value
        pairs[-2], pairs[-1] = below, above
        self._flat = self._reach < x - below < UNKNOWN / 2 and self._reach < above - x < UNKNOWN / 2
        self._flat = self._flat and above - below > 2 * self._width
        if not self._flat:
            return True
        for k in range(len(pairs) - 2):
            if pairs[k] != pairs[k % 2 - 2] and k // 2 != self.gone:
                return False
        return abs(below + above) < 2 * self._ceiling  # beyond which rounding takes up the tolerance

    def estimate(self) -> float:
        return float("nan") if self.doubt() == record.UNDETERMINED else self.means[0]

    def result(self) -> "Sequence[float]":
        return [(self._pairs[-2] + self._pairs[-1]) / 2] if self._flat else super().result()

    def doubt(self) -> int:
        return record.UNDETERMINED if self.span and self.span.is_empty() else 0
