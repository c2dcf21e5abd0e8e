"""Scheme 1 in blocks: each node makes one output, from its own samples and a weight on each neighbour's.

A weight moves against what the two outputs still have in common. The message for a block is its samples
and the output for the block before.
"""

from array import array

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.separation.blocks import COUNTS, BlockTask, to_count

SOFTNESS = 0.1  # phi(y) = y / (SOFTNESS + |y|)


class Task(BlockTask):
    def __init__(self, config: Config, more_bytes: int = 0) -> None:
        params = config.params
        super().__init__(config, 4 * params["block"] + more_bytes, params["blocks"] + 1)
        self.weights = array("f", [0.0] * params["width"])  # in the order of the nodes' indices
        self._own = sum(1 for node in config.neighbours if node < config.node)
        self.output = array("h", bytes(2 * self.block))

    def start(self) -> None:
        for k in range(len(self.weights)):
            self.weights[k] = 1.0 if k == self._own else 0.0
        for t in range(self.block):
            self.output[t] = 0

    def message(self) -> bytes:
        return self.samples() + bytes(self.output)

    def place(self, neighbour: int) -> int:
        """Where a neighbour's weight is."""
        return neighbour + (neighbour >= self._own)

    def learn(self, messages: "list[tuple[int, bytearray]]", step: float) -> None:
        """Moves the weights by the outputs of the block before. `step` is for the sum over that block."""
        block = self.block
        phi = [count / (SOFTNESS * COUNTS + abs(count)) for count in self.output]
        for j, message in messages:
            counts, common = array("h", message), 0.0
            for t in range(block):
                common += phi[t] * counts[block + t]
            self.weights[self.place(j)] -= step * common / COUNTS

    def absorb(self, own: bytes, messages: "list[tuple[int, bytearray]]") -> None:
        block, params = self.block, self.config.params
        if self.stage:
            self.learn(messages, params["step"] / (1 + (self.stage - 1) / params["halving"]) / block)
        weight = self.weights[self._own]
        y = [weight * count for count in array("h", own[: 2 * block])]
        for j, message in messages:
            counts, weight = array("h", message), self.weights[self.place(j)]
            for t in range(block):
                y[t] += weight * counts[t]
        for t in range(block):
            self.output[t] = to_count(y[t])
