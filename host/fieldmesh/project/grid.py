"""Puts readings taken at any times into evenly spaced epochs. docs/tables.md states the rule."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.tables.clock import DAY, SECOND

_ROUND_STEPS_S = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 86400)


def is_regular(ticks: Ints) -> bool:
    """Whether sorted times are evenly spaced, give or take a logger's jitter or the length of a month."""
    steps = np.diff(ticks)
    if not len(steps):
        return True
    usual = np.median(steps)
    return bool(usual > 0 and np.abs(steps - usual).max() <= usual / 4)


@dataclass
class Series:
    """Readings sorted by node and then by time. Equal times keep the order of the file."""

    nodes: Ints
    ticks: Ints
    values: Floats

    @classmethod
    def sorted(cls, nodes: Ints, ticks: Ints, values: Floats) -> "Series":
        order = np.lexsort((ticks, nodes))
        return cls(nodes[order], ticks[order], values[order])

    @property
    def same_node(self) -> Bools:
        return np.asarray(self.nodes[1:] == self.nodes[:-1])

    def contradictions(self) -> Ints:
        """Readings with the node and time of the one before, but another value."""
        repeated = self.same_node & (self.ticks[1:] == self.ticks[:-1])
        return np.flatnonzero(repeated & (self.values[1:] != self.values[:-1])) + 1

    def spacing(self) -> int:
        """The usual time from one reading of a node to its next."""
        steps = np.diff(self.ticks)[self.same_node]
        steps = steps[steps > 0]
        if not len(steps):
            return max(2 * int(np.ptp(self.ticks)), SECOND)
        middle = (len(steps) - 1) // 2
        steps.partition(middle)
        usual = int(steps[middle])
        if np.count_nonzero(steps == usual) * 2 > len(steps):
            return usual
        # With jitter, the logger was most likely set to a round figure nearby.
        near = [round(step * SECOND) for step in _ROUND_STEPS_S if abs(step * SECOND / usual - 1) < 0.1]
        steady = steps[np.abs(steps - usual) <= usual / 2]
        return near[0] if near else int(float(f"{steady.mean():.3g}"))

    def _firsts(self, slots: Ints) -> Bools:
        return np.concatenate([[True], ~self.same_node | (slots[1:] != slots[:-1])])

    def slots(self, step: int, spacing: int, zone_offset: int) -> tuple[int, Ints, Bools]:
        """The time of epoch 0, each reading's epoch, and which readings come first in theirs."""
        start = int(self.ticks.min())
        midnight = (start + zone_offset) // DAY * DAY - zone_offset
        origin = midnight + (start - midnight) // step * step
        if step == spacing and not self.same_node.any():
            origin = start  # one reading from each node is one epoch
        slots = (self.ticks - origin) // step
        firsts = self._firsts(slots)
        if step < 1.5 * spacing:
            # Readings that jitter around the edges of the slots would leave one empty and crowd the next.
            for early in (step // 10, step // 4, step // 2):
                if firsts.all():
                    break
                shifted = (self.ticks - (origin - early)) // step
                kept = self._firsts(shifted)
                if np.count_nonzero(~kept) * 2 < np.count_nonzero(~firsts):
                    slots, firsts = shifted, kept
        lowest = int(slots.min())
        slots -= lowest
        return origin + lowest * step, slots, firsts
