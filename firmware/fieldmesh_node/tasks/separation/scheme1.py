"""Scheme 1 in blocks: each node makes one output, from its own samples and a weight on each neighbour's.

A weight moves against what the two outputs still have in common. The message for a block is its samples
and the output for the block before.
"""

from array import array

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.separation.blocks import COUNTS, BlockTask, to_count

SOFTNESS = 0.1  # phi(y) = y / (SOFTNESS + |y|)


class Task(BlockTask):
    def __init__(self, config: Config) -> None:
        params = config.params
        super().__init__(config, 4 * params["block"], params["blocks"] + 1)
        self.weights = array("f", [0.0] * params["width"])  # in the order of the nodes' indices
        self._own = sum(1 for node in config.neighbours if node < config.node)
        self._output = array("h", bytes(2 * self.block))

    def start(self) -> None:
        for k in range(len(self.weights)):
            self.weights[k] = 1.0 if k == self._own else 0.0
        for t in range(self.block):
            self._output[t] = 0

    def message(self) -> bytes:
        return self.samples() + bytes(self._output)

    def absorb(self, own: bytes, messages: "list[tuple[int, bytearray]]") -> None:
        block, params = self.block, self.config.params
        step = params["step"] / (1 + max(0, self.stage - 1) / params["halving"]) / (block * COUNTS)
        phi = [count / (SOFTNESS * COUNTS + abs(count)) for count in self._output]
        y = [float(count) for count in array("h", own[: 2 * block])]
        for j, message in messages:
            counts, k = array("h", message), j + (j >= self._own)
            common = 0.0
            for t in range(block):
                common += phi[t] * counts[block + t]
            self.weights[k] -= step * common
            weight = self.weights[k]
            for t in range(block):
                y[t] += weight * counts[t]
        for t in range(block):
            self._output[t] = to_count(y[t])
