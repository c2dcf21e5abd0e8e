"""A board that has been stopped for work on its files, and what it says of itself."""

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from fieldmesh.fleet.link import BoardError, Link, distinct, on_each
from fieldmesh.fleet.repl import CodeError, Repl
from fieldmesh.fleet.waking import wake_boards

HOME = "/fieldmesh"
CURRENT = f"{HOME}/current"
RELEASE_VERSION = 1

_IDENTITY = (
    "(lambda i:[__import__('machine').unique_id().hex(),i._machine,i.version[:3],getattr(i,'_mpy',0)&255])"
    "(__import__('sys').implementation)"
)
_READ_BYTES = 1536
_RECOMMENDED = (1, 29)
_FLASH = "Fieldmesh needs MicroPython 1.21 or later, and 1.29 is best. Write it with `fieldmesh flash`."


def chip_of(machine: str) -> str:
    """From MicroPython's name for a board, such as "Generic ESP32C3 module with ESP32-C3"."""
    return re.sub(r"[^a-z0-9]", "", machine.rpartition(" with ")[2].lower())


def mac_text(digits: str) -> str:
    return bytes.fromhex(digits).hex(":")


@dataclass(frozen=True)
class Identity:
    mac: str
    chip: str
    micropython: str
    mpy_version: int
    release: dict[str, Any]  # what /fieldmesh/current holds; empty if there is none


def identify(repl: Repl) -> Identity:
    """Asks a board at the raw prompt, and changes nothing on it."""
    try:
        mac, machine, version, mpy_version = repl.evaluate(_IDENTITY)
    except CodeError as error:
        raise BoardError(repl.port, f"its MicroPython is too old, or not for an ESP32. {_FLASH}") from error
    try:
        release = json.loads(repl.evaluate(f"open({CURRENT!r}).read(1000)"))
    except (CodeError, ValueError):
        release = {}
    known = release if isinstance(release, dict) else {}
    return Identity(mac_text(mac), chip_of(machine), ".".join(map(str, version)), mpy_version, known)


class Session:
    """Holds a board at the raw prompt, with its watchdog lengthened and its heap free."""

    def __init__(self, link: Link) -> None:
        self.link, self.port = link, link.port
        self.repl = Repl(link)
        self.stopped = False  # whether the board still has to be sent back to its program
        self.identity = self.stop()

    def stop(self) -> Identity:
        repl = self.repl
        repl.enter()
        self.stopped = True
        with contextlib.suppress(CodeError):  # `identify` explains
            repl.evaluate("__import__('machine').WDT(timeout=600000).feed()")
        repl.clear()
        try:
            identity = identify(repl)
            repl.evaluate("__import__('espnow').MAX_DATA_LEN")
        except BoardError as error:
            repl.reset()
            if isinstance(error, CodeError):
                raise BoardError(self.port, f"its MicroPython has no ESP-NOW. {_FLASH}") from error
            raise
        return identity

    def read(self, path: str) -> bytes:
        """A file of the board. Empty if there is none."""
        piece = f"(lambda f:(f.seek(%d),f.read({_READ_BYTES}).hex(),f.close())[1])(open({path!r},'rb'))"
        data = b""
        with contextlib.suppress(CodeError):
            while digits := self.repl.evaluate(piece % len(data)):
                data += bytes.fromhex(digits)
        return data

    def advice(self) -> list[str]:
        """A warning, if a later MicroPython would serve the node better."""
        version = self.identity.micropython
        if tuple(map(int, version.split("."))) >= _RECOMMENDED:
            return []
        return [
            f"{self.port}: MicroPython {version} works, but can lose frames when a stranger sends one of "
            f"over 250 bytes. {_FLASH}"
        ]

    def close(self) -> None:
        self.link.abandon(False)
        if self.stopped:
            self.repl.reset()
        self.link.close()


@contextlib.contextmanager
def stopped_boards(
    ports: Sequence[str], sleep_s: float = 0.0
) -> Iterator[tuple[dict[str, Session], dict[str, str]]]:
    """By port, the boards that answer and the others' messages. On leaving, each runs its program again.

    A silent board is given `sleep_s` to wake.
    """
    wake_boards(ports, sleep_s, interrupt=True)
    links: dict[str, Link] = {}
    sessions: dict[str, Session] = {}

    def attach(port: str) -> Session:
        links[port] = Link(port)
        sessions[port] = Session(links[port])
        return sessions[port]

    def abandon() -> None:
        for link in list(links.values()):
            link.abandon()

    try:
        ready, failed = on_each({port: partial(attach, port) for port in distinct(ports)}, abandon)
        first: dict[str, str] = {}
        for port, session in list(ready.items()):
            mac = session.identity.mac
            if first.setdefault(mac, port) != port:
                failed[port] = f"{port}: this is the same board as {first[mac]} ({mac}). Name it only once."
                ready.pop(port).stopped = False
        yield ready, failed
    finally:
        on_each(
            {port: sessions[port].close if port in sessions else link.close for port, link in links.items()}
        )
