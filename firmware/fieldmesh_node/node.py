"""The kernel: rounds, slots and epochs, with no I/O and no clock of its own.

Whoever owns the radio calls `receive` for each frame and `poll` at `deadline`, sends what `poll`
returns and empties `records`. Times are microsecond ticks that wrap at 2^30.

Time only moves forward. Each frame carries its sender's time and the clock furthest ahead wins, so no
node is in charge and an old frame sent again, being behind, moves nothing. `epochs.py` holds what a node
does with that time.
"""

from fieldmesh_node import plan, record, ticks
from fieldmesh_node.config import Config
from fieldmesh_node.epochs import Epochs
from fieldmesh_node.frame import (
    BEACON,
    DONE,
    EPOCH,
    HEADER_SIZE,
    MAX_SIZE,
    PAYLOAD_SIZE,
    PHASE,
    PLAN,
    PROPOSAL,
    ROUND,
    TAG_SIZE,
    Seal,
    airtime_us,
)
from fieldmesh_node.relay import is_trailer
from fieldmesh_node.ticks import MASK

# A frame's journey is taken as its bytes and this framing. Leaving the preamble out errs on the short
# side, so that clocks cannot push each other ahead without end.
_FRAMING_US = 8 * 43
_BARE_SIZE = HEADER_SIZE + TAG_SIZE
_PATIENT_ROUNDS = 8
_BEACON_WANDER_US = 2800
_SLACK_US = 100  # a lead smaller than this is not worth following
_MOST_AIRTIME_US = 0x4000000  # just over the 65,535 ms that a record can hold
_NEAR_US = 0x10000000  # a quarter of the ticks' range: times so near can safely be compared
_PUNCTUAL_US = 2000  # a sample taken later in its round than this is not used
_LATE_US = 1000  # a frame sent later in its slot than this may run into the next
_MOST_MARKED_AHEAD = 64  # epochs, on flash

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.epochs import Reader as Reader
    from fieldmesh_node.frame import Buffer


def _wander_us(node: int, round: int, range_us: int) -> int:
    """How long a node that may be out of step delays its next frame.

    Two nodes on different clocks could collide in every round, and so never meet. So each strides through
    its slot at a pace of its own, which needs no random numbers and so reruns alike. 251 keeps the product
    a small integer, and 977 is a prime that spreads the strides over `range_us`.
    """
    return (round % 251 + 1) * (node % 251 + 1) * 977 % range_us


class Node(Epochs):
    """`read(epoch)` gives the reading. `resume` is one past the last epoch that this node began."""

    def __init__(self, config: Config, key: bytes, read: "Reader", now: int, resume: int = 0) -> None:
        self.seal = Seal(key, config.design)
        self.joined = False  # whether it knows the network's time
        self.deadline = ticks.add(now, config.listen_us)
        self._frame = bytearray(MAX_SIZE)
        self._start = now  # of this round
        self._spoken = -1  # the round of the latest frame sent
        self._eager = 0  # frames still to send even if idle
        self._slot_us = config.slot_us
        self._due = False  # whether the next poll makes the result
        self._stalled = False  # whether the result has taken up the time since the latest poll
        super().__init__(config, read, resume)

    # Time

    def poll(self, now: int) -> "bytes | None":
        """Does what is due by `now`, returns the frame to broadcast if there is one, and sets `deadline`."""
        config = self.config
        if not self.joined:
            if ticks.diff(now, self.deadline) < 0:
                return None
            self.joined, self._eager, self._start = True, config.lead_rounds, now
            self.round = max(0, self._length - config.prepare_rounds - config.lead_rounds)
        due, self._due = self._due, False
        if due and self._over and self._begun:
            # Only now that its neighbours have been told, since the result can take a few rounds.
            self._finish()
            self._stalled = True
            self._schedule()
            return None
        stalled, self._stalled = self._stalled or due, False
        phase = ticks.diff(now, self._start)
        if phase < 0:
            phase = 0
        elif phase >= config.round_us:
            passed, phase = divmod(phase, config.round_us)
            self._start = ticks.add(now, -phase)
            target = self.round + passed
            while target >= self._length:
                target -= self._length
                self._run_to(self._length)
                self._enter(ticks.add(self.epoch, 1), self._proposal, target)
            self._run_to(target, phase <= _PUNCTUAL_US)
        left = self._length - self.round
        if left <= config.prepare_rounds:
            # The next epoch is entered early, so that its first frame need not wait for the sensor.
            self._run_to(self._length)
            self._start, phase = ticks.add(self._start, left * config.round_us), -1
            self._enter(ticks.add(self.epoch, 1), self._proposal, 0)
        frame = None
        if phase >= self._slot_us and self._spoken != self.round:
            self._spoken = self.round
            if self._over:
                hushed = self.round <= self._silent_to or (stalled and phase > self._slot_us + _LATE_US)
            else:
                hushed = 0 <= self.round - self._rounds < config.finish_rounds and not self._eager
            if not hushed and (self._begun or self._talkative() or not self._until_beacon(self.round)):
                frame, self._due = self._compose(phase), self._over and self._begun
            self._slot_us = config.slot_us
            # A neighbour unheard for so long may be a slot out of step, and always speak at the same moment.
            unheard = self.round >= _PATIENT_ROUNDS and self._begun and self.neighbours.one_unheard
            if unheard:
                unheard = config.brief and self.neighbours.find_unheard()
            if self._eager or self.neighbours.lonely or unheard:
                # A beacon may stray beyond a narrow slot, since no work is lost if it collides.
                range_us = config.wander_us
                if not self.working:
                    range_us = max(
                        range_us, min(_BEACON_WANDER_US, config.round_us - config.slot_us - _LATE_US)
                    )
                self._slot_us += _wander_us(config.node, self.round, range_us)
        self._schedule()
        return frame

    def resting(self) -> bool:
        """Whether nothing is left to do in this epoch, for this node, its neighbours or its records."""
        config = self.config
        if self._begun or self._eager or not self.joined or self._is_needed():
            return False
        return self.round >= self._rounds + config.idle_rounds or not self.relay.holds()

    def next_round_at(self) -> int:
        """When the round of `deadline` begins; -1 if this node is in it already, and so has stepped."""
        if self._due:
            return -1
        start = self.deadline if self.samples_next() else ticks.add(self.deadline, -self._slot_us)
        return start if start != self._start else -1

    def samples_next(self) -> bool:
        """Whether `deadline` is that of a sample, for which `poll` must not be called ahead of time."""
        return self.round + 1 in self.task.sample_rounds and self.working and self._spoken == self.round

    def _is_needed(self) -> bool:
        return self.round < (self._until if self._over else self._rounds)

    def _talkative(self) -> bool:
        return self._begun or self._eager > 0 or self._is_needed() or self.relay.busy()

    def _until_beacon(self, round: int) -> int:
        config = self.config
        turn = config.node % config.beacon_turns * config.beacon_rounds
        return (turn - round) % (config.beacon_turns * config.beacon_rounds)

    def _schedule(self) -> None:
        config = self.config
        if self._due:
            self.deadline = self._start
            return
        wait = 1 if self._spoken == self.round else 0
        if self._begun and not self.task.sample_rounds:  # most calls, for which the rest changes nothing
            self.deadline = ticks.add(self._start, wait * config.round_us + self._slot_us)
            return
        if not self._talkative():
            wait += self._until_beacon(self.round + wait)
            wait = min(wait, max(0, self._length - config.prepare_rounds - self.round))
        slot_us = 0 if self.samples_next() else self._slot_us
        self.deadline = ticks.add(self._start, wait * config.round_us + slot_us)

    # Frames

    def receive(self, frame: "Buffer", now: int) -> None:
        """Takes in whatever the radio heard. `now` must not be earlier than its arrival."""
        header = self._open(frame)
        if header is None:
            self._count(record.FOREIGN if self.seal.is_foreign(frame) else record.REJECTED)
        else:
            self.accept(header, frame, now)

    def _open(self, frame: "Buffer") -> "tuple[int, ...] | None":
        """A tag shows that the sender has the key, not that its frame makes sense."""
        # Kept small: MicroPython puts a larger function's frame on the heap, and the hole that it
        # leaves beneath the hashes' objects slows every later allocation.
        header = self.seal.open(frame)
        return header if header and self._makes_sense(header, frame) else None

    def _makes_sense(self, header: "tuple[int, ...]", frame: "Buffer") -> bool:
        # The header is indexed, not unpacked, to keep this function small too.
        # One comparison tests all three counters: their OR passes the mask only if one of them does.
        if (header[EPOCH] | header[ROUND] | header[PHASE]) > MASK:
            return False
        # Calls are dear on MicroPython, and most frames have the plain plan, which is 0, and no trailer.
        if header[PLAN] | header[PROPOSAL] and not plan.is_possible(
            self.config, plan.merge(header[PLAN], header[PROPOSAL])
        ):
            return False
        at, end = HEADER_SIZE + header[PAYLOAD_SIZE], len(frame) - TAG_SIZE
        return at == end or is_trailer(frame, at, end, self.config.brief)

    def accept(self, header: "tuple[int, ...]", frame: "Buffer", now: int) -> None:
        """`receive`, for a frame that a seal with the same key and design has already opened."""
        _, _, sender, epoch, round, phase, their_plan, proposal, calm, size = header
        length = len(frame)
        # When the sender's round began, by this node's clock. A byte is 8 microseconds on the air.
        start = (now - phase - 8 * length - _FRAMING_US) & MASK
        if round != self.round or epoch != self.epoch or not self.joined:
            if not self._catch_up(epoch, round, start, their_plan):
                self._count(record.STALE)
                return
        elif _SLACK_US < (self._start - start) & MASK < 0x20000000:
            # The sender's round began earlier. This is `ticks.diff` written out, to save a call per frame.
            self._start = start
            self._schedule()
        if proposal != self._proposal:
            self._proposal = plan.merge(proposal, self._proposal)

        table = self.neighbours
        j = table.index.get(sender)
        if j is None:
            return
        last = table.last
        gap = round - last[j] - 1  # rounds in which it went unheard
        if gap < 0:
            self._count(record.STALE)
            return
        last[j] = round
        if round < table.rounds:
            table.heard[j] += 1
            if gap:
                table.outage(j, gap)
        if calm >= DONE or self._over:
            self._accept_late(j, calm, their_plan, frame, size)
        elif self.working and their_plan == self._plan:
            table.calm[j] = calm
            self.task.hear(j, frame, HEADER_SIZE, size)
        if length - size > _BARE_SIZE:
            self.relay.read(j, frame, HEADER_SIZE + size, length - TAG_SIZE, epoch)
            self._schedule()

    def _accept_late(self, j: int, calm: int, their_plan: int, frame: "Buffer", size: int) -> None:
        """The rest of `accept`, where the sender or this node has no work of its own."""
        if calm == BEACON or not self.config.tail_rounds:
            return
        # Most such frames tell what this node knows already.
        if not self._over or calm < DONE or self.round + calm - DONE > self._until:
            self._hear_of_end(calm, their_plan)
            self._schedule()
        if self.working and their_plan == self._plan and (size or calm < DONE):
            self.task.hear(j, frame, HEADER_SIZE, size)

    def _catch_up(self, epoch: int, round: int, start: int, their_plan: int) -> bool:
        """Moves on to a frame's round, which began at `start`. False if that round is in the past."""
        ahead = ticks.diff(epoch, self.epoch) if epoch != self.epoch else 0
        if ahead < 0 or (ahead == 0 and round < self.round):
            if not self.joined and self.config.least_rounds and ahead >= -_MOST_MARKED_AHEAD:
                # Epochs of no fixed length: only the network can tell when it has reached this node's mark.
                self.deadline = ticks.add(start, self.config.round_us + self.config.listen_us)
            return False
        # A frame that waited in a buffer looks later than it was; it must not hold this clock back.
        rounds = round - self.round + (self._length if ahead else 0)
        if self.joined and ahead <= 1 and 0 < rounds < _NEAR_US // self.config.round_us:
            own = ticks.add(self._start, rounds * self.config.round_us)
            if ticks.diff(own, start) <= _SLACK_US:
                start = own
        if ahead:
            self._run_to(self._length)
            self._enter(epoch, their_plan, round)
        elif not self.joined:
            self._enter(epoch, their_plan, -1)
        if not self.joined:
            self.joined, self._eager = True, self.config.lead_rounds
        # Under another plan, the sender's epoch may be longer.
        self._run_to(round if round < self._length else self._length - 1)
        self._start = start
        self._schedule()
        return round == self.round

    def _compose(self, phase: int) -> bytes:
        frame = self._frame
        size = self.task.send(frame, HEADER_SIZE) if self.working else self._announce(frame, HEADER_SIZE)
        end, calm = HEADER_SIZE + size, BEACON if size and not self.working else self._calm_to_send()
        if self.relay.routed:
            end = self.relay.write(frame, end, self.config.frame_bytes - TAG_SIZE)
        if self._eager:
            self._eager -= 1
        counts = self._counts
        counts[record.SENT] += counts[record.SENT] < 0xFFFF
        if counts[record.AIRTIME_MS] < _MOST_AIRTIME_US:
            counts[record.AIRTIME_MS] += airtime_us(end + TAG_SIZE)
        return self.seal.close(
            frame,
            end,
            self.config.node,
            self.epoch,
            self.round,
            phase,
            self._plan,
            self._proposal,
            calm,
            size,
        )

    def _announce(self, frame: bytearray, at: int) -> int:
        """Writes a beacon's payload, and returns its size. Only a network that sleeps has one."""
        return 0
