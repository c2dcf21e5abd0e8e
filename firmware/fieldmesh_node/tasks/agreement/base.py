"""What the tasks average, regression and budget share: neighbours that must agree on a few values.

Each link has some slots. For each slot, both ends hold a value, their `side`, and the two must become
equal. A subclass is the node's own problem, and a `Method` is the way in which the ends come together:

    subclass:  side = argmin  cost + sum over slots of (rho / 2 side^2 - pull side)
    method:    pull, from what the other end sent

The test for rest looks at residuals, not at motion, which also stops when frames do. The host knows
how far a residual can leave the answer from the central one, and sets `rest` from that.

A frame is an index (u16) into the node's ring of outgoing floats, and up to CHUNK floats from there on.
Where the task has a `Span`, that takes the place of the last two. A node that is not active sends nothing.
"""

from array import array
from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.contract import NodeTask
from fieldmesh_node.tasks.agreement.method import UNKNOWN, Method, floats

CHUNK = 54  # even, so that a slot's two floats travel together
ROUNDING = 2.0**-23  # of a pull: a residual that single precision could hide
INSIDE = 0.95  # of Huber's width: a residual below this stays within it, whatever error the tolerance allows
DRAWS = 65537  # a prime: who is active follows from Lehmer's generator, so that epochs rerun alike
MULTIPLIER = 8748
_LEAST_PATIENCE = 20
_MOST_PATIENCE = 0x10000

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer
    from fieldmesh_node.tasks.agreement.span import Span


def _method(name: str) -> "type[Method]":
    """Imports one method, and no other."""
    if name == "amm":
        from fieldmesh_node.tasks.agreement.amm import Amm

        return Amm
    if name == "sync1":
        from fieldmesh_node.tasks.agreement.sync1 import OneStepAmm

        return OneStepAmm
    if name == "sync2":
        from fieldmesh_node.tasks.agreement.sync2 import TwoStepAmm

        return TwoStepAmm
    from fieldmesh_node.tasks.agreement.relaxed import Relaxed

    return Relaxed


def usable(reading: "Sequence[float] | None", count: int) -> "Sequence[float] | None":
    """The reading, if it is `count` numbers. NaN and infinity fail the comparison too."""
    if reading is None or len(reading) != count:
        return None
    for value in reading:
        if not abs(value) < UNKNOWN:
            return None
    return reading


def first_draw(node: int, epoch: int) -> int:
    return (7919 * node + 104 * (epoch % 4096) + 1000) % (DRAWS - 1) + 1


class AgreeingTask(NodeTask):
    """Needs no clock: `step` and then `send` may be called whenever the node wakes."""

    riders = 0  # floats that a subclass adds to each frame

    def __init__(self, config: Config, span: "Span | None" = None) -> None:
        super().__init__(config)
        params, count = config.params, len(config.neighbours)
        self.span = span
        self.rho: float = params["rho"]
        self.rest: float = params["rest"]
        self._starts: "array[int]" = params["starts"]  # each neighbour's first slot, then the end
        self._places: "array[int]" = params["places"]  # per neighbour: where its ring has this link
        self._rings: "array[int]" = params["rings"]  # per neighbour, then for this node: floats in the ring
        self._span_floats = 2 if span else 0
        self._chunk: int = params.get("chunk", CHUNK) - self._span_floats - self.riders
        slots = self._starts[count]
        self.method = _method(params["method"])(self.rho, params["relax"], slots)
        self.pull, self.side = self.method.pull, self.method.side
        self._before = floats(slots)
        self._age = array("i", [0] * count)  # rounds since it was heard, this one included
        active = params.get("active") or [1.0] * (count + 1)
        patience = max(_LEAST_PATIENCE, config.patience)
        self._patience = array("i", [int(patience / active[j]) for j in range(count)])
        self._chance = int(active[count] * DRAWS)
        self._draw = 0  # the node is active while this is below `_chance`
        self.gone = -1  # the neighbour that all do without
        self._next = 0  # in the ring
        self._missed = False
        self.quiet = False
        self.hidden = 0.0  # the residual that lies within the node, such as the rounding in `solve`

    def prepare(self, reading: "Sequence[float] | None", without: int) -> None:
        """Sets up the node's cost for an epoch, and begins the span if there is one."""
        raise NotImplementedError

    def rescale(self) -> None:
        """Puts the cost on the span's scale. Follows `prepare`, and each change of the span."""

    def solve(self) -> float:
        """Sets `side` from `pull`. Returns the share of `rest` that residuals may have; below 0 for none."""
        raise NotImplementedError

    def total_pull(self, into: "array[float]") -> None:
        """Where every link carries the same values: the sum over links for each."""
        width, pull = len(into), self.pull
        for i in range(width):
            total = 0.0
            for k in range(i, len(pull), width):
                total += pull[k]
            into[i] = total

    def offer(self, values: "array[float]") -> None:
        """Makes these values the node's side of every link."""
        width, side = len(values), self.side
        for k in range(len(side)):
            side[k] = values[k % width]

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        self.gone, self._next, self._missed = -1, 0, False
        self._draw = first_draw(self.config.node, epoch)
        for j in range(len(self._age)):
            self._age[j] = 1
            if self.config.neighbours[j] == without:
                self.gone = j
        self.prepare(reading, without)
        self._start()

    def _start(self) -> None:
        # Always from cold. Loss leaves flows round the graph's cycles in the pulls, which change no answer
        # but would pile up over epochs and eat the precision.
        method = self.method
        method.reset()
        self.rescale()
        self.solve()
        method.give()
        self.quiet = False
        for k in range(len(self.side)):
            self._before[k] = self.side[k]
            method.residual[k] = UNKNOWN

    def send(self, frame: bytearray, at: int) -> int:
        if self._draw >= self._chance:
            return 0
        out, ring, first = self.method.out, self._rings[-1], self._next
        count = min(ring, self._chunk)
        pack_into("<H", frame, at, first)
        for i in range(count):
            pack_into("<f", frame, at + 2 + 4 * i, out[(first + i) % ring])
        if self.span:
            self.span.write(frame, at + 2 + 4 * count)
        return 2 + 4 * (count + self._span_floats)

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        ring = self._rings[neighbour]
        count = min(ring, self._chunk)
        if size != 2 + 4 * (count + self._span_floats) or neighbour == self.gone:
            return
        # A neighbour given up too soon is only slow. Waiting longer each time makes such mistakes die out.
        if self._age[neighbour] > self._patience[neighbour]:
            self._patience[neighbour] = min(2 * self._age[neighbour], _MOST_PATIENCE)
        self._age[neighbour] = 0
        if self.span and not self.span.read(frame, at + 2 + 4 * count):
            return
        method = self.method
        parts, inbox, fresh = method.parts, method.inbox, method.fresh
        place = self._places[neighbour] - unpack_from("<H", frame, at)[0]
        for k in range(parts * self._starts[neighbour], parts * self._starts[neighbour + 1]):
            place %= ring
            if place < count:
                inbox[k] = unpack_from("<f", frame, at + 2 + 4 * place)[0]
                fresh[k // parts] = 1
            place += 1

    def step(self) -> bool:
        if self._draw < self._chance and self._rings[-1] > self._chunk:
            self._next = (self._next + self._chunk) % self._rings[-1]
        self._draw = self._draw * MULTIPLIER % DRAWS
        if self.span and self.span.step():
            self._start()
        elif self._draw < self._chance:
            self._update()
        age = self._age
        for j in range(len(age)):
            age[j] += 1
        return self.quiet

    def _update(self) -> None:
        method, age = self.method, self._age
        residual, fresh = method.residual, method.fresh
        method.take()
        for j in range(len(age)):
            if age[j]:
                self._unheard(j)
        limit = self.rest * self.solve() * (self.span.strictness if self.span else 1.0)
        limit -= self.hidden
        method.give()

        quiet = limit > 0 and not self._missed
        rho, pull, side, before = self.rho, self.pull, self.side, self._before
        for k in range(len(side)):
            # Whatever this end has moved since the other was heard may have opened a gap between them.
            residual[k] += rho * abs(side[k] - before[k])
            before[k] = side[k]
            fresh[k] = 0
            if quiet and not residual[k] + ROUNDING * abs(pull[k]) <= limit:
                quiet = False
        self.quiet = quiet

    def _unheard(self, j: int) -> None:
        """Lets go of a neighbour that is left out, or long silent. Only the first allows rest."""
        gone = j == self.gone
        if not gone and self.method.needs_every_frame:
            self._missed = True
        if gone or (self._age[j] > self._patience[j] and not self.quiet):
            for k in range(self._starts[j], self._starts[j + 1]):
                self.method.release(k)
                self.method.residual[k] = 0.0 if gone else UNKNOWN

    def doubt(self) -> int:
        return record.INEXACT if self._missed else 0
