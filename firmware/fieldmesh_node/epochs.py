"""The half of the kernel that runs epochs: the task's steps, the proof of rest, the plan and the records.

Rules that this file keeps:

- The task steps once per round of work, also for rounds in which the node was stalled.
- A node takes part in an epoch at most once. After a reboot it only beacons until the next one.
- A result is settled only on evidence. A node at rest is one calmer than its least calm neighbour
  and any other has calm 0, so calm beyond the network's width shows that every node is at rest.
  A dead, rebooted or diverging node holds all others back.
- With `config.tail_rounds`, a node that has that evidence is done. It says so in place of its calm, which
  hands the evidence on, and logs its result after that frame. It is silent for the `config.result_rounds`
  that this takes, and every tail is longer by at least so many.
- A node that is done serves the others until a tail of rounds has passed in which, as far as it has
  heard, nobody was at work. Without a period the next epoch starts then. No result rests on that
  guess: a node that is left too soon has no evidence, and says so.
"""

from struct import pack, unpack_from

from fieldmesh_node import contract, plan, record, ticks
from fieldmesh_node.config import Config
from fieldmesh_node.frame import BEACON, DONE
from fieldmesh_node.neighbours import Neighbours
from fieldmesh_node.relay import Relay

_HOLD_EPOCHS = 8  # how long a level that stopped a runaway is kept
_DEAF_ROUNDS = 3
_HEALTH_EPOCHS = 8  # while nothing changes, one health record in so many travels to the cable
_SAVED = "<IHBiH"  # epoch, proposal, hold, the digest of the latest outcome, bytes of the task's state
_SAVED_SIZE = 13
MOST_SAVED = 600  # bytes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    Reader = Callable[[int], Sequence[float] | None]


class Epochs:
    """`node.Node` adds the clock and the frames."""

    # CPython reads attributes much more slowly from an object that has 30 or more of them outside slots.
    __slots__ = (
        "__dict__",
        "_calm",
        "_over",
        "_plan",
        "_proposal",
        "config",
        "epoch",
        "neighbours",
        "round",
        "task",
        "working",
    )

    def __init__(self, config: Config, read: "Reader", resume: int) -> None:
        self.config = config
        self.task = contract.load(config)
        self.records: "list[bytes]" = []
        self.relay = Relay(config, self.records)
        self.neighbours = Neighbours(config.neighbours)
        self.resume = resume
        self.working = False  # whether it takes part in this round's work, for itself or for the others
        self.epoch = ticks.add(resume, -1)
        self.round = 0
        self._read = read
        self._counts = [0] * record.HEARD  # the airtime is in microseconds until it is logged
        self._hold = 0  # epochs for which the level must not fall
        self._plan = self._proposal = 0
        self._rounds = self._length = 0  # of work at most, and of the whole epoch
        self._begun = False  # whether a result is still to be logged
        self._outcome = -1  # a digest of the latest result's status, and of whom it left out
        self._reading = b""  # this epoch's record of it, if that waits for the result before it travels
        self._enter(self.epoch, 0, -1)

    def is_past(self, epoch: int) -> bool:
        """Whether this node has logged all that it ever will of `epoch`."""
        ahead = ticks.diff(self.epoch, epoch)
        return ahead > 0 or (ahead == 0 and not self._begun)

    def _count(self, what: int) -> None:
        if self._counts[what] < 0xFFFF:
            self._counts[what] += 1

    # The work

    def _enter(self, epoch: int, agreed: int, gone: int) -> None:
        """Enters an epoch of which `gone` rounds have gone by; -1 if this node may have been in it before."""
        config = self.config
        self.epoch, self.round, self._spoken = epoch, 0, -1
        self._plan, self._proposal = agreed, 0
        self._rounds = plan.rounds(config, self._plan)
        self._length = config.period_rounds or self._rounds + config.idle_rounds
        self._still = self._calm = self._settled_round = 0
        self._over = self._proposed = False  # whether its own part is, so that `_until` counts
        self._until = 0  # the round from which nobody needs it any more
        self._silent_to = -1  # the last round that is set aside for its result
        without = plan.without(self._plan)
        self.neighbours.begin(without, self._rounds)
        self.relay.begin(epoch)
        self._begun = in_time = 0 <= gone <= self._rounds // 2
        self.working = in_time and without != config.node
        self._trouble = record.LEFT_OUT if without == config.node else 0
        if not in_time:
            return
        self.resume = ticks.add(epoch, 1)
        reading = None if self.task.sample_rounds else self._read(epoch)
        if self.task.sample_rounds or (reading is not None and len(reading) > record.MAX_VALUES):
            status, values = record.TOO_WIDE, None
        else:
            status, values = record.ABSENT if reading is None else record.PRESENT, reading
        logged = self._log(record.READING, status, agreed, 0, () if values is None else values)[0]
        if config.floods:
            self._reading = logged
        else:
            self.relay.put(logged)
        self.task.begin(epoch, reading, without, plan.level(self._plan))

    def _run_to(self, target: int, punctual: bool = False) -> None:
        """Ends the rounds before `target`, which if `punctual` has just begun. Half an epoch at most."""
        config = self.config
        half = self._rounds // 2
        if self.working and target - self.round > half and self._rounds - self.round > half:
            self.working = False
            if not self._over:
                self._trouble = record.MISSED
        while (self.working or self._begun) and self.round < target:
            if self._over and self._begun and self._spoken == self.round:
                self._finish()  # before a step in which neighbours that are done may have been missed
            if self.working:
                if self.task.sample_rounds and self.round + 1 in self.task.sample_rounds:
                    reading = self._read(self.epoch)  # even if late, so that a replay keeps its place
                    self.task.sample(reading if punctual and self.round + 1 == target else None)
                self._step()
            self.round += 1
            # Late in the work, a failure must be named. Once rest is proved there is none to name.
            if self.round == self._rounds - config.flood_rounds and not (self._over and config.reach):
                self._propose()
            if self.round >= self._rounds or (self._over and self.round >= self._until):
                self._stop()
            elif self.round == config.lonely_rounds and self.neighbours.none_heard():
                self.neighbours.lonely, self._trouble = True, self._trouble or record.SILENCE
                self._over = True
                self._stop()
            elif self.round == _DEAF_ROUNDS and self._trouble == record.LEFT_OUT:
                self._stay_out_if_deaf()
        if self._begun and target >= self._length:
            self._stop()
        self.round = target

    def _step(self) -> None:
        config = self.config
        quiet = self.task.step()
        if self._over:
            return
        self._still = self._still + 1 if quiet else 0
        if self._still < config.window:
            self._calm = self._settled_round = 0
        else:
            if config.tail_rounds and not self._proposed:
                self._propose_at_rest()
            calm = self._calm
            if config.reach:
                for theirs in self.neighbours.calm:
                    if theirs < calm:
                        calm = theirs
            self._calm = (calm if calm < config.reach else config.reach) + 1
            if self._calm <= config.reach:
                self._settled_round = 0
            elif not self._settled_round:
                self._settled_round = self.round + 1
        # A neighbour's evidence covers this node too. Still, it vouches for no value that is on the move.
        if config.tail_rounds and (self._settled_round or (quiet and self.neighbours.proved)):
            self._settled_round = self.round + 1
            self._be_done(self.round + 1)

    # The end of the work

    def _be_done(self, round: int) -> None:
        self._calm, self._over = DONE, True
        self.neighbours.stop_counting(round)
        self._stay(round + self.config.tail_rounds)

    def _stop(self) -> None:
        """Takes no more part in the work, and logs the result if that is still to do."""
        if self.config.tail_rounds and self.working and not (self._over or self._trouble):
            self._be_done(self.round)
        self.working = False
        if self._begun:
            self._finish()

    def _stay(self, until: int) -> None:
        """Serves the others at least until that round. Past the ceiling, only records can need it to."""
        config = self.config
        relaying = self.relay.routed and not config.period_rounds
        latest = self._rounds + (config.idle_rounds if relaying else config.finish_rounds + 1)
        self._until = max(self._until, min(until, latest))
        if self._over and not config.period_rounds:
            length = max(self._until, config.least_rounds, self.round + 1)
            length += config.pause_rounds + config.prepare_rounds
            self._length = min(length, self._rounds + config.idle_rounds)

    def _hear_of_end(self, calm: int, their_plan: int) -> None:
        """Takes in the calm of a neighbour's frame, if that neighbour is done or this node's part is over."""
        config, round = self.config, self.round
        if calm < DONE:
            if config.floods and self._calm == DONE and round < self._rounds:
                self.working = True
            self._stay(round + 1 + config.tail_rounds)
        else:
            self.neighbours.stop_counting(round)
            # At the ceiling a node is done with or without evidence. One that is certain speaks for itself.
            if config.reach and their_plan == self._plan and round < self._rounds:
                self.neighbours.proved = True
            if not (self.working or self._over):
                self._over = True
                if self._begun:
                    if round >= config.patience:
                        self._propose()
                    self._finish()
            self._stay(round + calm - DONE)

    def _calm_to_send(self) -> int:
        """A node that is done adds for how many rounds it stays. Records on their way make that longer."""
        if self._calm != DONE:
            return self._calm if self.working else BEACON
        config = self.config
        # Too near the end, not all would hear of a delay, and the next epoch would start raggedly.
        in_time = self._until - self.round >= config.tail_rounds - config.finish_rounds - 2
        if in_time and not config.period_rounds and self.relay.has_records():
            self._stay(self.round + config.tail_rounds)
        return DONE + max(0, min(self._until - self.round, BEACON - DONE - 1))

    # Plans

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
        runaway = self.working and not silent and self.task.doubt() == record.RUNAWAY
        self._put_forward(without, runaway, self.working and not self._settled_round)

    def _propose_at_rest(self) -> None:
        """The evidence of rest takes this proposal along, so all nodes that are done have the same one."""
        self._proposed = True
        without = plan.without(self._plan)
        self._put_forward(without if self.neighbours.is_gone(without) else -1, False, False)

    def _stay_out_if_deaf(self) -> None:
        """The others may hear this node, which they have left out, and be done before it proposes."""
        if self.config.tail_rounds and self.neighbours.none_heard():
            self._proposal = plan.merge(self._proposal, plan.make(self.config.node, 0))

    def _put_forward(self, without: int, runaway: bool, unsettled: bool) -> None:
        config, level = self.config, plan.level(self._plan)
        needed = plan.level_for(config, self.neighbours.staleness(self.round))
        if runaway:
            level, self._hold = min(max(needed, level + 1), config.levels), _HOLD_EPOCHS
        elif unsettled and needed > level:
            level = needed
        elif self._hold:
            self._hold -= 1
        elif needed < level:
            level -= 1
        self._proposal = plan.merge(self._proposal, plan.make(without, level))

    # Records

    def _finish(self) -> None:
        config, table, relay = self.config, self.neighbours, self.relay
        self._begun = False
        if config.result_rounds:
            self._silent_to = self.round + config.result_rounds
        status = self._trouble
        if not status and not self._settled_round:
            without = plan.without(self._plan)
            missing = [j for j in self._silent() if table.nodes[j] != without]
            status = record.SILENCE if missing else record.MOVING
        self.task.hear_verdict(status)
        result = self.task.result()
        status = self._trouble or self.task.doubt() or status
        agreed, outcome = self._plan, self._plan << 8 | status
        if config.floods:
            left_out = self.task.left_out()
            for node in left_out:
                outcome = (outcome * 31 + node + 1) & 0xFFFFF
            agreed = plan.make(plan.SEVERAL if left_out[1:] else left_out[0] if left_out else -1, 0)
            if left_out[1:]:
                result = list(result) + record.set_values(left_out, config.floods)
        # While nothing changes, a cable has this node's reading by flooding, and little need of its health.
        usual = config.brief and outcome == self._outcome and status in (0, record.UNDETERMINED)
        self._outcome = outcome
        if config.floods:
            if not (usual and relay.routed):
                relay.put(self._reading)
            if relay.is_relied_on():
                self._share_readings()
        for data in self._log(record.RESULT, status, agreed, self._settled_round, result):
            relay.put(data)

        # A health record holds 16-bit counts, with the staleness in sixteenths.
        counts = self._counts
        counts[record.AIRTIME_MS] = min((counts[record.AIRTIME_MS] + 500) // 1000, 0xFFFF)
        counts[record.STALENESS] = int(min(16 * table.staleness(table.rounds), 0xFFFF))
        counts[record.DROPPED] = min(relay.dropped, 0xFFFF)
        news = counts[record.REJECTED] or relay.dropped or not (usual and self.epoch % _HEALTH_EPOCHS)
        for data in self._log(record.HEALTH, 0, self._plan, table.rounds, counts + table.heard):
            if news:
                relay.put(data)
        relay.dropped = 0
        for i in range(len(counts)):
            counts[i] = 0

    def _share_readings(self) -> None:
        """Gives the cable the record of each reading that the task holds, as its own node logged it.

        If the host has just gone, they wait for it, since their own nodes have not sent them.
        """
        for node, values in self.task.readings():
            if node != self.config.node:
                status = record.PRESENT if values else record.ABSENT
                data = record.encode(record.READING, status, node, self.epoch, 0, 0, values)[0]
                (self.records.append if self.relay.collecting else self.relay.put)(data)

    def _log(
        self, kind: int, status: int, agreed: int, round: int, values: "Sequence[float]"
    ) -> "list[bytes]":
        records = record.encode(kind, status, self.config.node, self.epoch, agreed, round, values)
        self.records.extend(records)
        return records

    # Across a deep sleep

    def save(self) -> bytes:
        """What lasts from one epoch to the next, with as many waiting records as fit `MOST_SAVED` bytes."""
        state = self.task.save_state()
        if len(state) > MOST_SAVED - 100:
            state = b""
        data = pack(_SAVED, self.epoch, self._proposal, self._hold, self._outcome, len(state)) + state
        return data + self.relay.save(MOST_SAVED - len(data))

    def restore(self, data: bytes) -> None:
        """Puts a fresh kernel of the same design where `save` was called: past the work of that epoch."""
        epoch, proposal, self._hold, self._outcome, size = unpack_from(_SAVED, data)
        self._enter(epoch, 0, -1)
        self._proposal, self.round = proposal, self._rounds
        if size:
            self.task.restore_state(data[_SAVED_SIZE : _SAVED_SIZE + size])
        self.relay.restore(data[_SAVED_SIZE + size :])
