"""Virtual boards for a test's own programs, with no Fieldmesh project."""

import re
import textwrap
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from fieldmesh.errors import ArgumentError
from fieldmesh.fleet.link import Link
from fieldmesh.fleet.repl import Repl
from fieldmesh_hil.virtual import VirtualBoard, VirtualBoards

_PIECE_BYTES = 512
_ENDED = re.compile(r"Traceback \(most recent call last\).*\n>>> ", re.DOTALL)

Source = str | bytes | Path


class ScriptedBoard(VirtualBoard):
    """A virtual board that also runs scripts, and remembers what they print."""

    def __init__(self, board: VirtualBoard, cleanup: ExitStack) -> None:
        super().__init__(board._soc)
        self._link = cleanup.enter_context(Link(self.port))
        self._printed = bytearray()
        self._seen = 0  # characters that `expect` has gone past
        self._news = threading.Condition()
        self._call(setattr, self._soc.cable, "tap", self._note)

    def _note(self, data: bytes) -> None:
        with self._news:
            self._printed += data
            self._news.notify_all()

    @property
    def printed(self) -> str:
        """Everything since the latest `run`."""
        with self._news:
            return self._printed.decode(errors="replace").replace("\r", "")

    def run(self, script: Source, files: dict[str, Source] | None = None) -> None:
        """Stores the script as main.py, and any other files by name, and resets. A str is source code."""
        contents = {name: _content(source) for name, source in {**(files or {}), "main.py": script}.items()}
        self.power_on()
        if self.asleep:
            self.reset()
        repl = Repl(self._link)
        repl.enter()
        for name, data in contents.items():
            for folder in map(str, reversed(Path(name).parents[:-1])):
                repl.evaluate(f"exec({f'import os{chr(10)}try:os.mkdir({folder!r}){chr(10)}except:0'!r})")
            for at in range(0, len(data) or 1, _PIECE_BYTES):
                piece = data[at : at + _PIECE_BYTES]
                opened = f"open({name!r},{'r+b' if at else 'wb'!r})"
                repl.evaluate(f"[(f.seek({at}),f.write({piece!r}),f.close()) for f in [{opened}]]")
        self.power_off()
        with self._news:
            self._printed.clear()
            self._seen = 0
        self.power_on()

    def write(self, text: str) -> None:
        """Types at the board. `input()` takes a line that ends in a carriage return."""
        self._link.write(text.encode())

    def expect(self, pattern: str | re.Pattern[str], timeout_s: float = 30.0) -> re.Match[str]:
        """Waits for this text, or compiled pattern, after the previous match. Fails if the script crashes."""
        __tracebackhide__ = True
        wanted = re.compile(re.escape(pattern)) if isinstance(pattern, str) else pattern

        def first(of: re.Pattern[str]) -> re.Match[str] | None:
            return of.search(self.printed, self._seen)

        with self._news:
            self._news.wait_for(lambda: first(wanted) or first(_ENDED), timeout_s)
            if match := first(wanted):
                self._seen = match.end()
                return match
            cause = "its script failed first" if first(_ENDED) else f"waited {timeout_s:g} s"
            pytest.fail(f"{self!r} did not print {pattern!r}: {cause}. It printed:\n{self.printed[-2000:]}")


def _content(source: Source) -> bytes:
    if isinstance(source, Path):
        return source.read_bytes()
    if isinstance(source, str) and re.fullmatch(r"[\w./-]+\.py", source):
        raise ArgumentError(f"{source!r} would be taken as code. Give a file as Path({source!r}).")
    return textwrap.dedent(source).encode() if isinstance(source, str) else source


class ScriptedBoards:
    """What the fixture `virtual_boards` returns: a sequence of boards that share a radio."""

    def __init__(self, cleanup: ExitStack, count: int, **options: Any) -> None:
        running = cleanup.enter_context(VirtualBoards(count, **options))
        self.set_delivery = running.set_delivery
        self._boards = [ScriptedBoard(board, cleanup) for board in running]

    def __len__(self) -> int:
        return len(self._boards)

    def __getitem__(self, index: int) -> ScriptedBoard:
        return self._boards[index]

    def __iter__(self) -> Iterator[ScriptedBoard]:
        return iter(self._boards)

    def cut(self, one: int, other: int) -> None:
        """Neither of these two boards hears the other, until `mend`."""
        self.set_delivery(one, other, 0.0)
        self.set_delivery(other, one, 0.0)

    def mend(self, one: int, other: int) -> None:
        self.set_delivery(one, other, 1.0)
        self.set_delivery(other, one, 1.0)
