"""The field task's default: a fit to a subspace that is exact under loss, with one scalar per frame.

A node broadcasts not its estimate x but the running sum of all its estimates in this epoch, as an
integer. For a lost frame the receiver puts in a guess, and the next frame that arrives repays the
difference exactly. So nothing is ever lost, only late. With m = (Lx)_i formed from these values:

    v = x + c - a m        c = c - b m        x = prox of the node's cost at v

Late values call for damping: a = s, b = s^2 / 2 and the cost's step is s sqrt(2 (1 - rate)), where
s = 1 / sqrt(1 + staleness / 2).

The fit is exact only while c = -b Lp for some potential p. Any p will do, and that of the last epoch saves
most of the rounds: it is each node's sum, less its last estimate for each round. So a frame also carries
the node's p. A node keeps its c until it has heard them all, and then puts the exact value in its place.
A node with no p to keep says so, and then all go without. No reboot or change of plan can leave a bias.

Under an automatic basis or alarm a frame also carries the node's score, from which its neighbours tell
the weather.
"""

from struct import pack, pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config
from fieldmesh_node.tasks.field.weights import WeightedTask

_MASK = 0x1FFFFFFF  # sums wrap at 2^29, so that differences stay below 2^30
_HALF = 0x10000000
RANGE = 0x4000000  # of an estimate, in quanta
WILD = 8  # motion of this many spreads is no approach to an answer
COLD = 2.0**126  # in place of a potential
_COLD_BYTE = 0x7E  # its last, which no potential has
MOST_POTENTIAL = 2e6  # in rests: single precision's rounding of more would show in the fit
MOST_KICK = 0.5  # in spreads: a kept c that was further off than this is no help
ABSOLUTE_PULL = 0.1  # the absolute cost's step, in spreads

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from fieldmesh_node.frame import Buffer


class Task(WeightedTask):
    # As in `epochs.py`, for the emulator's speed.
    __slots__ = (
        "_age",
        "_c",
        "_counted",
        "_guess",
        "_next",
        "_potential",
        "_q",
        "_quantum",
        "_size",
        "_sum",
        "_unproven",
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        count = len(config.neighbours)
        self._quantum: float = config.params["quantum"]
        self._counted = [0] * count  # each neighbour's sum, as far as it has been used
        self._next = [0] * count  # what to use in this round: heard, or else the guess
        self._guess = [0] * count
        self._age = [0] * count  # rounds since it was heard, this one included
        self._gauge: float = config.params.get("gauge", 0.0)  # 0 if this node sends no score
        self._scores = [-1.0] * count  # the latest of each neighbour; negative for none
        self._overflow = True  # forces a cold start
        self._size = 12 if config.params.get("carry") else 8  # of a payload, before the score
        self._potential = COLD
        self._theirs = [0.0] * count  # each neighbour's potential; COLD until it is heard
        self._chilled = False  # whether a neighbour has none
        self._plan = self._steps = 0
        self._unproven = False  # whether `_kept`, the part of c from the last epoch, is still to be replaced
        self._c = self._kept = 0.0

    def begin(self, epoch: int, reading: "Sequence[float] | None", without: int, level: int) -> None:
        self._carry_over(without << 3 | level)
        self.prepare(reading, without)
        y, unsure = self.y or 0.0, self._overflow or self.motion > self.rest
        if self._overflow:
            edge = RANGE // 2 * self._quantum
            self.x = max(-edge, min(edge, y))
        elif unsure and abs(self.x - y) > abs(y) + self.spread:
            # The last epoch went astray, and a robust cost would be slow to walk back.
            self.x = 0.0
        self._overflow = False
        self.smooth = self.x
        self._q = round(self.x / self._quantum)
        self._sum = self._q & _MASK
        for j in range(len(self._age)):
            if unsure:
                self._guess[j] = self._q
            self._next[j] = self._guess[j]
            self._counted[j] = 0
            self._age[j] = 1
            self._scores[j] = -1.0
            self._theirs[j] = self._potential if self.config.neighbours[j] == without else COLD

        slower = 0.5 ** (level / 2)
        s = self.config.params["damping"] * slower
        self.follow *= slower
        self._a = s * self._quantum
        self._b = s * s / 2 * self._quantum
        step = self.config.params["boost"] * s * (2 * self.gap) ** 0.5 / self.noise
        if self.cost == "absolute":
            self._gain, self._pull = 1.0, step * ABSOLUTE_PULL * self.spread
        else:
            self._gain = step / (self.noise + step)
            self._pull = step * self.width if self.cost == "huber" else 1e30

    def _carry_over(self, plan: int) -> None:
        potential = self._next_potential() if plan == self._plan else COLD
        # All must use the same number, which is the one in the frame.
        self._potential = unpack_from("<f", pack("<f", potential))[0]
        self._c = self._kept = self._c if potential < COLD else 0.0
        self._plan, self._steps = plan, 0
        self._unproven, self._chilled = potential < COLD, False

    def _next_potential(self) -> float:
        if self._size == 8 or self._overflow or self.motion > self.rest:
            return COLD
        if not self._steps:
            return self._potential
        # The sum has the estimate for the next round in it too. The product is taken modulo 2^29 by doubling.
        total, term, count = self._sum, self._q & _MASK, self._steps + 1
        while count:
            total = (total - term * (count & 1)) & _MASK
            term, count = (term & (_HALF - 1)) << 1, count >> 1
        potential = (((total + _HALF) & _MASK) - _HALF) * self._quantum
        potential += self._potential if self._potential < COLD else 0.0
        return potential if abs(potential) < MOST_POTENTIAL * self.rest else COLD

    def _check_kept(self) -> None:
        """Replaces the kept part of c: by none if a node has no potential, or else once all are known."""
        own, exact = self._potential, 0.0
        if not self._chilled:
            if COLD in self._theirs:
                return
            mixed = self.row_sum * own
            for j, weight in enumerate(self.weights):
                mixed += weight * (self._theirs[j] - own)
            exact = -self._b / self._quantum * mixed
        if self._chilled or not abs(exact - self._kept) < MOST_KICK * self.spread:
            self._potential, exact = COLD, 0.0
        self._c += exact - self._kept
        self._kept, self._unproven, self._chilled = exact, False, False

    def send(self, frame: bytearray, at: int) -> int:
        size = self._size
        if size == 8:
            pack_into("<ii", frame, at, self._sum, self.broken)
        else:
            pack_into("<iif", frame, at, self._sum, self.broken, self._potential)
        if not self._gauge or self.y is None:
            return size
        pack_into("<f", frame, at + size, min(abs(self.y - self.x) / self.noise * self._gauge, 1e30))
        return size + 4

    def hear(self, neighbour: int, frame: "Buffer", at: int, size: int) -> None:
        total, broken = unpack_from("<ii", frame, at)
        if broken:
            self.broken |= broken
        if size > self._size:
            self._scores[neighbour] = unpack_from("<f", frame, at + self._size)[0]
        if self._potential < COLD:
            if frame[at + 11] == _COLD_BYTE:
                self._chilled = True
            elif self._unproven:
                self._theirs[neighbour] = unpack_from("<f", frame, at + 8)[0]
        owed = ((total - self._counted[neighbour] + _HALF) & _MASK) - _HALF
        self._next[neighbour] = owed
        self._counted[neighbour] = total
        age = self._age[neighbour]
        if age == 1:
            self._guess[neighbour] = owed
        else:
            self._guess[neighbour] += (owed - self._guess[neighbour]) // age
            if abs(owed) > 2 * RANGE:  # so large a debt may have wrapped
                self._overflow = True
        self._age[neighbour] = 0

    def step(self) -> bool:
        unproven = self._unproven or self._chilled
        if unproven:
            self._check_kept()
        self._steps += 1
        q, counted, coming, guess, age = self._q, self._counted, self._next, self._guess, self._age
        # Differences from q keep a constant field exact although the weights are rounded.
        m = self.row_sum * q
        j = 0
        for weight in self.weights:
            m += weight * (coming[j] - q)
            if age[j]:
                counted[j] = (counted[j] + guess[j]) & _MASK
                age[j] += 1
            else:
                coming[j], age[j] = guess[j], 1
            j += 1  # noqa: SIM113 - enumerate allocates a tuple per turn on MicroPython
        x = v = self.x + self._c - self._a * m
        self._c -= self._b * m
        if self.y is not None:
            pull = self._gain * (self.y - v)
            x += pull if abs(pull) < self._pull else self._pull if pull > 0 else -self._pull

        quanta = x / self._quantum
        if not abs(quanta) < RANGE:
            self._overflow = True
            x = v = quanta = self._c = 0.0
        self.x = x
        self._q = q = round(quanta)
        self._sum = (self._sum + q) & _MASK
        # v also shows the motion of c, which the absolute cost can hide from x.
        return self.quiet(v) and not (self._overflow or unproven)

    def save_state(self) -> bytes:
        """Only the streak of odd readings: what else helps would not fit, and a cold start is safe."""
        return bytes((self.verdict.streak,))

    def restore_state(self, data: bytes) -> None:
        self.verdict.streak = data[0]

    def scores(self) -> "list[float]":
        return [score for score in self._scores if 0 <= score < 2e30]

    def doubt(self) -> int:
        if self._overflow or self.motion > WILD * self.spread:
            return record.RUNAWAY
        return super().doubt()
