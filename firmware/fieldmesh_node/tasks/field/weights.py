"""What the field methods that exchange one scalar share: a row of weights, and the quorums.

Too few readings leave the fit open, and the network would come to rest at an arbitrary one. So the
host names up to 30 quorums, sets of sensors that each fix the fit. A node with no reading breaks
the quorums it is in, every frame spreads the broken ones as a bit mask, and with all broken no
node vouches for its estimate. A node with no reading of its own asks for more: a whole quorum that
fixes its estimate without magnifying the noise.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask
from fieldmesh_node.tasks.field.verdict import Verdict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class WeightedTask(NodeTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self.verdict = Verdict(params)
        self.spread: float = params["spread"]
        self.rest: float = params["rest"]  # motion below this counts as none
        self.cost: str = params["cost"]  # squared, huber or absolute
        self.width: float = params["width"]
        self.noise = self.verdict.noise
        self.y: "float | None" = None
        self.x = 0.0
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
        self.y = self.verdict.take(reading)
        self.verdict.variance = params.get("variance", 0.0)
        if self.y is None:
            self.verdict.variance = params.get("variance_without", 0.0)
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
        self.motion = motion = abs(change)
        return motion <= self.rest

    def scores(self) -> "list[float]":
        """The neighbours' scores, where the method's frames carry them."""
        return []

    def result(self) -> "Sequence[float]":
        verdict, scores = self.verdict, self.scores()
        verdict.x, verdict.weather = self.x, verdict.weather_of(scores)
        if verdict.limit:
            residual = None if self.y is None or self.motion > self.rest or self.doubt() else self.y - self.x
            verdict.judge(residual, 1e30 if self.cost == "squared" else verdict.width, scores)
        return verdict.result()

    def doubt(self) -> int:
        params = self.config.params
        enough = params["all_quorums"]
        if self.y is None:
            enough = params.get("firm_quorums", enough)
        return 0 if enough & ~self.broken else record.UNDETERMINED
