"""From the readings of one quantity that a node holds to its result, however the readings reached it."""

from fieldmesh_node import record
from fieldmesh_node.tasks.field.robust_fit import Fit
from fieldmesh_node.tasks.field.verdict import Verdict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any


class Estimator(Verdict):
    """In each epoch call `take` once, and then `estimate` before `result` whenever more has come in."""

    def __init__(self, params: "dict[str, Any]", node: int) -> None:
        super().__init__(params)
        self._node = node
        self._fit = Fit(params["basis"], params["noises"], params.get("ridge"))
        self._cost: str = params["cost"]
        self._rest: float = params["rest"]
        self._gauges: "Sequence[float]" = params.get("gauges", ())
        self._guard: float = params.get("guard", 0.0)
        self._loosest: float = params.get("loosest", 1e30)

    def estimate(self, values: "Sequence[float]", present: "list[int]") -> int:
        """Fits values[present], each as its own node's `take` gave it. Returns a status from `record`."""
        fit, node = self._fit, self._node
        self.x, self.variance, self.weather = self.y or 0.0, 0.0, 1.0
        self.judge(None, 0.0, [])
        if not fit.hold(values, present):
            return record.UNDETERMINED
        self.variance = max(0.0, fit.inverse.variance(node))
        status, guard = record.SETTLED, self._guard if self.limit and self.y is not None else 0.0
        if guard:
            # Whatever the cost, the alarm rests on a robust fit, lest a wrong sensor incriminate the others.
            status = fit.solve("huber", guard, self._rest)
            scores = self._scores(present)
            if status == record.SETTLED:
                self.judge(fit.residuals[node] * self.noise, guard, scores)
        if not guard or guard != self.width:
            status = fit.solve(self._cost, self.width, self._rest)
            scores = self._scores(present)
        if status == record.UNDETERMINED:
            return status
        self.x, self.weather = fit.value(node), self.weather_of(scores)
        return record.UNDETERMINED if self.y is None and self.variance > self._loosest else status

    def _scores(self, present: "list[int]") -> "list[float]":
        gauges, residuals, node = self._gauges, self._fit.residuals, self._node
        return [abs(residuals[i]) * gauges[i] for i in present if i != node and gauges[i]] if gauges else []
