"""select: polling that knows the serial port and the radio, and truly sleeps."""

import select as _select

import console as _console
import mod_espnow as _espnow
import runtime as _runtime

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

POLLIN, POLLOUT, POLLERR, POLLHUP = 1, 4, 8, 16
_NOTHING = ()
_FOREIGN_EVERY_US = 5000


class _Native:
    """Gives a stream written in C the ioctl method that Python ones have."""

    def __init__(self, stream: "Any") -> None:
        self._stream = stream
        self._poll = _select.poll()
        self._poll.register(stream)

    def ioctl(self, request: int, flags: int) -> int:
        self._poll.modify(self._stream, flags)
        ready = self._poll.poll(0)
        return int(ready[0][1]) if ready else 0


class poll:
    def __init__(self) -> None:
        self._entries: list[list[Any]] = []  # stream, events wanted, its ioctl

    def _find(self, stream: object) -> "list[Any] | None":
        for entry in self._entries:
            if entry[0] is stream:
                return entry
        return None

    def register(self, stream: "Any", eventmask: int = POLLIN | POLLOUT) -> None:
        entry = self._find(stream)
        if entry:
            entry[1] = eventmask
        else:
            self._entries.append(
                [stream, eventmask, (stream if hasattr(stream, "ioctl") else _Native(stream)).ioctl]
            )

    def unregister(self, stream: object) -> None:
        self._entries = [entry for entry in self._entries if entry[0] is not stream]

    def modify(self, stream: object, eventmask: int) -> None:
        entry = self._find(stream)
        if not entry:
            raise OSError(2)
        entry[1] = eventmask

    def _ready(self, once: int) -> "Any":
        ready: Any = _NOTHING
        for entry in self._entries:
            events = entry[2](_console.POLL, entry[1])
            if events > 0:
                ready += ((entry[0], events),)
                if once:
                    entry[1] = 0
        return ready

    def _wait(self, until_us: int) -> None:
        frames = False
        for stream, events, _ in self._entries:
            if isinstance(stream, _espnow.ESPNow):
                frames = bool(events & POLLIN) and stream.active()
                if events & POLLOUT:
                    until_us = min(until_us, _runtime.now_us() + 1000)
            elif not isinstance(stream, _console.Stream):
                until_us = min(until_us, _runtime.now_us() + _FOREIGN_EVERY_US)
        _runtime.wait(until_us, frames)

    def _poll(self, timeout_ms: "int | None", once: int) -> "Any":
        now = _runtime.glance()
        ready = self._ready(once)
        if ready or timeout_ms == 0:
            return ready
        until_us = _runtime.NEVER if timeout_ms is None or timeout_ms < 0 else now + int(timeout_ms * 1000)
        while not ready and _runtime.now_us() < until_us:
            self._wait(until_us)
            ready = self._ready(once)
        return ready

    def ipoll(self, timeout_ms: "int | None" = -1, flags: int = 0) -> "Any":
        ready = self._poll(timeout_ms, flags & 1)
        return iter(ready) if ready else ready

    def poll(self, timeout_ms: "int | None" = -1) -> "list[tuple[Any, int]]":
        return list(self._poll(timeout_ms, 0))


def select(readers: "Any", writers: "Any", others: "Any", timeout: "float | None" = None) -> "Any":
    poller = poll()
    for stream in list(readers) + list(writers):
        poller.register(stream, POLLIN * (stream in readers) | POLLOUT * (stream in writers))
    ready = poller.poll(None if timeout is None else int(timeout * 1000))
    return [s for s, events in ready if events & POLLIN], [s for s, events in ready if events & POLLOUT], []
