"""Waiting, Ctrl-C and callbacks. Every stand-in that waits or is called in a loop comes through here.

Signals would interrupt the interpreter in the middle of an allocation, so KeyboardInterrupt is raised by
`check` instead. Times are microseconds on the computer's clock, which all boards share.
"""

import _thread
import io
import select
import sys
import time
from time import sleep_ms, sleep_us

import micropython

import link
import uart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

now_us: "Callable[[], int]" = time.ticks_us  # type: ignore[assignment]  # wraps only at 2^62 here
NEVER = 1 << 60
CHECK_EVERY_US = 3000
# A longer gap between checks is the computer's doing, so the serial line does not run on through it.
_LONGEST_STEP_US = 2000
_LONGEST_WAIT_MS = 60_000
_OWN_FRAME = '  File "' + sys.path[0]

_inputs = select.poll()
_inputs_and_air = select.poll()
for _stream in (link.control, link.wire):
    _inputs.register(_stream, select.POLLIN)
    _inputs_and_air.register(_stream, select.POLLIN)
_inputs_and_air.register(link.air, select.POLLIN)

checked_us = now_us()
frame_due_us = NEVER  # when the frame at the head of the air pipe will have arrived, once that is known
wake_on_frames = False
masked = 0  # by machine.disable_irq

_sources: "list[Callable[[], int]]" = []
_sources_due_us = NEVER
_in_callback = False
_nudging = False
_nudge_waiting = False
_nudges = 0


def poll(timeout_ms: int = 0, frames: bool = False) -> None:
    """Wait for input and take it in. Raises nothing and calls nobody back."""
    global checked_us, _nudges
    _nudges = 0
    uart.busy = False
    for event in (_inputs_and_air if frames else _inputs).ipoll(timeout_ms):
        if event[0] is link.wire:
            uart.busy = True
        elif event[0] is link.control:
            link.read_control()
    now = now_us()
    if uart.busy:
        uart.elapse(min(now - checked_us, _LONGEST_STEP_US))
    checked_us = now


def check(timeout_ms: int = 0, frames: bool = False) -> None:
    """Take in input, run the callbacks that are due, and raise a pending Ctrl-C."""
    poll(timeout_ms, frames)
    if _sources:
        _run_sources()
    if uart.interrupted:
        uart.interrupted = False
        raise KeyboardInterrupt


def glance() -> int:
    """`check`, unless that was done a moment ago. Returns the time."""
    now = now_us()
    if now - checked_us > CHECK_EVERY_US or uart.interrupted:
        check()
    return now


def wait(until_us: int, frames: bool = False) -> None:
    """Sleep until then, or until something may have happened; with `frames`, a frame's arrival counts."""
    if _sources and not (_in_callback or masked):
        until_us = min(until_us, _sources_due_us)
        frames = frames or wake_on_frames
        if link.edges:
            until_us = 0
    if frames and frame_due_us != NEVER:
        until_us = min(until_us, frame_due_us)
        frames = False
    left_us = until_us - now_us()
    if left_us <= 0 or uart.interrupted:
        check()
    elif uart.busy or left_us < (1000 if frames else CHECK_EVERY_US):
        sleep_us(min(left_us, 1000) if uart.busy else left_us)
        check()
    else:
        check(min(left_us // 1000, _LONGEST_WAIT_MS), frames)


def sleep_until(until_us: int) -> None:
    wait(until_us)
    while now_us() < until_us:
        wait(until_us)


def add_source(source: "Callable[[], int]") -> None:
    """Call `source` at every check. It makes its callbacks and returns when it is next due."""
    global _nudging, _sources_due_us
    if source not in _sources:
        _sources.append(source)
    _sources_due_us = 0
    if not _nudging:
        _nudging = True
        _thread.start_new_thread(_nudge, ())


def remove_source(source: "Callable[[], int]") -> None:
    if source in _sources:
        _sources.remove(source)


def _run_sources() -> None:
    global _in_callback, _sources_due_us
    if _in_callback or masked:
        return
    _in_callback = True
    _sources_due_us = NEVER
    try:
        for source in _sources:
            due_us = source()
            _sources_due_us = min(_sources_due_us, due_us)
    finally:
        _in_callback = False


def call_back(callback: "Callable[[Any], object]", argument: object) -> None:
    """As on a board, a callback's exception is printed and the program goes on."""
    try:
        callback(argument)
    except KeyboardInterrupt:
        uart.interrupted = True
    except Exception as error:
        print(traceback(error), end="")


def _nudge() -> None:
    """Callbacks must also reach a program that sits in `while True: pass` and so never checks."""
    global _nudge_waiting
    while not link.orphaned:
        sleep_ms(10)
        if _sources and not _nudge_waiting:
            _nudge_waiting = True
            try:
                micropython.schedule(_nudged, None)
            except RuntimeError:
                _nudge_waiting = False


def _nudged(_: None) -> None:
    # This runs between any two bytecodes. After several nudges with no check, they are the program's own.
    global _nudge_waiting, _nudges
    _nudge_waiting = False
    _nudges += 1
    if _nudges >= 3 and not link.requesting:
        poll()
        _nudges = 3
        _run_sources()
        insist_on_interrupt()


def insist_on_interrupt() -> None:
    """For places that take Ctrl-C off the wire but cannot raise it: have the supervisor end the program."""
    if uart.interrupted and time.time_ns() - uart.interrupted_ns > 1_000_000_000:
        link.request("stuck", uart.ring.read().hex())


def traceback(error: BaseException) -> str:
    """The text of a traceback without the stand-ins' frames, which are C code on a board."""
    text = io.StringIO()
    sys.print_exception(error, text)
    return "\n".join(line for line in text.getvalue().split("\n") if not line.startswith(_OWN_FRAME))


def unmodelled(what: str) -> "Callable[..., Any]":
    def refuse(*args: object, **keywords: object) -> None:
        raise NotImplementedError(what + " is not modelled on a virtual board")

    return refuse
