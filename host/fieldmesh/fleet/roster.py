"""Which board is which node. The node table's `mac` column decides; other boards are remembered."""

import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting
from fieldmesh.project import Nodes
from fieldmesh.project.inputs import ROSTER_FILE

_VERSION = 1


def _is_virtual(mac: str) -> bool:
    """Virtual boards have locally administered addresses. Trying them must not use up the real ones' ids."""
    return bool(int(mac[:2], 16) & 2)


class Roster:
    def __init__(self, folder: Path, nodes: Nodes) -> None:
        self._path, self._nodes = folder / ROSTER_FILE, nodes
        self._listed = {mac.hex(":"): name for mac, name in zip(nodes.macs, nodes.ids, strict=True) if mac}
        self.claims: dict[str, int] = {}  # by MAC: when it took its id over from another board
        self._remembered = self._read()

    def _read(self) -> dict[str, str]:
        try:
            stored = json.loads(self._path.read_bytes())
            if stored["version"] != _VERSION:
                raise FieldmeshError(f"{self._path} was written by a later release. Upgrade Fieldmesh.")
            self.claims = {str(mac): int(moment) for mac, moment in stored.get("claims", {}).items()}
            return {
                bytes.fromhex(mac.replace(":", "")).hex(":"): str(name)
                for mac, name in stored["nodes"].items()
            }
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise FieldmeshError(
                f"{self._path} cannot be read. Restore it from a copy, or delete it: boards that have been "
                "deployed know their ids."
            ) from error

    def _known(self) -> dict[str, str]:
        # An excluded node keeps its board, which must not be taken for a blank one.
        usable = set(self._nodes.listed) - set(self._listed.values())
        return {mac: name for mac, name in self._remembered.items() if name in usable} | self._listed

    def _give(self, mac: str, name: str, insist: bool = False) -> None:
        rivals = [
            other
            for other, taken in self._remembered.items()
            if taken == name and other != mac and _is_virtual(other) == _is_virtual(mac)
        ]
        if rivals or insist:
            self.claims[mac] = max(int(time.time()), max(self.claims.values(), default=0) + 1)
        self._remembered = {other: taken for other, taken in self._remembered.items() if other not in rivals}
        self._remembered[mac] = name

    def _free(self, mac: str) -> list[str]:
        taken = {name for other, name in self._known().items() if _is_virtual(other) == _is_virtual(mac)}
        taken |= set(self._listed.values())
        return [name for name in self._nodes.ids if name not in taken]

    def has_boards(self) -> bool:
        return bool(self._known())

    def macs_of(self, name: str) -> list[str]:
        return [mac for mac, taken in self._known().items() if taken == name]

    def recognise(self, mac: str, carried: str | None, claim: int) -> str | None:
        """The id of a running board that calls itself `carried`. None if another has taken that over."""
        if name := self._known().get(mac):
            return name
        holders = [other for other in self.macs_of(carried or "") if _is_virtual(other) == _is_virtual(mac)]
        return carried if all(claim > self.claims.get(other, 0) for other in holders) else None

    def choose(self, ports: Sequence[str], names: Sequence[str]) -> dict[str, str]:
        """Checks the ids that a user gave, and returns them by port as the table spells them."""
        if names and len(names) != len(ports):
            raise FieldmeshError(
                f"There are {len(names)} of --node for {len(ports)} of --port. Give one for each."
            )
        try:
            chosen = [self._nodes.ids[self._nodes.index(name)] for name in names]
        except KeyError as error:
            raise FieldmeshError(
                f"--node {error.args[0]}: the project has no such node. Check the id."
            ) from None
        if len(set(chosen)) < len(chosen):
            raise FieldmeshError("--node names one node twice. Give each board its own.")
        return dict(zip(ports, chosen, strict=False))

    def assign(
        self, macs: Mapping[str, str | None], chosen: Mapping[str, str], carried: Mapping[str, str]
    ) -> tuple[dict[str, str], dict[str, str]]:
        """By port: the ids of the boards, and messages for those that can have none.

        `macs` has every port in the user's order, with None where no board answered. `chosen` are ids
        that the user gave, and `carried` those that boards hold from an earlier deploy of this project.
        """
        before, failed = (dict(self._remembered), dict(self.claims)), {}
        boards = {port: mac for port, mac in macs.items() if mac}
        for port, mac in boards.items():
            name = chosen.get(port)
            if (
                name
                and self._listed.get(mac) != name
                and (mac in self._listed or name in self._listed.values())
            ):
                failed[port] = (
                    f"{port}: the node table does not give node {name} the MAC {mac}. Mend it there."
                )
            elif name or mac in self._listed:
                # Naming one board as what it is already settles a dispute with a board that is not here.
                insist = name is not None and name == carried.get(port) and len(boards) < len(self._nodes.ids)
                self._give(mac, name or self._listed[mac], insist)
        for port, mac in boards.items():
            if port not in failed and mac not in self._known() and carried.get(port) in self._free(mac):
                self._give(mac, carried[port])

        known = self._known()
        blank = [port for port, mac in macs.items() if mac not in known and port not in failed]
        new = [port for port in blank if port in boards]
        free = self._free(boards[new[0]]) if new else []
        # A port that failed keeps its place in the order, so that its board gets that id at the next try.
        for port, name in zip(blank if len(blank) <= len(free) else new, free, strict=False):
            if port in boards:
                self._give(boards[port], name)
        if (self._remembered, self.claims) != before:
            claims = {"claims": self.claims} if self.claims else {}
            with drafting(self._path) as draft:
                draft.write_text(
                    json.dumps({"version": _VERSION, "nodes": self._remembered, **claims}, indent=1) + "\n"
                )

        known = self._known()
        for port, mac in boards.items():
            if mac not in known:
                failed.setdefault(
                    port,
                    f"{port}: every node has a board already, and {mac} is none of them. Add a node, or "
                    "let this board replace another with --node ID (or in the node table, if that has a "
                    "column mac).",
                )
            elif known[mac] not in self._nodes.ids:
                failed[port] = f"{port}: this is node {known[mac]}, which the project excludes. Leave it out."
        return {port: known[mac] for port, mac in boards.items() if port not in failed}, failed
