"""The mean of the readings present.

Nodes agree on two means over all nodes: of the readings, with 0 for none, and of whether there is one.
The estimate is their ratio. So missing readings do not slow the network, and it knows when it has none.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement.base import AgreeingTask, usable
from fieldmesh_node.tasks.agreement.method import floats
from fieldmesh_node.tasks.agreement.span import Span

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(AgreeingTask):
    """Works in units of `scale[1]` from `scale[0]`, which saves single precision for the part that varies."""

    def __init__(self, config: Config) -> None:
        params = config.params
        super().__init__(config, Span(params) if "span" in params else None)
        self.scale = self.span.scale if self.span else (params["offset"], params["spread"])
        self.least: float = 0.5 / params["nodes"]  # half the share of a single reading
        self.means, self._result = floats(2), floats(1)
        self.reading: "float | None" = None
        self.value = self.present = 0.0

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        reading = usable(reading, 1)
        self.reading = None if reading is None else reading[0]
        self.present = 0.0 if reading is None else 1.0
        if self.span:
            self.span.begin(self.reading)

    def rescale(self) -> None:
        self.value = 0.0 if self.reading is None else (self.reading - self.scale[0]) / self.scale[1]

    def solve(self) -> float:
        means, stiffness = self.means, 1 + self.rho * len(self.config.neighbours)
        self.total_pull(means)
        means[0] = (means[0] + self.value) / stiffness
        means[1] = (means[1] + self.present) / stiffness
        self.offer(means)
        # The ratio magnifies errors in both means.
        return means[1] / (1 + abs(means[0] / means[1])) if means[1] > self.least else -1.0

    def estimate(self) -> float:
        """On the node's scale."""
        value, share = self.means
        return value / share if share > 0 else float("nan")

    def result(self) -> "Sequence[float]":
        self._result[0] = self.scale[0] + self.scale[1] * self.estimate()
        return self._result

    def doubt(self) -> int:
        return record.UNDETERMINED if self.means[1] == 0 else super().doubt()
