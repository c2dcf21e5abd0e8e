"""The asynchronous augmented method of multipliers (AMM). On a price, it is DDBi-ADMM.

With the other end's latest side s and multiplier u, and alpha = relax rho:

    pull = u + rho s        send side, and alpha (side - s) - u

At rest a link's two multipliers are opposite. Once its sides agree, as at a price of 0 or a median, little
else makes them so, and the ends can swap them for ever. So where a task sets `agreed`, each goes half way.
"""

from fieldmesh_node.tasks.agreement.method import Method


class Amm(Method):
    parts = 2

    def take(self) -> None:
        pull, side, inbox, rho = self.pull, self.side, self.inbox, self.rho
        for k in range(len(pull)):
            if self.fresh[k]:
                new = inbox[2 * k + 1] + rho * inbox[2 * k]
                gap, miss = rho * abs(inbox[2 * k] - side[k]), inbox[2 * k + 1] + self.out[2 * k + 1]
                self.residual[k] = abs(new - pull[k]) + gap
                if gap < self.agreed * abs(miss):
                    inbox[2 * k + 1] -= miss / 2
                    new -= miss / 2
                pull[k] = new

    def give(self) -> None:
        out, side, inbox, alpha = self.out, self.side, self.inbox, self.relax * self.rho
        for k in range(len(side)):
            out[2 * k] = side[k]
            out[2 * k + 1] = alpha * (side[k] - inbox[2 * k]) - inbox[2 * k + 1]

    def release(self, slot: int) -> None:
        super().release(slot)
        self.inbox[2 * slot], self.inbox[2 * slot + 1] = self.side[slot], 0.0
