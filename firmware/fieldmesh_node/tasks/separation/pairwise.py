"""The thesis's Algorithms 10 to 12, with the updates of a block summed. A node holds its row of W.

The message is that of scheme 1. Algorithm 10 adds the row (float32), and needs all nodes to hear each other.
"""

from array import array
from math import tanh

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.separation import scheme1
from fieldmesh_node.tasks.separation.blocks import COUNTS

STEEPNESS = 100.0  # phi(y) = tanh(STEEPNESS y)
SPARSITY, FAINT_OUTPUT, FAINT_WEIGHT = 0.02, 0.01, 1e-4  # Algorithm 12's gamma, tau_y and tau_W

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(scheme1.Task):
    def __init__(self, config: Config) -> None:
        params = config.params
        self._algorithm: int = params["algorithm"]
        self._row_bytes = 4 * params["width"] if self._algorithm == 10 else 0
        super().__init__(config, self._row_bytes)
        self._used = array("i", [0] * len(config.neighbours))  # outputs that counted as sent, per neighbour

    def start(self) -> None:
        super().start()
        for j in range(len(self._used)):
            self._used[j] = 0

    def message(self) -> bytes:
        return super().message() + bytes(self.weights)[: self._row_bytes]

    def learn(self, messages: "list[tuple[int, bytearray]]", step: float) -> None:
        block, weights = self.block, self.weights
        phi = [tanh(STEEPNESS / COUNTS * count) for count in self.output]
        for j, message in messages:
            theirs, k = array("h", message[2 * block : 4 * block]), self.place(j)
            weight, silent = weights[k], 0
            if self._algorithm == 12 and abs(weight) < FAINT_WEIGHT:
                for t in range(block):
                    if abs(theirs[t]) < FAINT_OUTPUT * COUNTS:
                        theirs[t], silent = 0, silent + 1
            self._used[j] += block - silent
            common = 0.0
            for t in range(block):
                common += phi[t] * theirs[t]
            move = step * common / COUNTS
            if self._algorithm == 10:
                for i, other in enumerate(array("f", message[4 * block :])):
                    weights[i] -= move * other
            elif self._algorithm == 11:
                weights[k] = weight - move
            elif silent == block:
                weights[k] = 0.0
            else:
                weights[k] = weight - move - step * SPARSITY * block * ((weight > 0) - (weight < 0))

    def result(self) -> "Sequence[float]":
        """The weights, the messages and their power for each sample, and the range of the own clip."""
        shares = [used / (max(1, self.stage - 1) * self.block) for used in self._used]
        power = sum(share * cost for share, cost in zip(shares, self.config.params["powers"]))
        return list(self.weights) + [sum(shares), power, self.range]
