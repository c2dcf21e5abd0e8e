"""Separation of live signals: each epoch first samples a clip, and then goes on as `clip` does.

A sample that a node could not take on time travels as a gap, and all leave that instant out.
"""

from array import array

from fieldmesh_node.config import Config
from fieldmesh_node.tasks.separation import clip

FIRST_ROUND = 4  # the epoch's first rounds go to the log on flash
_NONE = 1e30
AT_ONCE = 25  # instants that a round converts, or clears of gaps

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from fieldmesh_node.frame import Buffer


class Task(clip.Task):
    """The result has the number of instants used between the weights and the range."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        every = config.params["every"]
        self.sample_rounds = range(FIRST_ROUND, FIRST_ROUND + self._samples * every, every)
        self._values = array("f", bytes(4 * self._samples))
        self._sent = self._sent[:]  # it keeps its gaps for neighbours that still lack it

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        super().begin(epoch, None, without, level)
        self._taken = self._missed = self._counted = self._kept = 0
        self._low, self._high = _NONE, -_NONE

    def sample(self, reading: "Sequence[float] | None") -> None:
        value = reading[0] if reading and abs(reading[0]) < _NONE else 2 * _NONE  # NaN is a gap too
        self._values[self._taken] = value
        self._taken += 1
        if value < _NONE:
            self._low, self._high = min(self._low, value), max(self._high, value)
        else:
            self._missed += 1

    def send(self, frame: bytearray, at: int) -> int:
        return super().send(frame, at) if self._counted == self._samples else 0

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        if size:
            super().hear(neighbour, frame, at, size)

    def step(self) -> bool:
        if self._taken == self._samples > self._counted:
            self._count()
        return self._counted == self._samples and super().step()

    def _count(self) -> None:
        """Turns the next few samples into counts. A node that missed over half has no clip."""
        low, top, first = self._low, self._top, self._counted
        step = (self._high - low) / (2 * top)
        self._counted = min(first + AT_ONCE, self._samples)
        if step > 1e-30 and 2 * self._missed <= self._samples:
            self._steps[self._own] = step
            for t in range(first, self._counted):
                value = self._values[t]
                self._sent[t] = min(int((value - low) / step + 0.5) - top, top) if value < _NONE else -top - 1

    def _solve(self) -> "Iterator[bool]":
        self._rows[self._own][:] = self._sent
        rows, gap, kept = [row for row, step in zip(self._rows, self._steps) if step], -self._top - 1, 0
        for t in range(self._samples):
            counts = [row[t] for row in rows]
            if gap not in counts:
                for row, count in zip(rows, counts):
                    row[kept] = count
                kept += 1
            if t % AT_ONCE == AT_ONCE - 1:
                yield False
        self._kept = kept
        yield from self._solver.run(self._steps, kept)

    def result(self) -> "Sequence[float]":
        values = list(super().result())
        values.insert(len(values) - 1, self._kept)
        return values
