"""An emulated board's home folder, kept in a folder of this computer, and the launcher that reads it.

It has littlefs's rules: a new file is empty from its opening, and any content counts from its closing. The
times are estimates for an ESP32.
"""

import builtins
import io
import json
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, SimpleNamespace
from typing import Any

from fieldmesh.contract.work import ERASE_US, MARK_US
from fieldmesh.fleet.install import Release
from fieldmesh.shipped import shipped
from fieldmesh_node.update.files import CHUNK_BYTES, WINDOW_BITS, Files

_BLOCK_BYTES, _INLINE_BYTES = 4096, 128
_OPEN_US, _READ_BYTE_US, _WRITE_BYTE_US, _INFLATE_BYTE_US = 2000, 1, 3, 4


class PowerCut(BaseException):
    """In place of a write."""


class _Reset(BaseException):
    pass


@cache
def _launcher() -> CodeType:
    return compile(
        shipped("firmware/main.py").read_text().replace('"/fieldmesh/"', "HOME"), "main.py", "exec"
    )


class _Draft(io.BytesIO):
    def __init__(self, commit: Callable[[bytes], None]) -> None:
        super().__init__()
        self._commit = commit

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        if kind is None:
            self._commit(self.getvalue())


class EmulatedFlash(Files):
    """`spent_us` adds up the time that it takes. Write number `cut_at` is replaced by a `PowerCut`."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        super().__init__(f"{folder}/", self._inflate)
        self.folder = folder
        self.spent_us = self.writes = self.cut_at = 0
        self.is_full = False

    def _inflate(self, data: bytes, skip: int) -> bytes:
        try:
            plain = zlib.decompress(data, -WINDOW_BITS)
        except zlib.error as error:
            raise OSError(22) from error  # as MicroPython does
        self.spent_us += _INFLATE_BYTE_US * len(plain)
        return plain[skip : skip + CHUNK_BYTES]

    def _count(self, duration_us: int = MARK_US) -> None:
        self.writes += 1
        self.spent_us += duration_us
        if self.writes == self.cut_at:
            raise PowerCut

    def names(self, folder: str = "") -> list[str]:
        self.spent_us += _OPEN_US
        return sorted(super().names(folder))

    def read(self, name: str, offset: int = 0, count: int = -1) -> bytes:
        data = super().read(name, offset, count)
        self.spent_us += _OPEN_US + _READ_BYTE_US * len(data)
        return data

    def create(self, name: str) -> Any:
        path = self.folder / name
        if not path.exists():
            self._count(MARK_US if path.parent.exists() else 2 * ERASE_US)
            super().create(name).close()

        def commit(data: bytes) -> None:
            blocks = -(-len(data) // _BLOCK_BYTES) * (len(data) > _INLINE_BYTES)
            if blocks and self.is_full:
                raise OSError(28)
            self._count(MARK_US + blocks * ERASE_US + _WRITE_BYTE_US * len(data))
            path.write_bytes(data)

        return _Draft(commit)

    def rename(self, old: str, new: str) -> None:
        self._count()
        super().rename(old, new)

    def remove(self, name: str) -> None:
        self._count()
        super().remove(name)

    def install(self, release: Release, number: int) -> None:
        """What a deploy leaves on a blank board."""
        names = release.names
        current = {"version": 1, "program": release.program, **names, **release.about}
        current |= {"history": "history-1", "first": 0, "number": number}
        files = {f"{names['code']}/{path}": data for path, data in release.code.items()}
        files |= {names[role]: data for role, data in release.data.items()}
        for name, data in {**files, "current": json.dumps(current).encode()}.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(data)
        (self.folder / "history-1/log").mkdir(parents=True, exist_ok=True)

    def launch(self, run: Callable[[dict[str, Any]], None]) -> Callable[[Exception], None] | None:
        """Runs the board's own `main.py`, with `run(release)` in place of the program.

        Returns None if the board resets instead. Otherwise, a function that does what the launcher would if
        the program raised that exception later on.
        """

        def reset() -> None:
            raise _Reset

        def name_of(path: str) -> str:
            return os.path.relpath(path, self.folder)

        started: list[dict[str, Any]] = []

        def start(home: str, release: dict[str, Any]) -> None:
            started.append(release)
            run(release)

        modules = {
            "json": json,
            "os": SimpleNamespace(
                listdir=lambda path: self.names(),
                rename=lambda old, new: self.rename(name_of(old), name_of(new)),
                remove=lambda path: self.remove(name_of(path)),
            ),
            "sys": SimpleNamespace(path=[], print_exception=lambda error: None),
            "time": SimpleNamespace(sleep=lambda seconds: None),
            "machine": SimpleNamespace(WDT=lambda timeout: None, reset=reset),
        }
        given = {
            "__import__": lambda name, *_: modules.get(name) or SimpleNamespace(run=start),
            "print": lambda *words: None,
        }
        names: dict[str, Any] = {"HOME": f"{self.folder}/", "__builtins__": vars(builtins) | given}
        try:
            exec(_launcher(), names)
        except _Reset:
            return None

        def fail(error: Exception) -> None:
            with suppress(_Reset):
                names["fail"](started[0], error)

        return fail
