"""The kernel: rounds, slots and epochs, with no I/O and no clock of its own.

Whoever owns the radio calls `receive` for each frame and `poll` at `deadline`, sends what `poll`
returns and empties `records`. Times are microsecond ticks that wrap at 2^30.

Rules that this file keeps:

- Time only moves forward. Each frame carries its sender's time and the clock furthest ahead wins,
  so no node is in charge and an old frame sent again, being behind, moves nothing.
- The task steps once per round, also for rounds in which the node was stalled.
- A node takes part in an epoch at most once. After a reboot it only beacons until the next one.
- A result is settled only on evidence. A node at rest is one calmer than its least calm neighbour
  and any other has calm 0, so calm beyond the network's width shows that every node is at rest.
  A dead, rebooted or diverging node holds all others back.
"""

from fieldmesh_node import contract, plan, record, ticks
from fieldmesh_node.config import Config
from fieldmesh_node.frame import (
    BEACON,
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
from fieldmesh_node.neighbours import Neighbours
from fieldmesh_node.relay import Relay, is_trailer

# A frame's journey is taken as its bytes and this framing. Leaving the preamble out errs on the short
# side, so that clocks cannot push each other ahead without end.
_FRAMING_US = 8 * 43
_SLACK_US = 100  # a lead smaller than this is not worth following
_WANDER_US = 2800  # how far into its own slot a node strays while it may be out of step
_MOST_AIRTIME_US = 0x4000000  # just over the 65,535 ms that a record can hold
_NEAR_US = 0x10000000  # a quarter of the ticks' range: times so near can safely be compared
_PUNCTUAL_US = 2000  # a sample taken later in its round than this is not used
_HOLD_EPOCHS = 8  # how long a level that stopped a runaway is kept

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from fieldmesh_node.frame import Buffer

    Reader = Callable[[int], Sequence[float] | None]


def _wander_us(node: int, round: int) -> int:
    """How long a node that may be out of step delays its next frame.

    Two nodes on different clocks could collide in every round, and so never meet. So each strides through
    its slot at a pace of its own, which needs no random numbers and so reruns alike. 251 keeps the product
    a small integer, and 977 is a prime near a third of `_WANDER_US`, which spreads the strides over it.
    """
    return (round % 251 + 1) * (node % 251 + 1) * 977 % _WANDER_US


class Node:
    """`read(epoch)` gives the reading. `resume` is one past the last epoch that this node began."""

    # CPython reads attributes much more slowly from an object that has 30 or more of them.

    def __init__(self, config: Config, key: bytes, read: "Reader", now: int, resume: int = 0) -> None:
        self.config = config
        self.seal = Seal(key, config.design)
        self.task = contract.load(config)
        self.records: "list[bytes]" = []
        self.relay = Relay(config, self.records)
        self.neighbours = Neighbours(config.neighbours)
        self.resume = resume
        self.joined = False  # whether it knows the network's time
        self.working = False  # whether it takes part in this round's work
        self.epoch = ticks.add(resume, -1)
        self.round = 0
        self.deadline = ticks.add(now, config.listen_us)
        self._read = read
        self._frame = bytearray(MAX_SIZE)
        self._counts = [0] * record.HEARD  # the airtime is in microseconds until it is logged
        self._start = now  # of this round
        self._spoken = -1  # the round of the latest frame sent
        self._eager = 0  # frames still to send even if idle
        self._slot_us = config.slot_us
        self._hold = 0  # epochs for which the level must not fall
        self._plan = self._proposal = 0
        self._rounds = self._length = 0  # of work, and of the whole epoch
        self._begun = False  # whether a result is still to be logged
        self._enter(self.epoch, 0, -1)

    # Time

    def poll(self, now: int) -> "bytes | None":
        """Does what is due by `now`, returns the frame to broadcast if there is one, and sets `deadline`."""
        config = self.config
        if not self.joined:
            if ticks.diff(now, self.deadline) < 0:
                return None
            self.joined, self._eager, self._start = True, config.lead_rounds, now
            self.round = max(0, self._length - config.prepare_rounds - config.lead_rounds)
        passed, phase = divmod(max(0, ticks.diff(now, self._start)), config.round_us)
        if passed:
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
            self._start, phase = ticks.add(self._start, left * config.round_us), -1
            self._enter(ticks.add(self.epoch, 1), self._proposal, 0)
        frame = None
        if phase >= self._slot_us and self._spoken != self.round:
            self._spoken = self.round
            hushed = 0 <= self.round - self._rounds < config.finish_rounds and not self._eager
            if not hushed and (self._talkative() or not self.round % config.beacon_rounds):
                frame = self._compose(phase)
            self._slot_us = config.slot_us
            if self._eager or self.neighbours.lonely:
                self._slot_us += _wander_us(config.node, self.round)
        self._schedule()
        return frame

    def is_past(self, epoch: int) -> bool:
        """Whether this node has logged all that it ever will of `epoch`."""
        ahead = ticks.diff(self.epoch, epoch)
        return ahead > 0 or (ahead == 0 and not self._begun)

    def resting(self) -> bool:
        """Whether this node has nothing more to do in this epoch."""
        return not self._begun and not self._talkative()

    def save(self) -> bytes:
        """What lasts from one epoch to the next, apart from the time and `resume`."""
        return bytes((self._proposal & 0xFF, self._proposal >> 8, self._hold))

    def restore(self, data: bytes) -> None:
        self._proposal, self._hold = data[0] | data[1] << 8, data[2]

    def next_round_at(self) -> int:
        """When the round of `deadline` begins; -1 if this node is in it already, and so has stepped."""
        start = self.deadline if self.samples_next() else ticks.add(self.deadline, -self._slot_us)
        return start if start != self._start else -1

    def samples_next(self) -> bool:
        """Whether `deadline` is that of a sample, for which `poll` must not be called ahead of time."""
        return self.round + 1 in self.task.sample_rounds and self.working and self._spoken == self.round

    def _talkative(self) -> bool:
        return self.round < self._rounds or self._eager > 0 or self.relay.busy()

    def _schedule(self) -> None:
        config = self.config
        wait = 1 if self._spoken == self.round else 0
        if not self._talkative():
            wait += -(self.round + wait) % config.beacon_rounds  # on to the next round with a beacon
            wait = min(wait, max(0, self._length - config.prepare_rounds - self.round))
        slot_us = 0 if self.samples_next() else self._slot_us
        self.deadline = ticks.add(self._start, wait * config.round_us + slot_us)

    def _run_to(self, target: int, punctual: bool = False) -> None:
        """Ends the rounds before `target`, which if `punctual` has just begun. Half an epoch at most."""
        if self.working and min(target, self._rounds) - self.round > self._rounds // 2:
            self.working, self._trouble = False, record.MISSED
        while self._begun and self.round < target:
            if self.working:
                if self.round + 1 in self.task.sample_rounds:
                    reading = self._read(self.epoch)  # even if late, so that a replay keeps its place
                    self.task.sample(reading if punctual and self.round + 1 == target else None)
                self._step()
            self.round += 1
            if self.round == self._rounds - self.config.flood_rounds:
                self._propose()
            if self.round == self._rounds:
                self._finish()
        self.round = target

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
        if (header[EPOCH] | header[ROUND] | header[PHASE]) > ticks.MASK:
            return False
        # Calls are dear on MicroPython, and most frames have the plain plan, which is 0, and no trailer.
        if header[PLAN] | header[PROPOSAL] and not plan.is_possible(
            self.config, plan.merge(header[PLAN], header[PROPOSAL])
        ):
            return False
        at, end = HEADER_SIZE + header[PAYLOAD_SIZE], len(frame) - TAG_SIZE
        return at == end or is_trailer(frame, at, end)

    def accept(self, header: "tuple[int, ...]", frame: "Buffer", now: int) -> None:
        """`receive`, for a frame that a seal with the same key and design has already opened."""
        _, _, sender, epoch, round, phase, their_plan, proposal, calm, size = header
        length = len(frame)
        # When the sender's round began, by this node's clock. A byte is 8 microseconds on the air.
        start = (now - phase - 8 * length - _FRAMING_US) & ticks.MASK
        if round != self.round or epoch != self.epoch or not self.joined:
            if not self._catch_up(epoch, round, start, their_plan):
                self._count(record.STALE)
                return
        elif _SLACK_US < (self._start - start) & ticks.MASK < 0x20000000:
            # The sender's round began earlier. This is `ticks.diff` written out, to save a call per frame.
            self._start = start
            self._schedule()
        if proposal != self._proposal:
            self._proposal = plan.merge(proposal, self._proposal)

        table = self.neighbours
        j = table.index.get(sender)
        if j is None:
            return
        gap = round - table.last[j] - 1  # rounds in which it went unheard
        if gap < 0:
            self._count(record.STALE)
            return
        table.last[j] = round
        if round < self._rounds:
            table.heard[j] += 1
            if gap:
                table.outage(j, gap)
            if self.working and their_plan == self._plan and calm != BEACON:
                table.calm[j] = calm
                self.task.hear(j, frame, HEADER_SIZE, size)
        if length > HEADER_SIZE + size + TAG_SIZE:
            self.relay.read(j, frame, HEADER_SIZE + size, length - TAG_SIZE, epoch)
            self._schedule()

    def _catch_up(self, epoch: int, round: int, start: int, their_plan: int) -> bool:
        """Moves on to a frame's round, which began at `start`. False if that round is in the past."""
        ahead = ticks.diff(epoch, self.epoch)
        if ahead < 0 or (ahead == 0 and round < self.round):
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
        self._run_to(min(round, self._length - 1))  # under another plan, the sender's epoch may be longer
        self._start = start
        self._schedule()
        return round == self.round

    def _compose(self, phase: int) -> bytes:
        frame = self._frame
        size = self.task.send(frame, HEADER_SIZE) if self.working else self._announce(frame, HEADER_SIZE)
        end = HEADER_SIZE + size
        if self.relay.routed:
            end = self.relay.write(frame, end, MAX_SIZE - TAG_SIZE)
        if self._eager:
            self._eager -= 1
        self._count(record.SENT)
        if self._counts[record.AIRTIME_MS] < _MOST_AIRTIME_US:
            self._counts[record.AIRTIME_MS] += airtime_us(end + TAG_SIZE)
        calm = self._calm if self.working else BEACON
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

    def _count(self, what: int) -> None:
        if self._counts[what] < 0xFFFF:
            self._counts[what] += 1

    # Epochs

    def _enter(self, epoch: int, agreed: int, gone: int) -> None:
        """Enters an epoch of which `gone` rounds have gone by; -1 if this node may have been in it before."""
        config = self.config
        self.epoch, self.round, self._spoken = epoch, 0, -1
        self._plan, self._proposal = agreed, 0
        self._rounds = plan.rounds(config, self._plan)
        self._length = config.period_rounds or self._rounds + config.idle_rounds
        self._still = self._calm = self._settled_round = 0
        without = plan.without(self._plan)
        self.neighbours.begin(without)
        self.relay.begin(epoch)
        self._begun = in_time = 0 <= gone <= self._rounds // 2
        self.working = in_time and without != config.node
        self._trouble = record.LEFT_OUT if without == config.node else 0
        if not in_time:
            return
        self.resume = ticks.add(epoch, 1)
        reading = None if self.task.sample_rounds else self._read(epoch)
        if self.task.sample_rounds or (reading is not None and len(reading) > record.MAX_VALUES):
            self._log(record.READING, record.TOO_WIDE, 0, ())
        elif reading is None:
            self._log(record.READING, record.ABSENT, 0, ())
        else:
            self._log(record.READING, record.PRESENT, 0, reading)
        self.task.begin(epoch, reading, without, plan.level(self._plan))

    def _step(self) -> None:
        config = self.config
        self._still = self._still + 1 if self.task.step() else 0
        if self._still < config.window:
            self._calm = self._settled_round = 0
            return
        calm = self._calm
        if config.reach and self.neighbours.calm:
            calm = min(calm, min(self.neighbours.calm))
        self._calm = min(calm, config.reach) + 1
        if self._calm <= config.reach:
            self._settled_round = 0
        elif not self._settled_round:
            self._settled_round = self.round + 1

    def _silent(self) -> "list[int]":
        """Neighbours that have been silent for longer than loss explains."""
        return self.neighbours.silent(max(0, self.round - max(self.config.patience, self._rounds // 3)))

    def _propose(self) -> None:
        config = self.config
        silent = self._silent()
        self.neighbours.lonely = len(silent) == len(config.neighbours)
        without = -1
        if len(silent) > 1:
            # One failure explains it only if it is this node's own.
            without = config.node if config.spare[-1] else -1  # the last entry is this node's
        elif silent and config.spare[silent[0]]:
            without = config.neighbours[silent[0]]

        level = plan.level(self._plan)
        needed = plan.level_for(config, self.neighbours.staleness(self.round))
        if self.working and not silent and self.task.doubt() == record.RUNAWAY:
            level, self._hold = min(max(needed, level + 1), config.levels), _HOLD_EPOCHS
        elif self.working and needed > level and not self._settled_round:
            level = needed
        elif self._hold:
            self._hold -= 1
        elif needed < level:
            level -= 1
        self._proposal = plan.merge(self._proposal, plan.make(without, level))

    def _finish(self) -> None:
        result = self.task.result()
        table = self.neighbours
        status = self._trouble or self.task.doubt()
        if not status and not self._settled_round:
            without = plan.without(self._plan)
            missing = [j for j in self._silent() if table.nodes[j] != without]
            status = record.SILENCE if missing else record.MOVING
        self._log(record.RESULT, status, self._settled_round, result)
        self.working = self._begun = False

        # A health record holds 16-bit counts, with the staleness in sixteenths.
        counts = self._counts
        counts[record.AIRTIME_MS] = min((counts[record.AIRTIME_MS] + 500) // 1000, 0xFFFF)
        counts[record.STALENESS] = int(min(16 * table.staleness(self._rounds), 0xFFFF))
        counts[record.DROPPED] = min(self.relay.dropped, 0xFFFF)
        self._log(record.HEALTH, 0, self._rounds, counts + table.heard)
        self.relay.dropped = 0
        for i in range(len(counts)):
            counts[i] = 0

    def _log(self, kind: int, status: int, round: int, values: "Sequence[float]") -> None:
        for data in record.encode(kind, status, self.config.node, self.epoch, self._plan, round, values):
            self.records.append(data)
            self.relay.put(data)
