"""Waits for boards that sleep. They are deaf to their cable then, and a native USB port is not even there.

Silence does not tell a sleeping board from a dead one. So a port is waited for only if the project sleeps,
or if this computer remembers having deployed a sleeping node there.
"""

import contextlib
import json
import logging
import os
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING

from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting
from fieldmesh.fleet import link
from fieldmesh.fleet.diagnosis import ASLEEP
from fieldmesh.fleet.link import BoardError, Link, NoAnswer, PortLost
from fieldmesh.fleet.remote import AtPrompt, Remote

if TYPE_CHECKING:  # `scan` must not wait for the mathematics
    from fieldmesh.contract import Design

_ASK_S = 0.1  # a small network is awake for less than a second
_QUIET_S = 2.0  # before the user is told
_INTERRUPTS_S = (1.0, 4.0)
_SPARE_S = 30.0  # for which a board that has woken stays so, beyond the wait for the others
_VERSION = 1
_MOST_REMEMBERED = 64

_log = logging.getLogger("fieldmesh")  # with no handler set up, Python prints warnings on stderr


def sleep_s(design: "Design") -> float:
    """The period of a design whose nodes sleep; otherwise 0."""
    return design.timing.epoch_s if design.power and design.power.sleeps else 0.0


def _memory() -> Path:
    home = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    return Path(home) / "fieldmesh" / "sleeping-ports.json"


def _key(port: str) -> str:
    """A pseudo-terminal's name soon passes to another program, so it counts with the time it was made."""
    device = link.device_of(port)
    with contextlib.suppress(OSError):
        if device.startswith(("/dev/pts/", "/dev/ttys")):
            return f"{device} {os.stat(device).st_ctime_ns}"
    return device


def _remembered() -> dict[str, float]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored = json.loads(_memory().read_bytes())
        if stored["version"] == _VERSION:
            return {key: float(period_s) for key, period_s in stored["ports"].items()}
    return {}


def remember(ports: Iterable[str], period_s: float) -> None:
    """Notes that the boards on those ports sleep with that period, or with 0 that they do not."""
    known = _remembered()
    periods = {key: each for key, each in (known | {_key(port): period_s for port in ports}).items() if each}
    if periods != known:
        latest = dict(list(periods.items())[-_MOST_REMEMBERED:])
        with contextlib.suppress(OSError, FieldmeshError), drafting(_memory()) as draft:
            draft.write_text(json.dumps({"version": _VERSION, "ports": latest}))


def wake_boards(
    ports: Sequence[str], period_s: float = 0.0, interrupt: bool = False, stop: Event | None = None
) -> list[str]:
    """Waits until each board that may sleep is awake. Returns the ports that stayed silent for too long.

    With `interrupt`, a program that is not a node is stopped, so that it is not waited for in vain.
    """
    known, stop = _remembered(), stop or Event()
    periods = {port: max(period_s, known.get(_key(port), 0.0)) for port in link.distinct(ports)}
    waits = {port: 1.1 * period + 2 * _QUIET_S for port, period in periods.items() if period}
    stay_s = max(waits.values(), default=0.0) + _SPARE_S
    silent, _ = link.on_each(
        {port: partial(_await, port, wait_s, stay_s, interrupt, stop) for port, wait_s in waits.items()},
        stop.set,
    )
    return [port for port in silent if silent[port]]


def _await(port: str, wait_s: float, stay_s: float, interrupt: bool, stop: Event) -> bool:
    """Whether the port was silent to the end."""
    began, told, line = time.monotonic(), False, None
    interrupts = list(_INTERRUPTS_S) if interrupt else []
    try:
        while (waited_s := time.monotonic() - began) < wait_s and not stop.is_set():
            if waited_s > _QUIET_S and not told:
                told = True
                _log.warning(
                    f"{port}: {'no answer' if line else 'no such port'}, so the board may be asleep. "
                    f"Waiting up to {wait_s:.0f} s for it to wake. Its RESET (or EN) button wakes it at once."
                )
            try:
                if line is None:
                    line = Link(port)
                    remote = Remote(line)
                if interrupts and waited_s > interrupts[0]:
                    del interrupts[0]
                    line.write(b"\x03")
                remote.stay(stay_s, _ASK_S)
                return False
            except AtPrompt:
                return False
            except NoAnswer:
                if remote.link.trouble() not in (None, ASLEEP):
                    return False
            except BoardError as error:
                if not (isinstance(error, PortLost) or str(error).endswith(link.NO_SUCH_PORT)):
                    return False  # whoever opens the port next will meet this, and report it
                if line:
                    line.close()
                line = None
                stop.wait(_ASK_S)
        return True
    finally:
        if line:
            line.close()
