"""What this project's folder remembers for updates. All of it can be lost: more then travels by radio."""

import contextlib
import json
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from threading import Lock
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting
from fieldmesh.fleet.install import Release
from fieldmesh.provision.build import STATE_FOLDER

_VERSION = 1
_ORIGIN = 1_767_225_600  # the start of 2026, so that numbers stay small integers on a board for 34 years
_UNREADABLE = OSError, ValueError, KeyError, TypeError, AttributeError


def clock() -> int:
    """Seconds by which releases are numbered, so that any computer's next is later than all before."""
    return max(1, int(time.time()) - _ORIGIN)


class Ledger:
    def __init__(self, folder: Path) -> None:
        self._folder, self._writing = folder / STATE_FOLDER, Lock()
        self.number, self.content = 0, ""  # of the latest package, and a hash of what it holds
        self.updatable: set[str] = set()  # the MACs of boards that were deployed with the updater
        with contextlib.suppress(*_UNREADABLE):
            stored = self._read("updates.json")
            self.number, self.content = int(stored["number"]), str(stored["content"])
            self.updatable = set(map(str, stored["updatable"]))

    def _read(self, name: str) -> Any:
        stored = json.loads((self._folder / name).read_bytes())
        return stored if stored["version"] == _VERSION else {}

    def _write(self, name: str, content: Mapping[str, Any]) -> None:
        with self._writing, contextlib.suppress(FieldmeshError), drafting(self._folder / name) as draft:
            draft.write_text(json.dumps({"version": _VERSION, **content}, indent=1) + "\n")

    def _save(self) -> None:
        fields = {"number": self.number, "content": self.content, "updatable": sorted(self.updatable)}
        self._write("updates.json", fields)

    def floor(self, release: Release, held: Mapping[str, Any]) -> int:
        """The number up to which a board refuses packages, once a cable has replaced `held` by `release`."""
        known = held["number"] if isinstance(held.get("number"), int) else 0
        unchanged = known and all(held.get(role) == name for role, name in release.names.items())
        return max(self.number, known, 0 if unchanged else clock() - 1)

    def note_deployed(self, macs: Iterable[str]) -> None:
        if new := set(macs) - self.updatable:
            self.updatable |= new
            self._save()

    def note_package(self, number: int, content: str) -> None:
        self.number, self.content = number, content
        self._save()

    def keep_listing(self, release: Release) -> None:
        if not self.listing(release.names["code"]):
            self._write(f"deployed/{release.names['code']}.json", {"files": release.listing})

    def listing(self, code: str) -> dict[str, str]:
        """The SHA-256 of each file in a board's folder of that name. Empty if that is not known."""
        with contextlib.suppress(*_UNREADABLE):
            return {
                str(path): str(each) for path, each in self._read(f"deployed/{code}.json")["files"].items()
            }
        return {}
