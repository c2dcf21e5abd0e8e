"""What goes into epochs, and what comes out of one."""

from dataclasses import dataclass
from typing import Any

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh_node import record


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the nodes read when it is replayed. Epoch e takes row e modulo the number of rows."""

    values: Floats  # (rows, N, width); a node whose values are all NaN has no reading
    times: Any = None  # a sequence of one string per row, or None if the rows have no time
    sampled: bool = False  # whether a row holds an epoch's samples, of which each read gives the next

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
    without: Ints  # the node that this one's result leaves out, or -1
    settled_round: Ints  # 0 where it did not settle
    volts: Floats | None = None  # of each battery, NaN where none came; None if no node has a pin for that

    @property
    def settled(self) -> Bools:
        settled: Bools = self.status == record.SETTLED
        return settled
