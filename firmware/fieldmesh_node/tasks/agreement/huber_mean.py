"""The x with the least sum of Huber's cost of x - reading: quadratic up to `width`, and linear beyond.

Only readings within `width` of x hold it in place. So nodes also agree on the share of nodes that have such
a reading, which tightens the test for rest. Where there is none, a whole stretch of x costs the same.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement import average
from fieldmesh_node.tasks.agreement.base import INSIDE


class Task(average.Task):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._width: float = config.params["width"]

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
        return means[1] if means[1] > self.least else -1.0

    def estimate(self) -> float:
        return float("nan") if self.span and self.span.is_empty() else self.means[0]

    def doubt(self) -> int:
        return record.UNDETERMINED if self.means[1] <= self.least else super().doubt()
