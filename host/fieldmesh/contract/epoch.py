"""What goes into epochs, and what comes out of one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh_node import plan, record

LeftOut = int | tuple[int, ...]  # by a result: -1 for no node, one node, or several


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the nodes read when it is replayed. Epoch e takes row e modulo the number of rows."""

    values: Floats  # (rows, N, width); a node whose values are all NaN has no reading
    times: Any = None  # a sequence of one string per row, or None if the rows have no time
    sampled: bool = False  # whether a row holds an epoch's samples, of which each read gives the next
    generated: bool = False  # whether they stand in for those of sensors

    def row(self, epoch: int) -> Floats:
        row: Floats = self.values[epoch % len(self.values)]
        return row


@dataclass(frozen=True, eq=False)
class Epoch:
    """All that a run holds of one epoch, by node."""

    number: int
    time: str
    begun: Bools  # whether the node is known to have begun the epoch
    readings: Floats  # (N, width), NaN where there was none
    values: Floats  # (N, len(names)), NaN where no result came
    status: Ints  # from fieldmesh_node.record; -1 where no result came
    without: Ints  # the node that this one's result leaves out, -1, or `plan.SEVERAL`
    settled_round: Ints  # 0 where it did not settle
    volts: Floats | None = None  # of each battery, NaN where none came; None if no node has a pin for that
    several: dict[int, tuple[int, ...]] = field(default_factory=dict)  # by node, if it leaves several out

    @property
    def settled(self) -> Bools:
        settled: Bools = self.status == record.SETTLED
        return settled

    def left_out(self, node: int) -> tuple[int, ...]:
        """The nodes whose readings that node's result lacks."""
        return self.several.get(node) or nodes_of(int(self.without[node]))

    def groups(self) -> dict[LeftOut, Bools]:
        """The nodes that have a result, by whom it leaves out."""
        held = self.status >= 0
        found: dict[LeftOut, Bools] = {
            without: held & (self.without == without)
            for without in set(self.without[held].tolist()) - {plan.SEVERAL}
        }
        for node, nodes in self.several.items():
            found.setdefault(nodes, np.zeros(len(held), bool))[node] = True
        return found

    def settled_sets(self) -> list[tuple[int, ...]]:
        """Each set of nodes that some settled result leaves out, the empty one too."""
        settled = self.settled
        return [nodes_of(key) for key, group in self.groups().items() if (group & settled).any()]


def nodes_of(left_out: LeftOut) -> tuple[int, ...]:
    return left_out if isinstance(left_out, tuple) else (left_out,) if left_out >= 0 else ()
