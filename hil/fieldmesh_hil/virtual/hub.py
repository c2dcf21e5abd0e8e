"""The one thread that serves all boards, and the process group that ends with the program."""

import asyncio
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import ParamSpec, TypeVar

from fieldmesh.errors import FieldmeshError

P = ParamSpec("P")
T = TypeVar("T")


class Hub:
    """Ports, pipes and timers are touched only on `loop`; other threads go through `call`."""

    def __init__(self) -> None:
        # A board in a tight loop would never notice that its supervisor was killed. This shell does: its
        # input ends, and it kills its process group, which is itself and the boards.
        self._reaper = subprocess.Popen(
            ["/bin/sh", "-c", "read line; kill -s KILL -- -$$"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self.process_group = self._reaper.pid
        self.loop = asyncio.SelectorEventLoop()
        self._thread = threading.Thread(target=self.loop.run_forever, name="virtual boards", daemon=True)
        self._thread.start()

    def call(self, function: Callable[P, T], *args: P.args, **keywords: P.kwargs) -> T:
        if threading.current_thread() is self._thread:
            return function(*args, **keywords)
        if self.loop.is_closed():
            raise FieldmeshError(
                "These virtual boards have been stopped. Use them inside their `with` block."
            )
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(function(*args, **keywords))
            except Exception as error:
                outcome.set_exception(error)

        self.loop.call_soon_threadsafe(run)
        return outcome.result()

    def close(self) -> None:
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
        self._reaper.communicate(b"\n")


class Alarm:
    """A timer on the hub's loop that can be set again or cleared."""

    def __init__(self, hub: Hub) -> None:
        self._loop = hub.loop
        self._handle: asyncio.TimerHandle | None = None

    @property
    def pending(self) -> bool:
        return self._handle is not None

    def set(self, delay_s: float, action: Callable[[], object]) -> None:
        self.clear()
        self._handle = self._loop.call_later(delay_s, self._ring, action)

    def clear(self) -> None:
        if self._handle:
            self._handle.cancel()
            self._handle = None

    def _ring(self, action: Callable[[], object]) -> None:
        self._handle = None
        action()
