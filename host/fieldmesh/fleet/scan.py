"""Finds out what is behind each port."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

from fieldmesh.fleet import link, waking
from fieldmesh.fleet.link import Link, NoAnswer
from fieldmesh.fleet.remote import Remote
from fieldmesh.fleet.repl import Repl
from fieldmesh.fleet.session import chip_of, identify, mac_text

_NODE_S = 4.0  # long enough for a node that rebooted as its port opened
_STAY_S = 60  # for which a node that sleeps is left awake, so that mpremote can reach it


@dataclass(frozen=True)
class Found:
    port: str
    mac: str
    chip: str
    micropython: str
    node: str  # this and the design are empty on a board that has none
    design: str
    state: str


@dataclass(frozen=True)
class Scan:
    boards: list[Found]
    failed: dict[str, str]  # by port, a message that names it
    skipped: list[link.UsbPort]  # not known to be an ESP32's, so left alone

    @property
    def clashes(self) -> list[str]:
        """Warnings of boards that cannot be one network."""
        nodes = [board for board in self.boards if board.node and board.design not in ("", "survey")]
        found = []
        for one, other in combinations(nodes, 2):
            if (one.design, one.node) == (other.design, other.node) and one.mac != other.mac:
                found.append(
                    f"Two boards are node {one.node}: {one.port} and {other.port}. Switch one off, or deploy "
                    "it as another node."
                )
        if len(designs := {board.design for board in nodes}) > 1:
            found.append(
                f"These boards run {len(designs)} different designs, which ignore each other. If they are "
                "one network, deploy all of them."
            )
        return found


def _look(port: str) -> Found:
    with Link(port) as line:
        remote = Remote(line)
        try:
            status = remote.status(_NODE_S)
        except NoAnswer:
            cause = line.trouble()
        else:
            state = "running" if status.epoch is None else f"running, epoch {status.epoch}"
            if period_s := remote.stay(_STAY_S):
                state += f"; wakes every {period_s:.0f} s, and stays awake for the next {_STAY_S} s"
            if status.replaced_by:
                state = f"replaced by {mac_text(status.replaced_by)}, and kept out"
            if line.crash:
                state += f"; but {line.crash}"
            about = mac_text(status.mac), chip_of(status.machine), status.micropython
            return Found(port, *about, status.node, status.design, state)
        repl = Repl(line)
        repl.enter(waited_s=_NODE_S)
        try:
            board = identify(repl)
        finally:
            repl.restart()
            line.read_until(b"soft reboot", 2.0)
        if board.release and not cause:  # what stopped it may do so again
            with contextlib.suppress(NoAnswer):
                remote.status(_NODE_S)
            cause = line.trouble()
    node, design = (str(board.release.get(key, "")) for key in ("node", "design"))
    state = "was stopped; restarted" if board.release else "not deployed"
    return Found(port, board.mac, board.chip, board.micropython, node, design, cause or state)


def scan_ports(ports: Sequence[str] = (), wait_s: float = 0.0) -> Scan:
    """Looks at those ports, or at every USB port of a kind that ESP32 boards have.

    A node keeps running. Any other program is interrupted, and then started again.
    A silent board is given `wait_s` to wake, or its period if this computer deployed a sleeping node there.
    """
    present = [] if ports else link.usb_ports()
    ports = link.distinct(ports or [usb.name for usb in present if usb.likely])
    waking.wake_boards(ports, wait_s)
    found, failed = link.on_each({port: partial(_look, port) for port in ports})
    return Scan(list(found.values()), failed, [usb for usb in present if not usb.likely])
