"""File work on a board. The host sends this through the raw REPL and calls it; it is never stored.

A file is written as a draft, read back, hashed and only then renamed, so no name ever stands for half
a file. A call whose answer is lost comes again, so each must be harmless to repeat.
"""

import os
from binascii import a2b_base64
from hashlib import sha256

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Alone in its folder: after a power cut amid a rename between folders, littlefs cannot find the entry that
# follows the old name, until something is next written.
_DRAFTS = "/fieldmesh/draft"
_DRAFT = _DRAFTS + "/file"
_WATCHDOG_MS = 600_000

_block = bytearray(512)
_file: "Any" = None
_written = 0


def patience() -> None:
    """A watchdog that the last program started cannot be stopped, but it can be given longer."""
    machine.WDT(timeout=_WATCHDOG_MS).feed()


def digest(path: str) -> "str | None":
    total = sha256()
    try:
        with open(path, "rb") as file:
            while True:
                count = file.readinto(_block)
                if not count:
                    result: bytes = total.digest()
                    return result.hex()
                total.update(memoryview(_block)[:count])
    except OSError:
        return None


def digests(paths: "list[str]") -> "list[str | None]":
    return [digest(path) for path in paths]


def names(folder: str) -> "list[str]":
    try:
        return os.listdir(folder)
    except OSError:
        return []


def size(path: str) -> int:
    """Of a file, or of all in a folder."""
    try:
        about = os.stat(path)
    except OSError:
        return 0
    return sum(size(path + "/" + name) for name in names(path)) if about[0] & 0x4000 else about[6]


def logged_designs(folder: str) -> "dict[str, int]":
    """The ids in the lines `@fm1 DESIGN ...` of a log's segments, and how many readings each has."""
    found: "dict[str, int]" = {}
    for name in names(folder):
        patience()
        with open(folder + "/" + name, "rb") as file:
            for line in file:
                if line.startswith(b"@fm") and max(line[:21]) < 127:
                    design = line[5:21].decode()
                    found[design] = found.get(design, 0) + (line[22:24] == b"AQ")  # kind 1, in base64
    return found


def free() -> int:
    about = os.statvfs("/")
    if not about[2]:
        raise OSError("nothing is mounted")
    return about[0] * about[3]


def make_folder(path: str) -> None:
    parent, _, name = path.rpartition("/")
    if name and name not in names(parent or "/"):
        make_folder(parent)
        os.mkdir(path)


def remove(path: str) -> None:
    try:
        folder = os.stat(path)[0] & 0x4000
    except OSError:
        return
    if folder:
        for name in names(path):
            remove(path + "/" + name)
        os.rmdir(path)
    else:
        os.remove(path)


def _begin() -> None:
    global _file, _written
    patience()
    if _file:
        _file.close()
    make_folder(_DRAFTS)
    _file, _written = open(_DRAFT, "wb"), 0  # noqa: SIM115  # stays open from one call to the next


def write(offset: int, text: str) -> None:
    """Adds base64 `text` to the draft, which begins anew at offset 0."""
    global _written
    if not offset:
        _begin()
    if offset == _written:
        patience()
        _written += _file.write(a2b_base64(text))


def copy(source: str) -> None:
    """Makes the draft from a file that the board has already."""
    _begin()
    with open(source, "rb") as file:
        while True:
            count = file.readinto(_block)
            if not count:
                return
            _file.write(memoryview(_block)[:count])


def finish(path: str, expected: str) -> bool:
    """Puts the draft in place if it has that SHA-256."""
    global _file
    if _file:
        _file.close()
        _file = None
    if digest(_DRAFT) != expected:
        return digest(path) == expected
    make_folder(path.rpartition("/")[0])
    os.rename(_DRAFT, path)
    return True
