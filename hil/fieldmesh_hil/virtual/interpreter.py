"""The MicroPython that runs on a chip: one process after another, and whether the latest has started."""

import threading
import time
from collections.abc import Callable
from typing import Any

from fieldmesh_hil.virtual.hub import Hub
from fieldmesh_hil.virtual.process import Process


class Interpreter:
    def __init__(self, hub: Hub, command: list[str], heap_kb: int) -> None:
        self.process: Process | None = None
        self.ready = threading.Event()  # clear from a reset until the interpreter runs, or has failed to
        self.failure: str | None = None  # why the latest start failed
        self._hub, self._command, self._heap_kb = hub, command, heap_kb
        self._early_output = b""

    def start(
        self, settings: dict[str, Any], on_message: Callable[[int, bytes], None], died: Callable[[], None]
    ) -> bool:
        """Whether a process could be made."""
        self.ready.clear()
        self.failure, self._early_output = None, b""
        try:
            self.process = Process(self._hub, self._command, self._heap_kb, settings, on_message, died)
        except OSError as error:
            self.failure = str(error)
        return self.failure is None

    @staticmethod
    def now_us() -> int:
        """The clock that the processes read as ticks_us."""
        return time.clock_gettime_ns(time.CLOCK_MONOTONIC) // 1000

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process = None

    def catch_up(self) -> None:
        """Act on all that the board has said so far."""
        if self.process:
            self.process.read()

    def deliver(self, frame: bytes) -> None:
        if self.process:
            self.process.deliver(frame)

    def printed(self, text: bytes) -> None:
        """Keeps what is printed before the start is complete, which explains a failure."""
        if not self.ready.is_set():
            self._early_output += text

    def died_while_starting(self) -> None:
        self.failure = self._early_output.decode(errors="replace").strip() or "it ended without a word"
