"""Which modules a board has. Those frozen into its image are compiled only if a program imports them."""

import builtins
import sys

import vfs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_FROZEN = ("dht", "ds18x20", "neopixel", "onewire")
_BUILT_IN = (
    "array asyncio binascii builtins cmath collections cryptolib deflate errno framebuf hashlib heapq io "
    "json math platform random re struct uasyncio uctypes"
)
_UNIX_ONLY = ("argparse", "ffi", "termios")
_MOUNT = "/.frozen"

_folder = vfs.VfsPosix(sys.path[0] + "/frozen")  # type: ignore[attr-defined]
_import: "Any" = builtins.__import__
_help: "Any" = builtins.help
_names = _BUILT_IN.split() + list(_FROZEN)


def _board_import(name: str, *arguments: "Any") -> "Any":
    if name in _UNIX_ONLY and name not in sys.modules:
        raise ImportError("no module named '%s'" % name)
    try:
        return _import(name, *arguments)  # a program's own file of that name comes first
    except ImportError as error:
        if name not in _FROZEN or str(error) != "no module named '%s'" % name:
            raise
    vfs.mount(_folder, _MOUNT)
    sys.path.append(_MOUNT)
    try:
        return _import(name, *arguments)
    finally:
        sys.path.remove(_MOUNT)
        vfs.umount(_MOUNT)


def _board_help(*topic: object) -> None:
    if topic != ("modules",):
        _help(*topic)
        return
    names = sorted(_names)
    rows = (len(names) + 3) // 4
    for row in range(rows):
        print("".join("%-18s" % names[index] for index in range(row, len(names), rows)).rstrip())
    print("Plus any modules on the filesystem")


def install(stand_ins: "list[str]") -> None:
    _names.extend(stand_ins)
    patched: Any = builtins
    patched.__import__, patched.help = _board_import, _board_help
