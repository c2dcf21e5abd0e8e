"""What the field methods that exchange one scalar share: a row of weights, and the quorums.

Too few readings leave the fit open, and the network would come to rest at an arbitrary one. So the
host names up to 30 quorums, sets of sensors that each fix the fit. A node with no reading breaks
the quorums it is in, every frame spreads the broken ones as a bit mask, and with all broken no
node vouches for its estimate.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.field.base import FieldTask

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class WeightedTask(FieldTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        # A list, since reading a float from an array allocates on MicroPython.
        self.weights = [0.0] * len(config.neighbours)  # this node's row of L = I - W, off the diagonal
        self.row_sum = 0.0  # of the whole row; exactly 0 if the basis holds the constant
        self.gap = 0.0  # 1 - rate
        self.broken = 0
        self.smooth = self.motion = 0.0
        self.follow = 0.0

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        """Takes the reading, and the weights for the whole network or the standby row for `without`."""
        params = self.config.params
        self.take(reading)
        count = len(self.weights)
        rows, at = params["rows"], (without + 1) * (count + 1)
        for j in range(count):
            self.weights[j] = rows[at + j]
        self.row_sum = rows[at + count]
        self.gap = params["gaps"][without + 1]
        self.broken = params["lost_quorums"][without + 1] | (params["quorums"] if self.y is None else 0)
        self.follow = params["follow"] * (self.gap / params["gaps"][0]) ** 0.5

    def quiet(self, value: float) -> bool:
        """Whether `value` is close to its own running mean, taken over about the network's settling time."""
        change = value - self.smooth
        self.smooth += self.follow * change
        self.motion = abs(change)
        return self.motion <= self.rest

    def doubt(self) -> int:
        return record.UNDETERMINED if self.broken == self.config.params["all_quorums"] else 0
