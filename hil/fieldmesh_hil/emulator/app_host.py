"""Runs the user's app in the emulator: a copy of its modules for each node, on emulated hardware.

Each statement is charged to the node's clock. So a loop without end meets the watchdog in virtual time, and
a seed repeats what an app does.
"""

import ast
import traceback
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from types import CodeType
from typing import Any

from fieldmesh.contract import Design
from fieldmesh_hil.emulator.app_hardware import WATCHDOG_US, Hardware, Reset, stand_in
from fieldmesh_hil.emulator.board_modules import BoardModules, NeedsBoard
from fieldmesh_hil.emulator.families import FAMILIES
from fieldmesh_node import app_runner, ticks
from fieldmesh_node.config import Config
from fieldmesh_node.node import Node

_CHARGE = "__statement__"
_REMEMBERED_EPOCHS = 10_000


class EmulatedApp(app_runner.Runner):
    """One node's app, through all its boots. `pins` has what it drove after each of the latest results."""

    def __init__(self, design: Design, config: Config, seed: int) -> None:
        super().__init__(config)
        assert design.app is not None
        self.pins = deque[tuple[int, dict[int, float]]](maxlen=_REMEMBERED_EPOCHS)
        self.allowed_us = 1000 * design.app.allowed_ms
        self._sources, self._seed = design.code, seed
        profile = design.profiles[config.node]
        self._chip = FAMILIES.get(design.app.chips[profile]), design.slowness.get(profile, 1.0)
        self._node: Node | None = None
        self._booted_at = 0
        self._board = Hardware(*self._chip, seed=(config.node, 0))
        self._kept: list[int] | None = None
        self._mark: tuple[int, str] | None = None
        self._flash: TemporaryDirectory[str] | None = None

    def run(self, node: Node, now: int) -> tuple[int, bool]:
        """Does what is due. Returns the microseconds that it took, and whether it ends in a reset."""
        try:
            if node is not self._node:
                self._boot(node, now)
            elif node.records:
                self._board.begin_call(now - self._booted_at)
            else:
                return 0, False
            self.attend(node)
        except Reset:
            pass
        finally:
            self._board.stop_watching()
        return round(self._board.spent_us), self._board.resetting

    def _boot(self, node: Node, now: int) -> None:
        cut_short = None
        if self._mark is not None:
            file, line = self._board.place
            status = app_runner.HUNG if self._board.spent_us >= WATCHDOG_US else app_runner.RESTARTED
            cut_short = status, self._mark[0], line, PurePosixPath(file).name, self._mark[1]
        self._node, self._booted_at, self._mark = node, now, None
        self._board = Hardware(*self._chip, seed=(self._config.node, self._seed, now))
        self.start(node, self._kept, cut_short)

    def _call(self, node: Node, epoch: int, settled: bool, values: Sequence[float]) -> None:
        super()._call(node, epoch, settled, values)
        self.pins.append((epoch, dict(self._board.outputs)))

    # What the runner needs

    def now_ms(self) -> int:
        return self._board.now_us() // 1000 & ticks.MASK

    def traceback(self, error: BaseException) -> str:
        return "".join(traceback.format_tb(error.__traceback__))

    def mark(self, epoch: int, doing: str) -> None:
        self._mark = epoch, doing

    def unmark(self) -> None:
        self._board.spend(0)  # a reset goes on from here, even if the app's last statement caught it
        self._mark = None

    def keep(self, pause: list[int]) -> None:
        self._kept = pause[:]

    def publish(self, node: Node, data: bytes) -> None:
        if hasattr(node, "relay"):
            super().publish(node, data)
        else:  # a wired board's relay is out of reach
            node.records.append(data)

    def load(self, module: str) -> Any:
        return _AppModules(self._sources, self._board, self._open).load(module)

    def _open(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """A file at the top of the board's flash is the node's own. Any other is the computer's."""
        path = Path(name)
        if str(path.parent) in (".", "/"):
            self._flash = self._flash or TemporaryDirectory()
            path = Path(self._flash.name, path.name)
        return open(path, *arguments, **keywords)


class _AppModules(BoardModules):
    """One fresh copy of the app's modules."""

    def __init__(self, code: Mapping[str, str], board: Hardware, open_file: Callable[..., Any]) -> None:
        super().__init__(code, board.seed, board.modules)
        self._board, self._open = board, open_file

    def _builtins(self) -> dict[str, Any]:
        return super()._builtins() | {
            _CHARGE: self._board.statement,
            "input": lambda prompt="": self._board.spend(WATCHDOG_US),
            "open": self._open,
            "print": self._board.print,
        }

    def _compile(self, path: str, source: str) -> CodeType:
        return _charged(path, source)

    def _stock(self, name: str) -> Any:
        """What only a board has may be imported, and fails when it is used."""
        try:
            return super()._stock(name)
        except NeedsBoard:
            return stand_in(name)


@cache
def _charged(path: str, source: str) -> CodeType:
    """The code, with a charge before each statement and each turn of a comprehension."""

    def charge(node: ast.stmt | ast.expr) -> ast.expr:
        arguments: list[ast.expr] = [ast.Constant(path), ast.Constant(node.lineno)]
        return ast.copy_location(ast.Call(ast.Name(_CHARGE, ast.Load()), arguments, []), node)

    tree = ast.parse(source)
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.comprehension):
            node.ifs.insert(0, charge(node.target))
        for part in ("body", "orelse", "finalbody"):
            if isinstance(block := getattr(node, part, None), list):
                block[:] = [
                    each for old in block for each in (ast.copy_location(ast.Expr(charge(old)), old), old)
                ]
    return compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)
