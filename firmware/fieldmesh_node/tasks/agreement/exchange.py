"""Shares of several goods, at a quadratic cost that may couple them. Nodes agree on a price for each.

With the cost's curvature H, the host supplies `response` = H (I + rho neighbours H)^-1. That, the pulls
and the slopes are in the `units` in which the goods cost about the same.
"""

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement.base import AgreeingTask, usable
from fieldmesh_node.tasks.agreement.method import AGREED, floats

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(AgreeingTask):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.method.agreed = AGREED
        goods = len(config.params["total"])
        self._stiffness = self.rho * len(config.neighbours)
        self._units = config.params.get("units") or [1.0] * goods
        self._demand, self._part = floats(goods), floats(goods)
        self._held, self._slopes, self._result = floats(goods), floats(goods), floats(2 * goods)

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        params, goods = self.config.params, len(self._part)
        reading = usable(reading, goods)
        for i in range(goods):
            self._demand[i] = (params["demand"][i] if reading is None else reading[i]) / self._units[i]
            self._part[i] = (
                params["total"][i] / self._units[i] / (params["nodes"] - (1 if without >= 0 else 0))
            )

    def solve(self) -> float:
        held, demand, response = self._held, self._demand, self.config.params["response"]
        goods = len(held)
        self.total_pull(held)
        for i in range(goods):
            held[i] += self._part[i]
        for i in range(goods):
            slope = 0.0
            for k in range(goods):
                slope += response[i * goods + k] * (held[k] - demand[k])
            self._slopes[i] = slope
            self._result[i] = self._units[i] * (held[i] - self._stiffness * slope)
            self._result[goods + i] = -slope / self._units[i]
        self.offer(self._slopes)
        return 1.0

    def result(self) -> "Sequence[float]":
        """The shares, then the prices."""
        return self._result
