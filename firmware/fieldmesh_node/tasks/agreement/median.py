"""The median of the readings present: the x with the least sum of |x - reading|.

Between the middle two of an even count, every x costs the same. So nodes agree on two values, with the costs
tilted a little either way. These are the two ends of that stretch, and the estimate lies midway.

A value travels at a speed of 1 / rho, and parts two close readings in a time of 1 / rho. No one step suits
both, so it doubles every `stage` rounds. With no curvature the values would also swing for long, so each is
tied lightly to an anchor that trails it. At rest the two coincide, and the tie has no force.
"""

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement import average
from fieldmesh_node.tasks.agreement.method import AGREED, floats

DOUBLINGS = 9
TIE = 1.5  # an anchor's stiffness over that of the links, as a multiple of `trail`

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(average.Task):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._stage: int = config.params["stage"]
        self._leak: float = config.params["leak"]
        self._trail: float = config.params["trail"]
        self._anchors = floats(2)
        self._rounds = 0
        self.method.agreed = AGREED

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        self._rounds = 0
        self.rho = self.method.rho = self.config.params["rho"]
        super().prepare(reading, without)

    def rescale(self) -> None:
        super().rescale()
        self._anchors[0] = self._anchors[1] = 0.0

    def step(self) -> bool:
        quiet = super().step()
        self._rounds += 1
        if self._rounds % self._stage == 0 and self._rounds <= DOUBLINGS * self._stage:
            # The pulls are moved so that a network at rest stays where it is.
            for k in range(len(self.pull)):
                self.pull[k] += self.rho * self.side[k]
                self.method.fresh[k] = 0
            self.rho = self.method.rho = 2 * self.rho
            self.solve()
            self.method.give()
        return quiet

    def solve(self) -> float:
        ends, anchors, stiffness = self.means, self._anchors, self.rho * len(self.config.neighbours)
        tie = TIE * self._trail * stiffness
        stiffness += tie
        self.total_pull(ends)
        self.hidden = 0.0
        for k in range(2):
            force = ends[k] + (2 * k - 1) * self.least + tie * anchors[k]
            surplus = force - stiffness * self.value
            if self.present and abs(surplus) <= 1:
                ends[k] = self.value
            elif stiffness:
                ends[k] = (force - (self.present if surplus > 0 else -self.present)) / stiffness
            self.hidden = max(self.hidden, tie * abs(ends[k] - anchors[k]))
            anchors[k] += self._trail * (ends[k] - anchors[k])
        self.offer(ends)
        # Residuals must leave the ends of a link close, and must not add up to the tilt.
        return min(self.rho / self.config.params["rho"], self._leak / self.rest)

    def estimate(self) -> float:
        return float("nan") if self.doubt() == record.UNDETERMINED else (self.means[0] + self.means[1]) / 2

    def doubt(self) -> int:
        return record.UNDETERMINED if self.span and self.span.is_empty() else 0
