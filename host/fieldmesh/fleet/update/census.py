"""What the boards report of themselves in an update, and which node each is."""

from dataclasses import dataclass
from struct import unpack_from
from typing import Self

from fieldmesh.contract import Design
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.session import chip_of
from fieldmesh.wording import printable
from fieldmesh_node import ticks
from fieldmesh_node.update import reports

_ROLES = ("code", "config", "replay", "signer")


def _printable(text: bytes) -> str:
    return printable(text.decode(errors="replace"))


@dataclass(frozen=True)
class Report:
    """`fieldmesh_node.update.reports` explains the fields."""

    mac: str
    serial: int
    stamp: int
    state: int
    paused: bool
    package: int
    pages: int
    floor: int
    hops: int
    mpy_version: int
    claim: int
    design: str
    names: dict[str, str]  # of its files, by role
    chip: str
    carried: bytes  # the start of its id
    trouble: str

    @classmethod
    def of(cls, data: bytes) -> Self | None:
        if len(data) < reports.SIZE:
            return None
        mac, serial, stamp, state, package, pages, floor, hops, mpy, claim, design, *hashes = unpack_from(
            reports.LAYOUT, data
        )
        chip, carried, trouble = [*data[reports.SIZE :].split(b"\n", 2), b"", b""][:3]
        names = {role: f"{role}-{each.hex()}" for role, each in zip(_ROLES, hashes, strict=True) if any(each)}
        return cls(
            mac.hex(":"), serial, stamp, state & ~reports.PAUSED, state >= reports.PAUSED, package, pages,
            floor, hops, mpy, claim, design.hex(), names, chip_of(_printable(chip)), carried,
            _printable(trouble),
        )  # fmt: skip

    @property
    def name(self) -> str:
        return _printable(self.carried)

    def is_after(self, other: "Report") -> bool:
        """Reports can overtake each other on their way."""
        later = ticks.diff(self.stamp, other.stamp)
        return later > 0 or (later == 0 and 0 < (self.serial - other.serial) % 256 < 128)


class Census:
    def __init__(self, design: Design, roster: Roster) -> None:
        self.boards: dict[str, Report] = {}  # the latest of each, by MAC
        self.heard_at: dict[str, float] = {}
        self.nodes: dict[str, str] = {}  # the MAC of each node that has been heard, by its id
        self._ids, self._roster = design.network.ids, roster
        self._by_start: dict[bytes, str | None] = {}
        for name in self._ids:
            start = name.encode()[: reports.NAME_BYTES]
            self._by_start[start] = None if start in self._by_start else name

    def take(self, report: Report, now: float) -> None:
        earlier = self.boards.get(report.mac)
        if earlier and not report.is_after(earlier):
            return
        self.boards[report.mac], self.heard_at[report.mac] = report, now
        if earlier is None:
            name = self._roster.recognise(report.mac, self._by_start.get(report.carried), report.claim)
            if name is not None and name in self._ids:
                rival = self.nodes.get(name)
                if rival is None or self.claim(report.mac, name) > self.claim(rival, name):
                    self.nodes[name] = report.mac

    def claim(self, mac: str, name: str) -> int:
        """When that board took the id over from another; 0 if it never did."""
        report = self.boards[mac]
        own = report.claim if report.carried == name.encode()[: reports.NAME_BYTES] else 0
        return max(own, self._roster.claims.get(mac, 0))

    def of(self, name: str) -> Report:
        return self.boards[self.nodes[name]]

    def unheard(self) -> list[str]:
        return [name for name in self._ids if name not in self.nodes]

    def strangers(self) -> list[Report]:
        """Boards with this network's key that are none of the design's nodes."""
        return [report for mac, report in self.boards.items() if mac not in self.nodes.values()]
