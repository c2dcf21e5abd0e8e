"""What a board does after reset: boot.py, main.py, then the friendly, raw and raw-paste REPLs."""

import os

import micropython

import link
import mod_system
import mod_time
import pace
import protocol
import runtime
import uart
from console import edit_line, read_byte, write

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

CTRL_A, CTRL_B, CTRL_C, CTRL_D, CTRL_E = 1, 2, 3, 4, 5
_PASTE_WINDOW = 128
_INTERRUPTED = "Traceback (most recent call last):\nKeyboardInterrupt: \n"
_CORRUPT = (
    "The filesystem appears to be corrupted. To start again, erase the flash of this virtual board\n"
    "or delete its image file.\n"
)


class Repl:
    def __init__(self, namespace: "dict[str, Any]") -> None:
        self._namespace = namespace
        self._raw: bool = link.settings["raw"]

    def run(self, mounted: bool) -> None:
        """Returns only if the supervisor has gone."""
        try:
            if link.settings["interrupted"]:
                self._report(_INTERRUPTED, self._raw)
            else:
                self._boot(mounted)
            resuming = link.settings["interrupted"]
            while True:
                if self._raw:
                    self._raw_repl(resuming)
                else:
                    self._friendly_repl()
                resuming = False
                self._raw = not self._raw
                link.notify("raw_mode", self._raw)
        except SystemExit:
            if not link.orphaned:
                self._namespace.clear()
                write(b"MPY: soft reboot\r\n")
                link.request("soft_reset", uart.ring.read().hex())

    def _boot(self, mounted: bool) -> None:
        if not mounted:
            self._namespace["_notice"] = _report_corruption
            self._execute("while True: _notice()", __file__)
        elif self._run_file("boot.py") and not self._raw:
            self._run_file("main.py")

    def _run_file(self, name: str) -> bool:
        return name not in os.listdir() or self._execute("execfile('%s')" % name, __file__)

    def _execute(self, source: "Any", name: str = "<stdin>", mode: str = "exec", ack: bytes = b"") -> bool:
        """Run code, and say whether it ended well. Code from the raw REPL comes with an `ack` to send."""
        failure: BaseException | None = None
        uart.interrupt_on(CTRL_C)
        write(ack)
        try:
            if source is None:
                raise MemoryError("memory allocation failed")
            code = compile(source if isinstance(source, str) else bytes(source), name, mode)
            if isinstance(source, bytearray):
                source[:] = b""
            pace.run(code, self._namespace)
            if uart.interrupted:
                raise KeyboardInterrupt
        except BaseException as error:
            failure = error
        while micropython.heap_unlock() > 0:
            pass
        uart.interrupt_on(-1)
        mod_system.restore_interrupt()
        if isinstance(failure, SystemExit):
            self._report("", bool(ack))
            raise failure
        try:
            text = runtime.traceback(failure) if failure else ""
        except MemoryError:
            text = "MemoryError: memory allocation failed\n"
        self._report(text, bool(ack))
        return failure is None

    def _report(self, traceback: str, framed: bool) -> None:
        if framed and not traceback:
            write(b"\x04\x04")
            return
        if framed:
            write(b"\x04")
        write(traceback, protocol.TEXT)
        if framed:
            write(b"\x04")

    def _raw_repl(self, resuming: bool) -> None:
        banner = b"raw REPL; CTRL-B to exit\r\n>"
        write(b">" if resuming else banner)
        source: bytearray | None = bytearray()
        while True:
            byte = read_byte()
            if byte > CTRL_D or not byte:
                source = _append(source, byte)
                continue
            if byte == CTRL_B:
                write(b"\r\n")
                return
            if byte == CTRL_D:
                if source is not None and not source:
                    write(b"OK\r\n")
                    raise SystemExit
                self._execute(source, ack=b"OK")
                write(b">")
            elif byte == CTRL_A and source and len(source) == 2 and source[0] == CTRL_E:
                if source[1] == ord("A"):
                    self._raw_paste()
                else:
                    write(b"R\x00")
                write(b">")
            elif byte == CTRL_A:
                write(banner)
            source = None  # so that the old text can be collected if the heap is full
            source = bytearray()

    def _raw_paste(self) -> None:
        write(b"R\x01\x80\x00\x01")  # the window's size, and a second window
        source: bytearray | None = bytearray()
        count = 0
        while True:
            byte = read_byte()
            if byte == CTRL_D:
                self._execute(source, ack=b"\x04")
                return
            if byte == CTRL_C:
                write(b"\x04")
                self._report(_INTERRUPTED, True)
                return
            source = _append(source, byte)
            count += 1
            if count % _PASTE_WINDOW == 0:
                write(b"\x01")

    def _friendly_repl(self) -> None:
        write(mod_system.BANNER)
        while True:
            write(b">>> ")
            line = bytearray()
            key = edit_line(line)
            if key != 13:
                write(b"\r\n")
            if key == CTRL_A:
                return
            if key == CTRL_B:
                write(mod_system.BANNER)
            elif key == CTRL_D:
                raise SystemExit
            elif key == CTRL_E:
                self._paste()
            elif key == 13 and line:
                self._statement(str(line, "utf-8"))

    def _statement(self, source: str) -> None:
        while _unfinished(source):
            write(b"... ")
            line = bytearray()
            key = edit_line(line)
            if key == CTRL_C:
                write(b"\r\n")
                return
            source += "\n" + str(line, "utf-8")
            if key == CTRL_D:
                break
        self._execute(source, mode="single")

    def _paste(self) -> None:
        write(b"paste mode; Ctrl-C to cancel, Ctrl-D to finish\r\n=== ")
        source: bytearray | None = bytearray()
        while True:
            byte = read_byte()
            if byte in (CTRL_C, CTRL_D):
                write(b"\r\n")
                if byte == CTRL_D:
                    self._execute(source)
                return
            source = _append(source, byte)
            write(b"\r\n=== " if byte == 13 else bytes((byte,)))


def _report_corruption() -> None:
    write(_CORRUPT, protocol.TEXT)
    mod_time.sleep(3)


def _append(source: "bytearray | None", byte: int) -> "bytearray | None":
    """None stands for code that did not fit the heap; the rest of it must still be read."""
    try:
        if source is not None:
            source.append(byte)
    except MemoryError:
        return None
    return source


def _unfinished(source: str) -> bool:
    """Whether a statement typed at the prompt goes on in another line."""
    depth = 0
    quote = ""
    index = 0
    while index < len(source):
        character = source[index]
        if quote:
            if character == "\\":
                index += 1
            elif source.startswith(quote, index):
                index += len(quote) - 1
                quote = ""
        elif character in "'\"":
            quote = character * 3 if source.startswith(character * 3, index) else character
            index += len(quote) - 1
        elif character == "#":
            index = (source + "\n").index("\n", index)
        else:
            depth += (character in "([{") - (character in ")]}")
        index += 1
    if depth > 0 or len(quote) == 3 or source.endswith("\\"):
        return True
    first = source.replace(":", " ").replace("(", " ").split(" ")[0]
    compound = first in ("if", "while", "for", "try", "with", "def", "class", "async") or source[0] == "@"
    return compound and not source.endswith("\n")
