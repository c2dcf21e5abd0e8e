"""Many epochs at once, so that a long run is summed up by arithmetic on arrays and not epoch by epoch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Design, Epoch
from fieldmesh.contract.epoch import nodes_of
from fieldmesh.contract.several import share_of
from fieldmesh_node import plan, record


@dataclass(frozen=True, eq=False)
class Stretch:
    """The arrays of `Epoch`, each with a row for every epoch. It is a sequence of those epochs."""

    numbers: Sequence[int]
    times: Sequence[str]
    begun: Bools
    readings: Floats  # as wide as the widest epoch's
    widths: Ints  # of each epoch's readings
    values: Floats
    status: Ints
    left_out: Ints  # as `Epoch.without`, but `plan.SEVERAL + i` for a result that leaves out `sets[i]`
    sets: Sequence[tuple[int, ...]]
    settled_round: Ints
    volts: Floats | None

    @cached_property
    def settled(self) -> Bools:
        return np.asarray(self.status == record.SETTLED)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, row: int) -> Epoch:
        left_out = self.left_out[row]
        several = np.flatnonzero((left_out >= plan.SEVERAL) & (self.status[row] >= 0)) if self.sets else ()
        return Epoch(
            self.numbers[row],
            self.times[row],
            self.begun[row],
            self.readings[row, :, : self.widths[row]],
            self.values[row],
            self.status[row],
            np.minimum(left_out, plan.SEVERAL),
            self.settled_round[row],
            None if self.volts is None else self.volts[row],
            {int(node): self.sets[left_out[node] - plan.SEVERAL] for node in several},
        )

    def __iter__(self) -> Iterator[Epoch]:
        return map(self.__getitem__, range(len(self)))

    def settled_sets(self) -> Iterator[list[tuple[int, ...]]]:
        """`Epoch.settled_sets` of each epoch in which a settled result leaves any node out."""
        lacking = (self.settled & (self.left_out >= 0)).any(axis=1)
        for row in np.where(self.settled, self.left_out, -2)[lacking].tolist():
            yield [
                nodes_of(key) if key < plan.SEVERAL else self.sets[key - plan.SEVERAL]
                for key in set(row) - {-2}
            ]

    def of_quantity(self, design: Design, quantity: str) -> "Stretch":
        share = share_of(design, quantity, self.readings, self.values, self.settled_round)
        return replace(self, widths=np.ones_like(self.widths), **share)
