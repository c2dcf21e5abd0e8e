"""The relaxed primal-dual method of multipliers: exact under loss, with one float to a slot.

    send m = 2 rho side - pull        on hearing m:  pull += relax (m - pull)

With relax = 1/2 this is ADMM, and with 1 it is Bi-ADMM.
"""

from fieldmesh_node.tasks.agreement.method import Method


class Relaxed(Method):
    def take(self) -> None:
        pull, inbox, fresh, residual, relax = self.pull, self.inbox, self.fresh, self.residual, self.relax
        for k in range(len(pull)):
            if fresh[k]:
                gap = inbox[k] - pull[k]
                pull[k] += relax * gap
                residual[k] = abs(gap)

    def give(self) -> None:
        out, side, pull, twice = self.out, self.side, self.pull, 2 * self.rho
        for k in range(len(out)):
            out[k] = twice * side[k] - pull[k]
