"""A chip's task watchdog, which the supervisor keeps so that it also catches a process that hangs."""

from collections.abc import Callable

from fieldmesh_hil.virtual.guest import protocol
from fieldmesh_hil.virtual.hub import Alarm, Hub


class Watchdog:
    """`catch_up` acts on all that the board has said so far, and `bite` resets it."""

    def __init__(self, hub: Hub, catch_up: Callable[[], None], bite: Callable[[], None]) -> None:
        self.bites = 0
        self._catch_up, self._bite = catch_up, bite
        self._alarm = Alarm(hub)
        self._timeout_s = 0.0
        self._running = False

    def start(self, timeout_ms: int) -> None:
        # The board passes on only a few feeds in each period, so the latest may be that much too old.
        self._timeout_s = timeout_ms / 1000 * (1 + 1 / protocol.FEEDS_PER_PERIOD)
        self.feed()

    def feed(self) -> None:
        self._running = True
        self._alarm.set(self._timeout_s, self._expired)

    def pause(self, paused: bool) -> None:
        """Its clock stands still in light sleep. It goes on with a whole period."""
        self._alarm.clear()
        if self._running and not paused:
            self.feed()

    def stop(self) -> None:
        self._running = False
        self._alarm.clear()

    def _expired(self) -> None:
        self._catch_up()  # a feed or a reset may be waiting, if this thread was kept from running
        if self._running and not self._alarm.pending:
            self.bites += 1
            self._bite()
