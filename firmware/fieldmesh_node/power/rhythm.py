"""When the next epoch begins, by a sleep clock that may be wrong by several percent.

Every node predicts the start. The leader calls the muster by its prediction, and every other node corrects
its clock by how far it was from that. The leader corrects nothing, so corrections cannot feed each other,
and the period stays that of one real clock. The best-ranked node of one muster leads the next.

A node that hears no call waits a while, and then makes its own. That call says how late it is, so the wait
does not lengthen the period.

Times are milliseconds.
"""

from struct import pack, unpack_from

# A rank is a grade and then the node's index. The lowest is the best.
_CRYSTAL, _SLEEP_CLOCK = 0, 1
_UNTRIED = 2  # is added for a clock that has not timed the period before

WIDEST = 16  # a period over this is the window of an untried clock: Espressif promises 5%
FIRST = 1500  # the same, once it has been corrected
NARROWEST = 3000
LEEWAY_MS = 10  # on top of the narrowest
_PATIENCE = 200  # a period over this is the least that a node waits for the leader's call
_SLEW = 5000  # a leader with a crystal brings the period to its true length by one part in this at a time
_LAYOUT = "<iiiif5B"


class Rhythm:
    def __init__(self, period_ms: int, node: int) -> None:
        self.due_ms = period_ms  # until the next epoch, as this node predicts it
        self.slept_ms = 0  # since the last one began
        self.rate = 1.0  # what the sleep clock counts in a millisecond of the network's
        self.leads = False
        self.best = self._rank = (_SLEEP_CLOCK + _UNTRIED) << 16 | node  # in this muster, and its own
        self.delay_ms = 0  # how much later the clock in force starts the epoch than its caller predicted
        self._period_ms, self._node = period_ms, node
        self._window_ms = period_ms // FIRST
        self._stretch_ms = 0  # by how much the network's period is too long, by the crystal
        self._tried = False  # whether the last period was timed well
        self._whole = False  # whether this one is timed from its start
        self._slept = False  # whether that was by the sleep clock

    def window_ms(self, sleeping: bool) -> int:
        """How far the prediction may be off."""
        return self._window_ms if self._tried and sleeping == self._slept else self._period_ms // WIDEST

    def open_muster(self, powered: bool) -> int:
        """Takes a rank. Returns how long to wait for the leader's call: 0 if this node leads."""
        slept = self.slept_ms > 0
        if not slept:
            self.due_ms += self._stretch_ms
        grade = _CRYSTAL if powered and not slept else _SLEEP_CLOCK
        if not (self._tried and slept == self._slept and (slept or powered)):
            grade += _UNTRIED
        self.leads = self.leads and grade <= self._rank >> 16
        self._rank = grade << 16 | self._node
        self.best, self.delay_ms = self._rank, 0
        return 0 if self.leads else max(self.window_ms(slept), self._period_ms // _PATIENCE)

    def hear(self, rank: int, delay_ms: int, moved: bool) -> None:
        """Takes in a neighbour's call. `moved` is whether it has replaced this node's clock."""
        self.best = min(self.best, rank)
        self.delay_ms = delay_ms if moved else min(self.delay_ms, delay_ms)

    def begin(self, start_ms: int, mustered: bool) -> None:
        """An epoch starts in `start_ms`. `mustered` is whether this node took part in the muster."""
        period_ms, slept = self._period_ms, self.slept_ms > 0
        agreed_ms = start_ms - self.delay_ms
        late_ms = self.due_ms - agreed_ms
        best = mustered and self.best == self._rank
        self.leads, self.delay_ms = self.leads and best, 0
        if abs(late_ms) > 2 * period_ms // WIDEST:  # no clock is so wrong: this is another group's time
            self.restart(start_ms + period_ms)
            return
        self._correct(late_ms, slept)
        self.leads, self._slept, self.slept_ms = best, slept, 0
        self._tried, self._whole = self._whole, True
        self.due_ms = agreed_ms + period_ms

    def restart(self, due_ms: int) -> None:
        """Takes a time that this node did not predict, somewhere within a period."""
        self.due_ms, self.slept_ms, self.delay_ms = due_ms, 0, 0
        self.leads = self._tried = self._whole = False

    def _correct(self, late_ms: int, slept: bool) -> None:
        period_ms = self._period_ms
        if self.leads:
            if self._rank >> 16 == _CRYSTAL:
                step_ms = period_ms // _SLEW + 1
                self._stretch_ms -= max(-step_ms, min(step_ms, self._stretch_ms))
        elif slept:
            rate = self.rate / max(0.5, 1 + late_ms / max(self.slept_ms, period_ms // 8))
            self.rate = max(0.85, min(1.15, rate))
        else:
            self._stretch_ms = max(-period_ms // 8, min(period_ms // 8, self._stretch_ms - late_ms))
        if self._tried and slept == self._slept:
            self._window_ms -= self._window_ms // 3
            self.widen(2 * abs(late_ms))
        else:
            self._window_ms = period_ms // FIRST
            self.widen(0)

    def widen(self, least_ms: int) -> None:
        least_ms = max(least_ms, self._window_ms, self._period_ms // NARROWEST + LEEWAY_MS)
        self._window_ms = min(least_ms, self._period_ms // WIDEST + LEEWAY_MS)

    def follow(self, start_ms: int) -> None:
        """Another group has moved the clock on, so that the next epoch starts in `start_ms`."""
        if self.due_ms - start_ms > self._period_ms // WIDEST:
            self.restart(start_ms)
        elif start_ms < self.due_ms:
            self.widen(2 * (self.due_ms - start_ms))
            self.due_ms, self.leads = start_ms, False

    def save(self) -> bytes:
        numbers = self.due_ms, self.slept_ms, self._window_ms, self._stretch_ms, self.rate
        return pack(
            _LAYOUT, *(numbers + (self._rank >> 16, self.leads, self._tried, self._whole, self._slept))
        )

    def restore(self, data: bytes) -> None:
        values = unpack_from(_LAYOUT, data)
        self.due_ms, self.slept_ms, self._window_ms, self._stretch_ms, self.rate = values[:5]
        self._rank = values[5] << 16 | self._node
        self.leads, self._tried, self._whole, self._slept = map(bool, values[6:])
