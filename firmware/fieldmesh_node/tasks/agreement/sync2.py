"""The second synchronous form of AMM: without loss the asynchronous form's iterates, from sides alone.

With the other end's side s, alpha = relax rho, and a prime for each round earlier:

    b = b'' + alpha (2 side' - s'' - s)        pull = rho s - b

What is known of that sum a round or two ahead waits in `_next` and `_later`.
"""

from fieldmesh_node.tasks.agreement.method import Method, clear, floats


class TwoStepAmm(Method):
    needs_every_frame = True

    def __init__(self, rho: float, relax: float, slots: int) -> None:
        super().__init__(rho, relax, slots)
        self.out = self.side
        self._next, self._later = floats(slots), floats(slots)

    def reset(self) -> None:
        super().reset()
        clear(self._next, self._later)

    def take(self) -> None:
        pull, side, inbox, rho, alpha = self.pull, self.side, self.inbox, self.rho, self.relax * self.rho
        for k in range(len(side)):
            multiplier = self._next[k] - alpha * inbox[k]
            self._next[k] = self._later[k] + 2 * alpha * side[k]
            self._later[k] = multiplier - alpha * inbox[k]
            new = rho * inbox[k] - multiplier
            self.residual[k] = abs(new - pull[k]) + rho * abs(inbox[k] - side[k])
            pull[k] = new

    def give(self) -> None:
        pass
