"""The kernel of a network that sleeps between its epochs.

An idle time ends in a muster: a few rounds of beacons, which bring all clocks together for round 0.
The kernel follows the clock furthest ahead, so a node that waits for the leader's call just sets its own
clock behind. Nodes that stay awake do the same, and differ only in never being told to sleep.

Whoever owns the board asks `sleep_ms` whenever it has nothing else to do. If that is not 0, it sleeps so
long and calls `wake`. Across a deep sleep it carries `save` over to `restore`.
"""

from struct import calcsize, pack, pack_into, unpack_from

from fieldmesh_node import record, ticks
from fieldmesh_node.config import Config
from fieldmesh_node.frame import (
    BEACON,
    CALM,
    DONE,
    EPOCH,
    HEADER_SIZE,
    PAYLOAD_SIZE,
    ROUND,
    SENDER,
    airtime_us,
)
from fieldmesh_node.power.meter import MeteredNode
from fieldmesh_node.power.rhythm import WIDEST, Rhythm
from fieldmesh_node.power.search import Search

ATTENTION_MS = 20_000  # for which a node stays awake after a reset, and after a word from a host
SHORTEST_SLEEP_MS = 100
MARK_EVERY = 4  # in deep sleep, the flash is told of this many epochs at once
CALL_SIZE = 8
_CALL = "<Ii"  # a muster's payload: the best rank heard of, and how many ms late the call is
_SAVED = "<HHiiiiB5f"
_MOST_ANSWERS = 3  # in a period, to frames of a group that is behind: replayed ones must not keep a node up
_HOPEFUL_EPOCHS = 3  # for which a node that is alone wakes ever earlier, in case it just missed the rest
_LONGEST_WAIT_US = 60_000_000

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.frame import Buffer
    from fieldmesh_node.node import Reader


def marked(resume: int) -> int:
    """What the flash holds in place of `resume` on a board that takes deep sleeps."""
    return ticks.add(resume, -resume % MARK_EVERY)


class Watch:
    """Counts the time in milliseconds, since a period can be longer than the ticks reach."""

    def __init__(self, now: int, period_ms: int, waking_ms: int) -> None:
        self.tick = now
        self.stay_ms = ATTENTION_MS  # for which it must still be awake
        self.listen_ms = period_ms + period_ms // WIDEST  # after a reset: for which it may still find others
        self.waking_ms = waking_ms  # from the end of a sleep until the radio listens, as last measured
        self.has_slept = False
        self.asked_ms = 0  # of the latest sleep
        self.awake_ms = self.waking_sum_ms = self.sending_us = 0  # in this period


class SleepingNode(MeteredNode):
    def __init__(self, config: Config, key: bytes, read: "Reader", now: int, resume: int = 0) -> None:
        power = config.power
        self._period_ms = _in_ms(config.period_rounds, config.round_us)
        self.rhythm = Rhythm(self._period_ms, config.node)
        self.search = Search(config.node, len(config.neighbours))
        self.watch = Watch(now, self._period_ms, power["waking_ms"])
        self.searching = False
        self._timed = -1  # the latest epoch whose start the rhythm knows
        self._waiting = self._mustered = self._reviewed = False  # for the next muster; in it; the search
        self._answers = 0
        super().__init__(config, key, read, now, resume)
        self.account = [0.0] * (record.START_S - record.VOLTS)
        if power["sleep"] == "deep":
            # The flash may be ahead of the network, whose time this node can follow without taking part.
            self.epoch = ticks.add(self.epoch, 1 - MARK_EVERY)

    # Sleep

    def resting(self) -> bool:
        return not self._waiting and super().resting()

    def sleep_ms(self, now: int) -> int:
        """For how long the board may sleep from `now`, by its own sleep clock; 0 if it must stay awake."""
        watch, rhythm = self.watch, self.rhythm
        if not self.resting():
            return 0
        self._review()
        if self.searching or self._is_powered():
            return 0
        self._count_time(now)
        left_ms = rhythm.due_ms - self._early_ms(True) - watch.waking_ms
        if watch.stay_ms > 0 or left_ms < SHORTEST_SLEEP_MS:
            return 0
        watch.asked_ms = int(left_ms * rhythm.rate)
        return watch.asked_ms

    def wake(self, now: int, gone_ms: int) -> None:
        """The radio listens again, `gone_ms` after `sleep_ms` by the board's calendar."""
        watch, rhythm = self.watch, self.rhythm
        asleep_ms = min(gone_ms, watch.asked_ms)
        watch.tick, watch.waking_ms = now, gone_ms - asleep_ms
        watch.waking_sum_ms += watch.waking_ms
        slept_ms = int(asleep_ms / rhythm.rate)
        rhythm.slept_ms += slept_ms
        rhythm.due_ms -= slept_ms + watch.waking_ms
        self._await_call(now)

    def until_call_ms(self, now: int) -> int:
        """How soon the next muster may be called."""
        self._count_time(now)
        return self.rhythm.due_ms - self._early_ms(self.rhythm.slept_ms > 0)

    def stay(self, now: int, duration_ms: int) -> None:
        """Keeps the node awake for so long from `now`."""
        self._count_time(now)
        self.watch.stay_ms = duration_ms

    def save(self) -> bytes:
        """All that a node which may sleep has to remember, except `resume`."""
        watch, rhythm, search = self.watch, self.rhythm.save(), self.search.save()
        counts = [watch.asked_ms, watch.awake_ms, watch.waking_sum_ms, watch.sending_us, watch.has_slept]
        own = pack(_SAVED, len(rhythm), len(search), *(counts + self.account))
        return own + rhythm + search + super().save()

    def restore(self, data: bytes) -> None:
        """For a node that has just been made. Call `wake` next."""
        watch, values = self.watch, unpack_from(_SAVED, data)
        watch.asked_ms, watch.awake_ms, watch.waking_sum_ms, watch.sending_us, watch.has_slept = values[2:7]
        watch.stay_ms = watch.listen_ms = 0
        self.account = list(values[7:])
        first = calcsize(_SAVED)
        second, third = first + values[0], first + values[0] + values[1]
        self.rhythm.restore(data[first:second])
        self.search.restore(data[second:third])
        super().restore(data[third:])
        self._timed = self.epoch
        self.joined = self._reviewed = True

    def _is_powered(self) -> bool:
        return self.relay.collecting or bool(self.config.power["mains"])

    def _count_time(self, now: int) -> None:
        watch = self.watch
        gone_ms = ticks.diff(now, watch.tick) // 1000
        watch.tick = ticks.add(watch.tick, 1000 * gone_ms)
        self.rhythm.due_ms -= gone_ms
        watch.awake_ms += gone_ms
        watch.stay_ms = max(0, watch.stay_ms - gone_ms)
        watch.listen_ms = max(0, watch.listen_ms - gone_ms)

    # The muster

    def _lead_ms(self) -> int:
        """From the leader's call to round 0."""
        config = self.config
        return _in_ms(config.power["muster_rounds"] + config.prepare_rounds, config.round_us)

    def _early_ms(self, sleeping: bool) -> int:
        """How long before round 0 it listens. A small error may cost it the muster's first round."""
        return self._lead_ms() + max(0, self.rhythm.window_ms(sleeping) - self.config.round_us // 1000)

    def _until_ms(self, round: int, now: int) -> int:
        """Until that round of this epoch begins, by the kernel's clock."""
        return _in_ms(round - self.round, self.config.round_us) - ticks.diff(now, self._start) // 1000

    def _await_call(self, now: int) -> None:
        """Sets the clock so that this node calls the muster itself when it has waited long enough."""
        config, rhythm = self.config, self.rhythm
        patience_ms = rhythm.open_muster(self._is_powered())
        if patience_ms:
            patience_ms += _in_ms(config.lead_rounds, config.round_us)  # for the call to cross the network
        self._waiting = True
        until_ms = max(rhythm.due_ms + patience_ms, self._lead_ms())
        rounds, rest_us = divmod(1000 * until_ms, config.round_us)
        self.round = self._length - rounds - 1
        self._start = ticks.add(now, rest_us - config.round_us)
        if self.round < 1:
            self.round, self._start = 1, now
        self._over, self._until, self._calm = True, 0, 0  # whatever the round, this epoch's work is behind it
        rhythm.delay_ms = self._until_ms(self._length, now) - rhythm.due_ms
        self._spoken = self.round  # its slot may be past
        self._schedule()

    def _muster_round(self) -> int:
        return self._length - self.config.prepare_rounds - int(self.config.power["muster_rounds"])

    def _talkative(self) -> bool:
        return self.round >= self._muster_round() or super()._talkative()

    def _enter(self, epoch: int, agreed: int, gone: int) -> None:
        super()._enter(epoch, agreed, gone if ticks.diff(epoch, self.resume) >= 0 else -1)

    def _schedule(self) -> None:
        super()._schedule()
        left = self._muster_round() - self.round
        if 0 < left <= self.config.beacon_rounds:
            call = ticks.add(self._start, left * self.config.round_us + self._slot_us)
            if ticks.diff(call, self.deadline) < 0:
                self.deadline = call

    def _announce(self, frame: bytearray, at: int) -> int:
        if not self._waiting:
            return 0
        self._mustered = self._mustered or self.round >= self._muster_round()
        pack_into(_CALL, frame, at, self.rhythm.best, self.rhythm.delay_ms)
        return CALL_SIZE

    # The kernel's entries

    def poll(self, now: int) -> "bytes | None":
        self._count_time(now)
        if not self.joined and ticks.diff(now, self.deadline) >= 0:
            if self.watch.listen_ms:
                self.deadline = ticks.add(now, 1000 * min(self.watch.listen_ms, _LONGEST_WAIT_US // 1000))
                return None
            self.epoch = ticks.add(self.resume, -1)
        frame = super().poll(now)
        if frame:
            self.watch.sending_us += airtime_us(len(frame))
        if self.joined:
            self._keep_up(now)
        return frame

    def accept(self, header: "tuple[int, ...]", frame: "Buffer", now: int) -> None:
        epoch, round, joined = self.epoch, self.round, self.joined
        j = self.neighbours.index.get(header[SENDER])
        super().accept(header, frame, now)
        if header[EPOCH] != self.epoch or header[ROUND] < self.round - 1:
            self._answer(header)
            return
        if j is not None:
            self.search.heard[j] = 1
        moved = self.epoch != epoch or self.round > round + 1 or not joined
        if moved:
            self._count_time(now)
            if self._waiting and round < self._muster_round():
                self.rhythm.delay_ms = 0  # the clock that it had set behind is no longer in force
            self._follow(now, joined and not self._waiting)
        if self._waiting and header[CALM] == BEACON and header[PAYLOAD_SIZE] == CALL_SIZE:
            rank, delay_ms = unpack_from(_CALL, frame, HEADER_SIZE)
            self.rhythm.hear(rank, delay_ms, moved)

    def _answer(self, header: "tuple[int, ...]") -> None:
        """Tells the time to a sender that is behind, at work or in a muster: it will not be up long."""
        idle = self.joined and not (self._waiting or self._talkative())
        if idle and self._answers < _MOST_ANSWERS and (header[CALM] < DONE or header[PAYLOAD_SIZE]):
            self._answers += 1
            self._eager = self.config.power["muster_rounds"]
            self._schedule()

    def _follow(self, now: int, unforeseen: bool) -> None:
        """A frame has moved the clock by more than a round."""
        if unforeseen:
            self._eager = max(self._eager, self.config.power["muster_rounds"])  # its group must hear of it
            self._schedule()
        self._keep_up(now)
        if not self._waiting:
            self.rhythm.follow(self._until_ms(self._length, now))

    def _keep_up(self, now: int) -> None:
        rhythm = self.rhythm
        if self._timed != self.epoch:
            self._begin_period(now)
        if not self.resting():
            return
        self._review()
        # A node that is awake polls at every beacon, and must not be later than the window for that.
        ahead_ms = _in_ms(self.config.beacon_rounds, self.config.round_us) + self._period_ms // WIDEST
        if rhythm.due_ms <= self._lead_ms() + ahead_ms and not self.sleep_ms(now):
            self._await_call(now)

    def _begin_period(self, now: int) -> None:
        rhythm, start_ms = self.rhythm, self._until_ms(0, now)
        self._close_account()
        if self._timed >= 0 and self.epoch == ticks.add(self._timed, 1):
            rhythm.begin(start_ms, self._mustered)
        else:
            rhythm.restart(start_ms + self._period_ms)
        # A node that boots into a muster, or calls the network's first, takes part in it as it is.
        self._waiting = self._timed < 0 and self.round >= self._muster_round() - self.config.lead_rounds
        if self._waiting:
            rhythm.open_muster(self._is_powered())
        self._timed, self._answers = self.epoch, 0
        self._mustered = self._reviewed = False

    def _review(self) -> None:
        """Decides once an epoch, from whom it has heard, whether to search and how early to wake."""
        if self._reviewed:
            return
        search, rhythm = self.search, self.rhythm
        self._reviewed, self.searching = True, search.is_due()
        if 0 < search.alone <= _HOPEFUL_EPOCHS:
            rhythm.leads = False
            rhythm.widen(4 * rhythm.window_ms(rhythm.slept_ms > 0))

    def _close_account(self) -> None:
        """Adds the period that ends to the totals. All up to its first sleep's period is its start."""
        watch, totals = self.watch, self.account
        first = record.VOLTS + 1
        if self._is_powered():
            pass
        elif not watch.has_slept:
            totals[record.START_S - first] += (watch.awake_ms + watch.waking_sum_ms) / 1000
            watch.has_slept = self.rhythm.slept_ms > 0
        else:
            totals[record.PERIODS - first] += 1
            totals[record.LISTENING_S - first] += watch.awake_ms / 1000
            totals[record.WAKING_S - first] += watch.waking_sum_ms / 1000
            totals[record.SENDING_S - first] += watch.sending_us / 1e6
        watch.awake_ms = watch.waking_sum_ms = watch.sending_us = 0


def _in_ms(rounds: int, round_us: int) -> int:
    """Without passing 2^30 on the way."""
    return rounds * (round_us // 1000) + rounds * (round_us % 1000) // 1000
