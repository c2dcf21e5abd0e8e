"""Scheme 2 in blocks, where all nodes hear each other: each makes every output, and keeps one column of W.

The message for a block is the column (float32) and the samples.
"""

from array import array

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.separation.blocks import COUNTS, BlockTask

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.frame import Buffer


class Task(BlockTask):
    def __init__(self, config: Config) -> None:
        params = config.params
        self.weights = array("f", params["start"])
        super().__init__(config, 4 * len(self.weights) + 2 * params["block"], params["blocks"])

    def start(self) -> None:
        self.weights[:] = self.config.params["start"]

    def message(self) -> bytes:
        return bytes(self.weights) + self.samples()

    def _add(self, outputs: "list[array[float]]", message: "Buffer") -> None:
        split = 4 * len(outputs)
        counts = array("h", bytes(message[split:]))
        for weight, y in zip(array("f", bytes(message[:split])), outputs):
            weight /= COUNTS
            for t in range(self.block):
                y[t] += weight * counts[t]

    def absorb(self, own: bytes, messages: "list[tuple[int, bytearray]]") -> None:
        block, params = self.block, self.config.params
        outputs = [array("f", bytes(4 * block)) for _ in self.weights]
        self._add(outputs, own)
        for _, message in messages:
            self._add(outputs, message)

        moves, largest = [], 1.0
        for i, y in enumerate(outputs):
            phi, move = [value / (1 + abs(value)) for value in y], 0.0
            for j, other in enumerate(outputs):
                common = 0.0
                for t in range(block):
                    common += phi[t] * other[t]
                bracket = (i == j) - common / block
                move += bracket * self.weights[j]
                largest = max(largest, abs(bracket))
            moves.append(move)
        step = params["step"] / (1 + self.stage / params["halving"]) / largest
        for i, move in enumerate(moves):
            self.weights[i] += step * move
