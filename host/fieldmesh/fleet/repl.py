"""Runs code on a board through MicroPython's raw REPL, which by itself has no checksums.

Here code runs only if its CRC holds, an answer counts only if its own does, and a damaged exchange is
repeated. Raw-paste's flow control keeps within the board's 259 bytes of input buffer.
"""

import ast
import contextlib
import importlib.util
import json
import re
import time
from binascii import crc32
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

from fieldmesh.fleet.diagnosis import IN_LOADER
from fieldmesh.fleet.link import BoardError, Link, NoAnswer

# A board that reboots as its port opens is deaf for about two seconds.
SILENCE_S = 7.0
_NOISY_S = 20.0  # for a board that does print something
_EXCHANGE_S = 3.0
_TRIES = 4
_BANNER = b"raw REPL; CTRL-B to exit\r\n>"

_CHECKED = "from binascii import crc32 as _c\n_s=%r\nif _c(_s)==%d:exec(_s)\n"
_ANSWERING = """import json as _j
try:
 %s
 _s=[None,_v]
except Exception as _e:_s=[repr(_e),None]
_s=_j.dumps(_s);print('=',_s,_c(_s.encode()))"""
_ANSWER = re.compile(rb"= (\[.*\]) (\d+)\r\n")

_parsing = Lock()  # boards are served in parallel, and CPython 3.11 can fail if two threads are in ast.parse


class CodeError(BoardError):
    """The code arrived whole, and raised on the board."""

    def __init__(self, port: str, cause: str) -> None:
        super().__init__(port, f"the board reports {cause}. Reset it and try again.")
        self.cause = cause


class _Bare(ast.NodeTransformer):
    """Drops docstrings and annotations, which would only take time on the line."""

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        return ast.Pass() if isinstance(node.value, ast.Constant) else node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)


def parse(source: str) -> ast.Module:
    with _parsing:
        return ast.parse(source)


@cache
def _pieces(module: str) -> list[str]:
    """A firmware module's source, cut between statements so that the board never compiles much at once."""
    spec = importlib.util.find_spec(module)  # not imported, since it may need a board
    assert spec and spec.origin
    pieces = [""]
    for statement in _Bare().visit(parse(Path(spec.origin).read_text("utf-8"))).body:
        text = ast.unparse(statement).replace("    ", "\t") + "\n"
        if len(pieces[-1]) + len(text) > 1500:
            pieces.append("")
        pieces[-1] += text
    return pieces


class Repl:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.port = link.port

    def enter(self, waited_s: float = 0.0) -> None:
        """Stops whatever runs, and waits at the raw prompt. `waited_s` counts toward giving up."""
        link = self.link
        began, received = time.monotonic() - waited_s, link.received
        link.discard()
        while True:
            link.write(b"\r\x03\x03")
            time.sleep(0.02)
            link.write(b"\r\x01")
            if link.read_until(_BANNER, 0.5) is not None:
                link.answered()
                return
            heard = link.received > received
            cause = link.trouble()
            patience_s = _NOISY_S if heard and not cause else SILENCE_S
            if cause == IN_LOADER or time.monotonic() - began > patience_s:
                raise NoAnswer(
                    self.port,
                    cause
                    or f"{'what answers is not MicroPython' if heard else 'the board does not answer'}. "
                    "Press its RESET (or EN) button and try again. A new board needs MicroPython first: "
                    "`fieldmesh flash`. For one that sleeps, `fieldmesh scan --wait SECONDS` waits.",
                )

    def clear(self) -> None:
        """A soft reset, which frees the heap. In raw mode it does not start main.py."""
        self.link.discard()
        self.link.write(b"\x04")
        rebooted = self.link.read_until(b"soft reboot", _EXCHANGE_S)
        if rebooted is None or self.link.read_until(_BANNER, _EXCHANGE_S) is None:
            self.enter()  # boot.py may never end

    def restart(self) -> None:
        """Leaves by a soft reset, which starts main.py and, unlike a hard one, keeps a native USB port."""
        self.link.write(b"\r\x03\x02\x04")

    def reset(self) -> None:
        """Leaves by a hard reset: the only end to a watchdog."""
        with contextlib.suppress(BoardError):
            self.enter(SILENCE_S - 2)  # the board may be the dead one that made the work fail
            self.link.write(b"import machine;machine.reset()\x04")
            self.link.read_until(b"OK", 1.0)

    def load(self, module: str) -> None:
        """Defines the functions of a module of the firmware, given by its full name, for `call`."""
        for piece in _pieces(module):
            self._exchange(f"_v=exec({piece!r})", _EXCHANGE_S)

    def call(self, function: str, *arguments: object, timeout_s: float = 10.0) -> Any:
        return self.evaluate(f"{function}({','.join(map(ascii, arguments))})", timeout_s)

    def evaluate(self, expression: str, timeout_s: float = 10.0) -> Any:
        """The value, which must suit JSON. The expression may be evaluated more than once."""
        return self._exchange(f"_v={expression}", timeout_s)

    def _exchange(self, statement: str, timeout_s: float) -> Any:
        source = (_ANSWERING % statement).encode()
        code = (_CHECKED % (source, crc32(source))).encode()
        self.link.crash = None
        for attempt in range(_TRIES):
            if attempt:
                self.enter()
            answer = _ANSWER.search(self._paste(code, timeout_s * (attempt + 1)) or b"")
            if answer and crc32(answer[1]) == int(answer[2]):
                self.link.answered()
                error, value = json.loads(answer[1])
                if error:
                    raise CodeError(self.port, error)
                return value
        damage = "the line keeps damaging data. Try another cable or USB socket."
        raise NoAnswer(self.port, self.link.trouble() or self.link.crash or damage)

    def _paste(self, code: bytes, timeout_s: float) -> bytes | None:
        """What the code prints, or None if the exchange went wrong."""
        link = self.link
        link.write(b"\x05A\x01")
        size = link.read_until(b"R\x01", _EXCHANGE_S) and link.read(2, _EXCHANGE_S)
        if not size:
            return None
        room = window = int.from_bytes(size, "little")
        while code:
            if not room:
                if not window or link.read(1, _EXCHANGE_S) != b"\x01":
                    return None
                room = window
            link.write(code[:room])
            code, room = code[room:], max(0, room - len(code))
        link.write(b"\x04")
        return link.read_until(b"\x04>", timeout_s)
