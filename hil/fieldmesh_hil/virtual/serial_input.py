"""What the host types at a board, and the watch for a Ctrl-C that the board's process never sees.

On a chip, Ctrl-C is an interrupt and stops any loop. The process looks at its input only when it calls
something, so one that leaves Ctrl-C unread for too long is replaced with one at the prompt.
"""

from collections.abc import Callable

from fieldmesh_hil.virtual.hub import Alarm, Hub
from fieldmesh_hil.virtual.interpreter import Interpreter
from fieldmesh_hil.virtual.wire import Wire

_CTRL_C = 3
_STUCK_S = 0.3  # of the board's own processor time
_WALL_CLOCK_FACTOR = 4  # where processor time cannot be read, this much more is allowed on the wall clock
_CHECK_S = 0.1


class SerialInput:
    """`interrupt` replaces the process."""

    def __init__(self, hub: Hub, interpreter: Interpreter, interrupt: Callable[[], None]) -> None:
        self.wire = Wire()
        self.raw = False  # whether the REPL is in raw mode, which outlasts a soft reset
        self._hub, self._interpreter, self._interrupt = hub, interpreter, interrupt
        self._character = _CTRL_C  # that interrupts; negative if none does
        self._position = 0  # on the wire, just after the one that is watched
        self._check = Alarm(hub)

    def set_raw(self, raw: bool) -> None:
        self.raw = raw

    def interrupt_on(self, character: int) -> None:
        self._character = character

    def write(self, data: bytes) -> int:
        """Returns how many bytes there was room for."""
        count = self.wire.write(data)
        if self._character >= 0 and self._character in data[:count]:
            self._watch(self.wire.written - count + data.index(self._character) + 1)
        return count

    def process_ended(self) -> None:
        self._check.clear()
        self._character = _CTRL_C

    def reset(self) -> None:
        self.wire.discard(self.wire.written)
        self.raw = False

    def _watch(self, position: int) -> None:
        process = self._interpreter.process
        if process is None or (self._check.pending and self.wire.taken() < self._position):
            return
        self._position = position
        since: float | None = None

        def look() -> None:
            nonlocal since
            if self.wire.taken() >= position or self._character < 0:
                return
            used_s = process.cpu_s()
            now = self._hub.loop.time() / _WALL_CLOCK_FACTOR if used_s is None else used_s
            if since is None or not self._interpreter.ready.is_set():
                since = now
            if now - since < _STUCK_S:
                self._check.set(_CHECK_S, look)
                return
            self.wire.discard(position)
            self._interrupt()

        self._check.set(_CHECK_S, look)
