"""What every method of the field task shares: the reading, the cost and the result."""

from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class FieldTask(NodeTask):
    """Works on readings less `offset`, which saves single precision for the part that varies."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self.offset: float = params["offset"]
        self.spread: float = params["spread"]
        self.rest: float = params["rest"]  # motion below this counts as none
        self.cost: str = params["cost"]  # squared, huber or absolute
        self.width: float = params["width"]
        self.noise: float = params["noise"]  # relative to the median node's
        self.y: "float | None" = None
        self.x = 0.0

    def take(self, reading: "Sequence[float] | None") -> None:
        self.y = None
        # NaN and infinity fail the comparison too.
        if reading and self.config.params["sensing"] and abs(reading[0]) < 1e30:
            self.y = reading[0] - self.offset

    def result(self) -> "Sequence[float]":
        """The estimate, the anomaly (the residual, shrunk by Huber's width) and the alarm."""
        residual = 0.0 if self.y is None else self.y - self.x
        width = self.width * self.noise if self.cost == "huber" else 0.0
        anomaly = residual - max(-width, min(width, residual))
        alarm = self.config.params["alarm"]
        return self.x + self.offset, anomaly, 1.0 if alarm and abs(residual) > alarm else 0.0
