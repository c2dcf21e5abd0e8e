"""sys, os, gc, micropython and vfs as an ESP32 has them, and the modules that a virtual board refuses."""

import gc
import os
import sys
from collections import namedtuple

import micropython
import vfs

import console
import link
import runtime
import signals
import uart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_chip = link.settings["chip"]
_real: "Any" = sys.implementation
_NUMBERS = _real.version if link.settings["frame_bytes"] > 250 else (1, 28, 0, "")
_RELEASE = ".".join(str(part) for part in _NUMBERS[:3]) + ("-preview" if _NUMBERS[3] else "")
_VERSION = "v%s on %s" % (_RELEASE, sys.version.split(" on ")[-1])
BANNER = 'MicroPython %s; %s\r\nType "help()" for more information.\r\n' % (_VERSION, _chip["machine"])

_OS = "chdir getcwd ilistdir listdir mkdir remove rename rmdir sep stat statvfs unlink urandom"
_VFS = "mount umount VfsFat VfsLfs2"
_REFUSED = "socket ssl tls bluetooth _thread"  # threads here have no lock to take turns by

_ballast: "Any" = None
_baseline_bytes = 0
_interrupt_character = 3


class Module:
    """A module made of some of another's names, and some of its own."""

    def __init__(self, name: str, source: object = None, names: "Any" = None, **own: object) -> None:
        self.__name__ = name
        for key in dir(source) if names is None else names.split():
            if not key.startswith("__") and hasattr(source, key):
                setattr(self, key, getattr(source, key))
        for key, value in own.items():
            setattr(self, key, value)

    def __repr__(self) -> str:
        return "<module '%s'>" % self.__name__


class Refused:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, name: str) -> None:
        if name.startswith("__"):
            raise AttributeError(name)
        runtime.unmodelled(self.__name__ + "." + name)()


class Sys(Module):
    def __init__(self) -> None:
        # _mpy stays the interpreter's own: native code for a real ESP32 cannot run here.
        fields = "name version _machine _mpy _build"
        implementation = _record(fields, _real.name, _NUMBERS, _chip["machine"], _real._mpy, _chip["build"])
        super().__init__(
            "sys",
            sys,
            "byteorder exit maxsize modules ps1 ps2 version_info",
            argv=[],
            implementation=implementation,
            platform="esp32",
            version="3.4.0; MicroPython " + _VERSION,
            stdin=console.stdio,
            stdout=console.stdio,
            stderr=console.stdio,
            print_exception=_print_exception,
        )

    @property
    def path(self) -> "list[str]":
        return sys.path

    @path.setter
    def path(self, folders: "list[str]") -> None:
        sys.path[:] = folders


def _record(names: "Any", *values: object) -> "Any":
    define: Any = namedtuple
    return define("", names)(*values)


def _print_exception(error: BaseException, file: "Any" = console.stdio) -> None:
    console.board_print(runtime.traceback(error), end="", file=file)


def _kbd_intr(character: int) -> None:
    global _interrupt_character
    uart.interrupt_on(character)
    if character != _interrupt_character:
        _interrupt_character = character
        link.notify("interrupt_on", character)


def restore_interrupt() -> None:
    """Each new piece of code can be interrupted, whatever the last one chose."""
    if _interrupt_character != 3:
        _kbd_intr(3)
        uart.interrupt_on(-1)


def _mem_alloc() -> int:
    return max(0, gc.mem_alloc() - _baseline_bytes)


def _mem_info(verbose: object = None) -> None:
    used, free = _mem_alloc(), gc.mem_free()
    print("stack: %d\nGC: total: %d, used: %d, free: %d" % (micropython.stack_use(), used + free, used, free))


def _stat(path: str) -> "tuple[int, ...]":
    """littlefs stamps a file with the computer's time, and the supervisor knows the board's at that time."""
    found: Any = os.stat(path)
    return tuple(found[:7]) + (link.request("file_time", found[8]),) * 3


def _esp() -> Module:
    levels = {
        "LOG_" + name: n for n, name in enumerate(("NONE", "ERROR", "WARNING", "INFO", "DEBUG", "VERBOSE"))
    }
    raw = {"flash_" + name: runtime.unmodelled("esp.flash_" + name) for name in ("read", "write", "erase")}
    return Module(
        "esp",
        names="",
        osdebug=lambda uart, level=0: None,  # there are no messages of ESP-IDF to turn off
        flash_size=lambda: 4 << 20,
        flash_user_start=lambda: 2 << 20,
        **dict(levels, **raw),
    )


def stand_ins() -> "dict[str, Any]":
    uname = _record(
        "sysname nodename release version machine", "esp32", "esp32", _RELEASE, _VERSION, _chip["machine"]
    )
    modules: dict[str, Any] = {name: Refused(name) for name in _REFUSED.split()}
    modules["os"] = Module(
        "os",
        os,
        _OS + " " + _VFS,
        stat=_stat,
        uname=lambda: uname,
        sync=lambda: None,  # littlefs has written all that it will when a file is flushed
        dupterm=runtime.unmodelled("os.dupterm"),
    )
    modules["esp"] = _esp()
    modules["_onewire"] = Module("_onewire", None, "", **signals.ONEWIRE)
    modules["vfs"] = Module("vfs", vfs, _VFS)
    modules["gc"] = Module("gc", gc, mem_alloc=_mem_alloc)
    modules["micropython"] = Module(
        "micropython",
        micropython,
        kbd_intr=_kbd_intr,
        mem_info=_mem_info,
        alloc_emergency_exception_buf=lambda size: None,  # this interpreter's is static
    )
    return modules


def fill_heap() -> None:
    """Take up what the stand-ins left of their share of the heap, so that the program gets only its own."""
    global _ballast
    gc.collect()
    gc.disable()  # a failed allocation would collect again, to no purpose
    words = 16384
    while words >= 4:
        try:
            block: list[Any] = [None] * words
            block[0] = _ballast
            _ballast = block
        except MemoryError:
            words //= 4
    gc.collect()
    try:
        while True:
            _ballast = (_ballast,)
    except MemoryError:
        gc.enable()


def note_baseline() -> None:
    global _baseline_bytes
    _baseline_bytes = gc.mem_alloc()
