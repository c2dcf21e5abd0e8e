"""EDiSPO, equation (54) of Di Lorenzo, Barbarossa and Sardellitti: DiSPO plus the sum of (W - I)x / 2.

It is exact with a constant step while every frame arrives. One lost frame stays in the sum for
good, so a node that has lost one does not vouch for its estimate.
"""

from fieldmesh_node.tasks.field import dispo

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Task(dispo.Task):
    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        super().begin(epoch, reading, without, level)
        self._correction = 0.0

    def move(self, mixed: float, lost: bool) -> float:
        self.spoilt = self.spoilt or lost
        x = self.x - mixed - self.size * self.gradient() + self._correction
        self._correction -= mixed / 2
        return x
