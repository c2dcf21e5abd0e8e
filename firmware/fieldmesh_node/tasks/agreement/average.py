"""The mean of the readings present.

Nodes agree on two means over all nodes: of the readings, with 0 for none, and of whether there is one.
The estimate is their ratio. So missing readings do not slow the network, and it knows when it has none.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement.base import AgreeingTask, usable
from fieldmesh_node.tasks.agreement.method import floats

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(AgreeingTask):
    """Works in spreads from `offset`, which saves single precision for the part that varies."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._offset: float = config.params["offset"]
        self._spread: float = config.params["spread"]
        self._least: float = 0.5 / config.params["nodes"]  # half the share of a single reading
        self._stiffness = 1 + self.rho * len(config.neighbours)
        self._means, self._estimate = floats(2), floats(1)
        self._value = self._present = 0.0

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        reading = usable(reading, 1)
        self._value = 0.0 if reading is None else (reading[0] - self._offset) / self._spread
        self._present = 0.0 if reading is None else 1.0

    def solve(self) -> float:
        means = self._means
        self.total_pull(means)
        means[0] = (means[0] + self._value) / self._stiffness
        means[1] = (means[1] + self._present) / self._stiffness
        self.offer(means)
        # The ratio magnifies errors in both means.
        return means[1] / (1 + abs(means[0] / means[1])) if means[1] > self._least else -1.0

    def result(self) -> "Sequence[float]":
        value, share = self._means
        self._estimate[0] = self._offset + self._spread * (value / share) if share > 0 else float("nan")
        return self._estimate

    def doubt(self) -> int:
        return record.UNDETERMINED if self._means[1] == 0 else super().doubt()
