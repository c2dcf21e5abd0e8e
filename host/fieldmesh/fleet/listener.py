"""Keeps one cable attached to a running node: through reboots, and a port that returns under another name."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event, Lock, Thread

from fieldmesh.fleet import link
from fieldmesh.fleet.link import BoardError, Link, NoAnswer
from fieldmesh.fleet.remote import Place, Remote, Status

_KEEP_ALIVE_S = 0.4
_STATUS_S = 10.0
_SILENCE_S = 6.0  # a node that has not answered for this long counts as gone
_SEARCH_S = 0.5


@dataclass(frozen=True)
class Heard:
    data: bytes
    mac: str
    logged: bool = False  # whether it is from that board's flash


@dataclass(frozen=True)
class Fetched:
    """A board's log has been read to its end."""

    mac: str


@dataclass(frozen=True)
class Answered:
    """A node's status, with a time that no step of the computer's clock upsets."""

    port: str
    status: Status
    steady: float = field(default_factory=time.monotonic)

    @property
    def moment(self) -> float:
        """When it came, by the computer's clock as that is set now."""
        return time.time() - (time.monotonic() - self.steady)


@dataclass(frozen=True)
class Lost:
    status: Status  # its latest
    reason: str


@dataclass(frozen=True)
class Crashed:
    """A node has restarted, and printed why."""

    node: str
    cause: str


@dataclass(frozen=True)
class Earlier:
    """A node's log holds a record of another design."""

    node: str
    design: str


@dataclass(frozen=True)
class Superseded:
    """A board of the run has come back with another design."""

    port: str
    design: str


News = Heard | Fetched | Answered | Lost | Crashed | Earlier | Superseded


@dataclass
class Shared:
    """What all listeners of a run have in common."""

    design: str
    tell: Callable[[News], None]
    stop: Event = field(default_factory=Event)
    places: dict[str, Place] = field(default_factory=dict)  # by MAC: how far its log has been fetched
    remotes: dict[str, Remote] = field(default_factory=dict)  # by node id, while attached
    strangers: set[str] = field(default_factory=set)  # devices that were there already, or are not ours
    searching: Lock = field(default_factory=Lock)


def attach(port: str, design: str | None, timeout_s: float) -> tuple[Remote, Status]:
    """Opens a port on which a node runs: one of that design, if any is named."""
    remote = Remote(Link(port))
    try:
        status = remote.status(timeout_s)
        if status.design == "survey":
            raise BoardError(port, "this board runs the survey. Run `fieldmesh deploy` first.")
        if design not in (None, status.design):
            raise BoardError(port, f"this board runs design {status.design}, and not {design}.")
    except BaseException:
        remote.link.close()
        raise
    return remote, status


class Listener(Thread):
    def __init__(self, shared: Shared, remote: Remote, status: Status) -> None:
        super().__init__(daemon=True)
        self.fetching = True  # whether some of the node's log is still to come
        self._shared, self._remote, self._status = shared, remote, status
        self._live_design = status.design  # of the latest record that the node has printed
        shared.remotes[status.node] = remote

    def run(self) -> None:
        shared = self._shared
        while not shared.stop.is_set():
            try:
                self._follow()
                if self._live_design == shared.design:
                    with contextlib.suppress(NoAnswer):
                        self._remote.collect(False)
                else:  # its records stay unconfirmed, and so come again for whoever collects that design
                    shared.tell(Superseded(self._remote.link.port, self._live_design))
            except BoardError as error:
                if not shared.stop.is_set():
                    shared.tell(Lost(self._status, str(error)))
            self.fetching = False
            shared.remotes.pop(self._status.node, None)
            self._remote.link.close()
            while not shared.stop.wait(_SEARCH_S) and not self._search():
                pass

    def _take(self, design: str, data: bytes, logged: bool = False) -> None:
        if design == self._shared.design:
            self._shared.tell(Heard(data, self._status.mac, logged))
        elif not logged:
            self._live_design = design
        else:
            self._shared.tell(Earlier(self._status.node, design))

    def _follow(self) -> None:
        shared, remote, mac = self._shared, self._remote, self._status.mac
        remote.on_record, self._live_design = self._take, shared.design
        shared.tell(Answered(remote.link.port, self._status))
        answered = asked = time.monotonic()
        silent = False
        while not shared.stop.is_set() and self._live_design == shared.design:
            try:
                boots = remote.collect()
                answered = time.monotonic()
                # Until it has begun an epoch, a node cannot say what the time is.
                wait_s = _STATUS_S if self._status.since is not None else 0
                if silent or boots != self._status.boots or answered - asked > wait_s:
                    self.fetching |= silent or boots != self._status.boots
                    self._status, asked, silent = remote.status(2.0), answered, False
                    if self._status.design != shared.design:
                        self._live_design = self._status.design
                        return
                    shared.tell(Answered(remote.link.port, self._status))
                if remote.link.crash:
                    shared.tell(Crashed(self._status.node, remote.link.crash))
                    remote.link.crash = None
                while self.fetching and time.monotonic() - answered < _KEEP_ALIVE_S:
                    records, place = remote.log_piece(shared.places.get(mac, (0, 0)), 2.0)
                    for found in records:
                        self._take(*found, logged=True)
                    if place:
                        shared.places[mac] = place
                    else:
                        shared.tell(Fetched(mac))
                    self.fetching = place is not None
                remote.listen(answered + _KEEP_ALIVE_S - time.monotonic())
            except NoAnswer as error:
                # The port stays open: opening it again could reset a board that is only starting.
                if not silent and time.monotonic() - answered > _SILENCE_S:
                    silent, self.fetching = True, False
                    shared.tell(Lost(self._status, str(error)))
                remote.listen(0.1)

    def _search(self) -> bool:
        """Tries the old name, and ports that have appeared since the run began."""
        shared = self._shared
        with shared.searching:
            present = {link.device_of(usb.name): usb for usb in link.usb_ports()}
            shared.strangers &= set(present)
            new = [
                usb.name for device, usb in present.items() if usb.likely and device not in shared.strangers
            ]
            in_use = {link.device_of(remote.link.port) for remote in list(shared.remotes.values())}
            for port in link.distinct([self._remote.link.port, *new]):
                if link.device_of(port) in in_use or shared.stop.is_set():
                    continue
                with contextlib.suppress(BoardError):
                    remote, status = attach(port, None, 4.0)
                    if status.replaced_by:
                        remote.link.close()
                        continue
                    if status.design != shared.design:
                        remote.link.close()
                        if port == self._remote.link.port or status.mac == self._status.mac:
                            shared.tell(Superseded(port, status.design))
                        continue
                    shared.places.pop(status.mac, None)  # a deploy may have cleared its log meanwhile
                    self._remote, self._status = remote, status
                    shared.remotes[self._status.node] = self._remote
                    self.fetching = True
                    return True
        return False
