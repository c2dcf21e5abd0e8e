"""Gives the user's app its place on a board. Only a board with an app holds this file.

While the app runs, the RTC's memory holds a mark, which outlasts the watchdog's reset and wears no flash.
"""

import io
import json
import sys
import time

import machine

from fieldmesh_node import app_runner

_MARK = b"fieldmesh app "

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.board.history import History
    from fieldmesh_node.config import Config
    from fieldmesh_node.node import Node


class BoardRunner(app_runner.Runner):
    """`folder` is that of the history."""

    def __init__(self, config: "Config", history: "History", folder: str) -> None:
        super().__init__(config)
        self._history, self._path = history, folder + "/app"
        self._rtc: "Any" = machine.RTC()
        self._memory = b""  # what the mark has replaced
        self._found = self._cut_short()  # at once, since a board that sleeps empties that memory

    def boot(self, node: "Node") -> None:
        self.start(node, self._kept(), self._found)

    def _kept(self) -> "list[int] | None":
        try:
            with open(self._path) as file:
                version, design, pause = json.load(file)
        except (OSError, ValueError, TypeError):
            return None
        return pause if (version, design) == (1, self._config.design) else None

    def keep(self, pause: "list[int]") -> None:
        try:
            with open(self._path, "w") as file:
                json.dump([1, self._config.design, pause], file)
        except OSError:
            self._history.errors += 1

    def _cut_short(self) -> "Any":
        memory = self._rtc.memory()
        if not memory.startswith(_MARK):
            return None
        self.unmark()
        design, epoch, doing = memory[len(_MARK) :].decode().split(" ")
        status = app_runner.HUNG if machine.reset_cause() == machine.WDT_RESET else app_runner.RESTARTED
        return (status, int(epoch), 0, "", doing) if design == self._config.design else None

    def mark(self, epoch: int, doing: str) -> None:
        self._memory = self._rtc.memory()
        self._rtc.memory(_MARK + ("%s %d %s" % (self._config.design, epoch, doing)).encode())

    def unmark(self) -> None:
        self._rtc.memory(self._memory)
        self._memory = b""

    def load(self, module: str) -> "Any":
        self.forget()
        return __import__(module)

    def forget(self) -> None:
        for name in self._settings["modules"]:
            sys.modules.pop(name, None)

    def now_ms(self) -> int:
        return time.ticks_ms()  # type: ignore[return-value]

    def traceback(self, error: BaseException) -> str:
        text: "Any" = io.StringIO()
        sys.print_exception(error, text)
        return str(text.getvalue())

    def publish(self, node: "Node", data: bytes) -> None:
        self._history.add(data)
        super().publish(node, data)
