"""Keeps the nodes called while an update lasts: tells the cabled node the host's wish, and takes reports."""

import binascii
import random
from collections.abc import Callable
from typing import Any

from fieldmesh.fleet import ledger
from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.remote import Refused
from fieldmesh.fleet.session import mac_text
from fieldmesh.fleet.update.census import Census, Report
from fieldmesh.fleet.update.line import Line
from fieldmesh.fleet.update.outcome import ONE_LAST_CABLE
from fieldmesh.fleet.update.packing import Signed
from fieldmesh_node import ticks
from fieldmesh_node.update.package import PIECE_BYTES, PIECES

_STEP_S = 0.25
_AWAY_S = 90.0  # that the node may take to restart, to fail its trial by hanging, and to restart again
_REPORTS_PER_S = 2.5  # from all nodes together, beside those that bring news
_PIECES_PER_CALL = 12


class Caller:
    """`watch` is called after each step."""

    def __init__(self, line: Line, census: Census, nodes: int, watch: Callable[[], None]) -> None:
        self.line, self._census, self._watch = line, census, watch
        self.interval_s = min(max(1, round(nodes / _REPORTS_PER_S)), 255)
        self._session, self._first_stamp = random.randrange(1, 256), -1
        self._answered = line.now()
        self._page = self._index = 0  # of the next piece for the cabled node
        try:
            while not (about := self._command("about")):
                pass
        except Refused as error:
            if "no such command" not in str(error):
                raise
            text = f"this board has {ONE_LAST_CABLE}. So does each board that was deployed with it."
            raise BoardError(line.port, text) from error
        mac, key, channel, round_us, rounds, period_rounds = about[:6]
        self.mac: str = mac_text(mac)
        self.key: str = key  # the name of the file that holds the network key
        self.channel: int = channel
        self.round_s: float = round_us / 1e6
        self.work_s: float = rounds * self.round_s
        self.sleep_s: float = period_rounds * self.round_s  # the period, if its network sleeps

    def _command(self, *arguments: object) -> Any:
        """None while the node is away, or not ready."""
        fault = BoardError(self.line.port, "the node does not take part in the update. Deploy it by cable.")
        try:
            if (reply := self.line.command(*arguments)) is not None:
                self._answered = self.line.now()
                return reply
        except Refused:
            raise
        except BoardError as error:
            fault = error
        if self.line.now() - self._answered > _AWAY_S:
            raise fault
        self.line.wait(_STEP_S)
        return None

    def step(self, package: Signed | None = None, switch_at: float | None = None) -> None:
        """With no package the nodes only report. `switch_at` is a time of the line's."""
        wish: list[object] = [
            ledger.clock(),
            self._session,
            package.number if package else 0,
            self.interval_s,
        ]
        if package and switch_at is not None:
            wish += [package.token.hex(), max(0, round(1000 * (switch_at - self.line.now())))]
        if reply := self._command("call", *wish):
            stamp, have, texts = reply[:3]
            self._take(stamp, texts)
            if package and have is not None and have < len(package.pages) and switch_at is None:
                self._upload(package, have)
            elif not texts:
                self.line.wait(_STEP_S)
        self._watch()

    def _take(self, stamp: int, texts: list[str]) -> None:
        if self._first_stamp < 0:
            self._first_stamp = stamp
        for text in texts:
            report = Report.of(binascii.a2b_base64(text))
            # An update that was cut short can leave reports on their way, of nodes that have since gone off.
            if report and ticks.diff(report.stamp, self._first_stamp) >= 0:
                self._census.take(report, self.line.now())

    def _upload(self, package: Signed, have: int | None) -> None:
        for _ in range(_PIECES_PER_CALL):
            if have is None or have >= len(package.pages):
                return
            if have != self._page:
                self._page, self._index = have, 0
            piece = package.pages[have][self._index * PIECE_BYTES :][:PIECE_BYTES]
            have = self._command("put", have, self._index, binascii.b2a_base64(piece, newline=False).decode())
            self._index = (self._index + (have is not None)) % PIECES

    def dismiss(self) -> None:
        """Lets the nodes tidy up and sleep. They do that anyway, once they have missed the host for long."""
        self._command("call", ledger.clock(), self._session, 0, 0)
