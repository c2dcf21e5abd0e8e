"""DiSPO, as Di Lorenzo, Barbarossa and Sardellitti give it: x <- Wx - step * gradient.

With no step it is their plain projection, x <- Wx. A lost value is replaced by the last one heard.
A constant step comes to rest beside the subspace, not on it, and the node then says so.
"""

from array import array
from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.field.weights import WeightedTask

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


class Task(WeightedTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._latest = array("f", [0.0] * len(config.neighbours))
        self.size: float = config.params["step"]

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        self.prepare(reading, without)
        self.x = self.smooth = self.y or 0.0
        for j in range(len(self._latest)):
            self._latest[j] = self.x
        self._steps = self._heard = 0
        self._ran_away = False
        self._bias = 0.0
        # A projection keeps whatever it starts from, so it cannot make up for a missing reading.
        self.spoilt = self.y is None and not self.size

    def send(self, frame: bytearray, at: int) -> int:
        pack_into("<fi", frame, at, self.x, self.broken)
        return 8

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        self._latest[neighbour], broken = unpack_from("<fi", frame, at)
        self.broken |= broken
        self._heard += 1

    def gradient(self) -> float:
        if self.y is None:
            return 0.0
        residual = (self.x - self.y) / self.noise
        if self.cost == "absolute":
            residual = 1.0 if residual > 0 else -1.0 if residual < 0 else 0.0
        elif self.cost == "huber":
            residual = max(-self.width, min(self.width, residual))
        return residual / self.noise

    def move(self, mixed: float, lost: bool) -> float:
        """The next estimate, given (Lx)_i and whether a frame has been lost in this epoch."""
        if not self.size:
            self.spoilt = self.spoilt or lost
            return self.x - mixed
        self._bias = abs(mixed) / self.gap
        size = self.size / self._steps if self.config.params["diminishing"] else self.size
        return self.x - mixed - size * self.gradient()

    def step(self) -> bool:
        mixed = self.row_sum * self.x
        for j, weight in enumerate(self.weights):
            mixed += weight * (self._latest[j] - self.x)
        self._steps += 1
        self.x = self.move(mixed, self._heard < self._steps * len(self.weights))
        if not abs(self.x) < 1e6 * self.spread:
            self.x, self._ran_away = 0.0, True
        return self.quiet(self.x) and not self.doubt()

    def doubt(self) -> int:
        if self._ran_away:
            return record.RUNAWAY
        return record.INEXACT if self.spoilt or self._bias > 8 * self.rest else super().doubt()
