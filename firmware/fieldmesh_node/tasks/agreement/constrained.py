"""Least squares in which each node has unknowns of its own, tied to its neighbours' by linear constraints.

A constraint has two slots, for the fit and the probe. This end's side is `coefficients . unknowns - level`.
One that was measured with noise has a firmness below 1: its side also holds a slack, which gives way.
"""

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.agreement import regression
from fieldmesh_node.tasks.agreement.method import clear, floats

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(regression.Task):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        count = config.params["starts"][-1] // 2
        self._ties = floats(count * self.size)  # a row of coefficients for each constraint
        self._levels, self._firmness = floats(count), floats(count)

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        stricter = self.config.params.get("stricter", ())
        self.rest = self.config.params["rest"] / (stricter[without] if 0 <= without < len(stricter) else 1)
        super().prepare(reading, without)

    def add_links(self) -> None:
        params, count = self.config.params, len(self._levels)
        for k in range(len(self._ties)):
            self._ties[k] = params["ties"][self.frame * len(self._ties) + k]
        for tie in range(count):
            self._firmness[tie] = params["firmness"][self.frame * count + tie]
            self.add_curvature(self._ties, tie * self.size, self.rho * self._firmness[tie])

    def rescale(self) -> None:
        super().rescale()
        params, count = self.config.params, len(self._levels)
        for tie in range(count):
            moved = params["leans"][tie] * self.shift if self.span else 0.0
            self._levels[tie] = (params["levels"][self.frame * count + tie] - moved) / self.stretch

    def gather(self) -> None:
        size, force, ties = self.size, self.force, self._ties
        clear(force)
        for tie in range(len(self._levels)):
            fit = self._firmness[tie] * (self.pull[2 * tie] + self.rho * self._levels[tie])
            probe = self._firmness[tie] * self.pull[2 * tie + 1]
            for i in range(size):
                force[2 * i] += ties[tie * size + i] * fit
                force[2 * i + 1] += ties[tie * size + i] * probe

    def scatter(self) -> None:
        size, unknowns, ties = self.size, self.unknowns, self._ties
        for tie in range(len(self._levels)):
            fit, probe = -self._levels[tie], 0.0
            for i in range(size):
                fit += ties[tie * size + i] * unknowns[2 * i]
                probe += ties[tie * size + i] * unknowns[2 * i + 1]
            firmness = self._firmness[tie]
            give = (1 - firmness) / self.rho
            self.side[2 * tie] = firmness * fit + give * self.pull[2 * tie]
            self.side[2 * tie + 1] = firmness * probe + give * self.pull[2 * tie + 1]
