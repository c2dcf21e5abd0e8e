"""The first synchronous form of AMM. Only sides are sent, and both ends keep count of the multiplier b.

With the other end's side s:

    pull = rho s - b        b += relax rho (side - s)

It converges with relax = 1/2, and only with this end's side from before the step.
"""

from fieldmesh_node.tasks.agreement.method import Method, clear, floats


class OneStepAmm(Method):
    needs_every_frame = True

    def __init__(self, rho: float, relax: float, slots: int) -> None:
        super().__init__(rho, relax, slots)
        self.out = self.side
        self._multiplier = floats(slots)

    def reset(self) -> None:
        super().reset()
        clear(self._multiplier)

    def take(self) -> None:
        side, inbox, multiplier, rho = self.side, self.inbox, self._multiplier, self.rho
        for k in range(len(side)):
            gap = rho * (side[k] - inbox[k])
            self.pull[k] = rho * inbox[k] - multiplier[k]
            multiplier[k] += self.relax * gap
            self.residual[k] = abs(gap)

    def give(self) -> None:
        pass
