"""The way to the node with the cable, which restarts in the middle of an update."""

import contextlib
import time
from typing import Any, Protocol

from fieldmesh.fleet import link
from fieldmesh.fleet.link import BoardError, PortLost
from fieldmesh.fleet.listener import attach
from fieldmesh.fleet.remote import Remote

COMMAND_S = 4.0
_ATTACH_S = 8.0


class Line(Protocol):
    """A cable, a running gateway that holds one, or an emulated network with its own time."""

    port: str

    def command(self, *arguments: object) -> Any:
        """The node's command `update`. Raises `Refused`, or another `BoardError` while the node is away."""

    def now(self) -> float: ...

    def wait(self, seconds: float) -> None: ...


class InRealTime:
    now = staticmethod(time.monotonic)
    wait = staticmethod(time.sleep)


class CableLine(InRealTime):
    """A native USB port vanishes at the restart, and may come back under another name."""

    def __init__(self, port: str) -> None:
        self.port = port
        self._strangers = {link.device_of(usb.name) for usb in link.usb_ports()} - {link.device_of(port)}
        remote, status = attach(port, None, _ATTACH_S)
        self._remote: Remote | None = remote
        self._mac = status.mac

    def command(self, *arguments: object) -> Any:
        remote = self._remote or self._find()
        try:
            return remote.command("update", *arguments, timeout_s=COMMAND_S)
        except PortLost:
            self.close()
            raise

    def _find(self) -> Remote:
        new = [
            usb for usb in link.usb_ports() if usb.likely and link.device_of(usb.name) not in self._strangers
        ]
        for port in link.distinct([self.port, *(usb.name for usb in new)]):
            with contextlib.suppress(BoardError):
                remote, status = attach(port, None, COMMAND_S)
                if status.mac == self._mac:
                    self._remote = remote
                    return remote
                remote.link.close()
        raise PortLost(self.port, "the port has gone. Check the cable and the board's power, and try again.")

    def close(self) -> None:
        if self._remote:
            self._remote.link.close()
        self._remote = None
