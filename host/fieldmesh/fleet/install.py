"""Puts a release on one stopped board, so that a power cut at any moment leaves the old one or the new.

Files and folders are named by their content, so a new release never touches the old one's. Renaming one
small file, `current`, switches over.
"""

import hashlib
import json
import math
from base64 import b64encode
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.repl import CodeError, Repl
from fieldmesh.fleet.session import CURRENT, HOME, RELEASE_VERSION, Session
from fieldmesh.shipped import shipped

INSTALLER = "fieldmesh_node.programs.installer"
MAIN = "/main.py"
_OUR_MAIN = b"# Fieldmesh launcher."
_OUR_NAMES = (
    *("code-", "config-", "key-", "signer-", "replay-", "history-", "trial-"),
    *("draft", "hold", "failure", "called", "once", "update", "undone"),
)
_EARLIER_CONFIG = ".config"
_PIECE_BYTES = 1536
_BLOCK_BYTES = 4096
_SPARE_BLOCKS = 16  # for folders, and for littlefs to copy into
_HASHED_PER_S = 20_000  # bytes; a cautious figure, for timeouts


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def stored_name(role: str, data: bytes) -> str:
    return f"{role}-{sha256(data)[:12]}"


@dataclass(frozen=True)
class Release:
    program: str  # the module whose `run` main.py calls
    code: Mapping[str, bytes]  # by path on the board's import path
    data: Mapping[str, bytes] = field(default_factory=dict)  # by role: config, key, signer, replay
    about: Mapping[str, Any] = field(default_factory=dict)  # further entries of `current`
    log_bytes: int = 0

    @cached_property
    def listing(self) -> dict[str, str]:
        """The SHA-256 of each file of the code."""
        return {path: sha256(data) for path, data in self.code.items()}

    @cached_property
    def names(self) -> dict[str, str]:
        """By role, what its files and its folder of code are called on a board."""
        code = stored_name("code", json.dumps(self.listing, sort_keys=True).encode())
        return {role: stored_name(role, data) for role, data in self.data.items()} | {"code": code}


def has_foreign_main(repl: Repl) -> bool:
    try:
        start = bytes.fromhex(repl.evaluate(f"open({MAIN!r},'rb').read(256).hex()"))
    except CodeError:
        return False
    return bool(start) and not start.startswith(_OUR_MAIN)


def _earlier_config(history: str, design: str) -> str:
    return f"{HOME}/{history}/{design}{_EARLIER_CONFIG}"


def config_of(session: Session, design: str) -> bytes:
    """The config of a design that the board runs or has in its log. Empty if it has none."""
    release = session.identity.release
    path = _earlier_config(str(release.get("history")), design)
    if release.get("design") == design:
        path = f"{HOME}/{release.get('config')}"
    return session.read(path)


class Installer:
    """`progress(done, total)` counts bytes."""

    def __init__(
        self, session: Session, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> None:
        self.sent_bytes = 0
        self.saved_main = ""  # where somebody else's main.py has been kept
        self._session, self._repl, self._progress = session, session.repl, progress
        self._total = 0

    def install(self, release: Release, first: int | None = None) -> None:
        """With `first`, the node gets an empty history that begins at that epoch."""
        for attempt in range(3):
            try:
                return self._install(release, first)
            except CodeError as error:
                # A board that has reset has forgotten the installer. The files already in place stay.
                if not error.cause.startswith("NameError") or attempt == 2:
                    raise self._explained(error) from error
                self._session.identity = self._session.stop()

    def _explained(self, error: CodeError) -> BoardError:
        if error.cause.startswith(("OSError(28", "OSError: 28")):
            return BoardError(
                self._repl.port, "its flash is full. Remove files of your own, or lower log_kb."
            )
        if error.cause.startswith("OSError"):
            return BoardError(
                self._repl.port,
                f"its file system fails ({error.cause}). Erase the board with `fieldmesh flash`, and try "
                "again.",
            )
        return error

    def _install(self, release: Release, first: int | None) -> None:
        repl, old = self._repl, self._session.identity.release
        repl.load(INSTALLER)
        names = release.names
        new = {"version": RELEASE_VERSION, "program": release.program, **names, **release.about}
        new |= _history(old, new, first)
        files = {f"{HOME}/{names['code']}/{path}": data for path, data in release.code.items()}
        files |= {f"{HOME}/{names[role]}": data for role, data in release.data.items()}
        files |= {CURRENT: json.dumps(new).encode(), MAIN: shipped("firmware/main.py").read_bytes()}

        self._sweep(old, new)
        held = self._digests(files)
        needed = {path: data for path, data in files.items() if held[path] != sha256(data)}
        earlier = {f"{HOME}/{old.get('code')}/{path}": data for path, data in release.code.items()}
        if old.get("code") in (None, names["code"]):
            earlier = {}
        copies = {digest: path for path, digest in self._digests(earlier).items()}
        self._check_room(needed, release, f"{HOME}/{new['history']}/log")
        self._total = self.sent_bytes + sum(
            len(data) for data in needed.values() if sha256(data) not in copies
        )

        if held[MAIN] is None:  # first, so that a board with half a release says that it has none
            self.put(MAIN, needed.pop(MAIN))
        repl.call("make_folder", f"{HOME}/{new['history']}/log")
        if old.get("history") == new["history"] and old.get("design") != new.get("design"):
            self._keep_logged_configs(old)
        for path, data in needed.items():
            if path == MAIN and has_foreign_main(repl):
                self._save_main(held[MAIN])
            self.put(path, data, copies.get(sha256(data)))
        self._sweep(new)

    def _keep_logged_configs(self, old: Mapping[str, Any]) -> None:
        """Leaves beside the log the configs of the designs in it, so that those can be rebuilt if lost."""
        repl, folder = self._repl, f"{HOME}/{old['history']}"
        logged = repl.call("logged_designs", f"{folder}/log", timeout_s=120)
        for name in repl.call("names", folder):
            if name.endswith(_EARLIER_CONFIG) and name.removesuffix(_EARLIER_CONFIG) not in logged:
                repl.call("remove", f"{folder}/{name}")
        config = f"{HOME}/{old.get('config')}"
        if old.get("design") in logged and (digest := repl.call("digest", config)):
            repl.call("copy", config, timeout_s=30)
            repl.call("finish", _earlier_config(old["history"], old["design"]), digest)

    def _digests(self, files: Mapping[str, bytes]) -> dict[str, Any]:
        timeout_s = 10 + sum(map(len, files.values())) / _HASHED_PER_S
        found = self._repl.call("digests", list(files), timeout_s=timeout_s) if files else []
        return dict(zip(files, found, strict=True))

    def _sweep(self, *releases: Mapping[str, Any]) -> None:
        """Removes what belongs to none of these releases."""
        kept = [name for release in releases for name in release.values()]
        for name in sorted(self._repl.call("names", HOME), reverse=True):  # a trial before its files
            if name.startswith(_OUR_NAMES) and name not in kept:
                self._repl.call("remove", f"{HOME}/{name}", timeout_s=30)

    def _check_room(self, needed: Mapping[str, bytes], release: Release, log: str) -> None:
        growth = max(0, release.log_bytes - self._repl.call("size", log))
        sizes = [*map(len, needed.values()), growth * 1.03]
        need = _BLOCK_BYTES * (sum(math.ceil(size / (_BLOCK_BYTES - 16)) for size in sizes) + _SPARE_BLOCKS)
        free = self._repl.call("free")
        if need > free:
            replay_kb = math.ceil(len(release.data.get("replay", b"")) / 1024)
            raise BoardError(
                self._repl.port,
                f"this needs {need // 1024} kB of flash, of which {replay_kb} kB are replayed readings and "
                f"{growth // 1024} kB the log, and the board has {free // 1024} kB free. Replay fewer "
                "rows, lower log_kb under [board], or remove files of your own. The board is unchanged.",
            )

    def _save_main(self, digest: str) -> None:
        number = 1
        while self._repl.call("digest", path := f"/main.old{number}.py") not in (None, digest):
            number += 1
        self._repl.call("copy", MAIN, timeout_s=30)
        if not self._repl.call("finish", path, digest):
            raise BoardError(self._repl.port, "its main.py could not be copied, so it stays. Try again.")
        self.saved_main = path

    def put(self, path: str, data: bytes, copy_of: str | None = None) -> None:
        repl = self._repl
        for source in (copy_of, None):
            if source:
                repl.call("copy", source)
            for offset in range(0, 0 if source else len(data) or 1, _PIECE_BYTES):
                piece = data[offset : offset + _PIECE_BYTES]
                repl.call("write", offset, b64encode(piece).decode())
                self.sent_bytes += len(piece)
                self._progress(self.sent_bytes, max(self._total, self.sent_bytes))
            if repl.call("finish", path, sha256(data), timeout_s=10 + len(data) / _HASHED_PER_S):
                return
        raise BoardError(repl.port, f"{path} does not read back as written. Its flash may be worn out.")


def _history(old: Mapping[str, Any], new: Mapping[str, Any], first: int | None) -> dict[str, Any]:
    """A fresh history gets a new folder, so that it begins with the same rename as the release."""
    digits = str(old.get("history", "")).removeprefix("history-")
    number = int(digits) if digits.isdecimal() else 0
    if first is not None or not number:
        return {"history": f"history-{number + 1}", "first": first or 0}
    same = old.get("design") == new.get("design")
    return {"history": f"history-{number}", "first": old.get("first", 0) if same else 0}
