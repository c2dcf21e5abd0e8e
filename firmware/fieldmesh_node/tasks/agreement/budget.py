"""A share of a total, at the cost weight / 2 (share - demand)^2 and within limits.

Nodes agree on a price. Each starts with an equal part of the total, and its pulls are what it has been
lent by its neighbours; so the shares add up to the total only at rest.

While every share is at a limit, the price moves only as fast as the total is missed, which can be very
slowly. So a node at a limit watches the price for a lap of rounds. If it creeps as it did in the lap before,
the node makes it leap ahead, further each time, but never past the price at which its own share comes free.
A leap that far ends the run, or the node would take its own way back from there for more creep.
"""

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement.base import AgreeingTask, usable
from fieldmesh_node.tasks.agreement.method import AGREED, floats

STEADY = 0.12  # leaps begin once the creep changes by less than this share from lap to lap
MOST_RUNS = 6  # of leaps in an epoch, so that they cannot keep the network from rest
GROWTH = 3.0  # of a leap over the one before

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(AgreeingTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        params = config.params
        self._weight: float = params["weight"]
        self._low: float = params["low"]
        self._high: float = params["high"]
        self._at_most: bool = params["at_most"]
        self.method.agreed = AGREED
        self._stiffness = self.rho * len(config.neighbours)
        self._slope, self._result = floats(1), floats(2)  # the cost's slope is minus the price
        self._demand = self._part = 0.0
        self._lap: int = params.get("lap", 0)

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        params = self.config.params
        reading = usable(reading, 1)
        self._demand = params["demand"] if reading is None else reading[0]
        self._part = params["total"] / (params["nodes"] - (1 if without >= 0 else 0))
        self._held_for = self._runs = 0  # rounds at a limit, and runs of leaps
        self._mark = self._creep = self._stride = 0.0

    def solve(self) -> float:
        self.total_pull(self._slope)
        held = self._part + self._slope[0]
        # Written from `held`, which is near the share even if the demand is far from it.
        slope = self._weight * (held - self._demand) / (1 + self._weight * self._stiffness)
        share = held - self._stiffness * slope
        if not self._low <= share <= self._high:
            share = self._low if share < self._low else self._high
            if self._stiffness:
                slope = (held - share) / self._stiffness
                slope += self._leap(slope, self._weight * (share - self._demand) - slope)
        else:
            self._held_for, self._stride = 0, 0.0
        if self._at_most and slope > 0:  # there is enough for all, so it is free
            share, slope = max(self._low, min(self._high, self._demand)), 0.0
        self._slope[0], self._result[0], self._result[1] = slope, share, 0.0 - slope
        self.offer(self._slope)
        return 1.0

    def _leap(self, slope: float, room: float) -> float:
        """What to add to the slope of a share at its limit. `room` would bring it free."""
        if not self._lap:
            return 0.0
        self._held_for += 1
        phase = self._held_for % self._lap
        if phase == self._lap // 2:  # by then the last leap has spread
            self._mark = slope
        if phase:
            return 0.0
        creep, before = slope - self._mark, self._creep if self._held_for > self._lap else 0.0
        steady = self._runs < MOST_RUNS and abs(creep - before) < STEADY * abs(before)
        leaps = creep * room > 0 and not self.quiet and (steady or self._stride > 0)
        self._runs += leaps and not self._stride
        self._creep, self._stride = creep, GROWTH * (self._stride or 1.0) if leaps else 0.0
        if self._stride * abs(creep) < abs(room):
            return self._stride * creep
        self._stride = 0.0
        return room

    def result(self) -> "Sequence[float]":
        """The share and the price."""
        return self._result
