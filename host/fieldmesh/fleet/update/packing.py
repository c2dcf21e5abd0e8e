"""Makes the package that `fieldmesh_node.update.package` reads: what each board lacks, and nothing twice."""

import hashlib
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from struct import calcsize, pack
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.install import Release, sha256
from fieldmesh.fleet.update.census import Report
from fieldmesh.provision.signer import Signer
from fieldmesh_node.update import package
from fieldmesh_node.update.files import CHUNK_BYTES, WINDOW_BITS
from fieldmesh_node.update.order import TOKEN_BYTES
from fieldmesh_node.update.package import BODY_BYTES, PAGE_BYTES, SIGNATURE_BYTES
from fieldmesh_node.update.unpack import DIGEST_DIGITS

_FILES_IN_LIST = 4
_MOST_BYTES = 900_000  # a board has 2 MB for this, two releases and its log
_ROLES = ("code", "config", "replay")


@dataclass(frozen=True)
class Signed:
    number: int
    pages: list[bytes]
    token: bytes  # which orders the switch


def is_installed(release: Release, report: Report) -> bool:
    return all(release.names.get(role) == report.names.get(role) for role in _ROLES)


class Packer:
    """`changes` has each board with its new release. `listing` gives the hashes in a folder of code."""

    def __init__(
        self, changes: Sequence[tuple[Report, Release]], listing: Callable[[str], Mapping[str, str]]
    ) -> None:
        self._start = SIGNATURE_BYTES + calcsize(package.HEAD) + len(changes) * calcsize(package.BOARD)
        self._count, self._listing = len(changes), listing
        self._chunks = bytearray()
        self._offsets: dict[bytes, int] = {}
        self._first: dict[tuple[str, int], bytes] = {}  # of each kind of chunk, which later ones resemble
        self._lists: dict[tuple[str, str], list[int]] = {}  # by the old and the new folder of code
        table = [
            pack(package.BOARD, bytes.fromhex(report.mac.replace(":", "")), self._entry(report, release))
            for report, release in sorted(changes, key=lambda change: change[0].mac)
        ]
        self._content = b"".join(table) + self._chunks
        self.digest = sha256(self._content)
        if len(self._content) > _MOST_BYTES:
            raise FieldmeshError(
                f"This update takes {len(self._content) // 1000} kB, and every board would have to hold all "
                f"of it; {_MOST_BYTES // 1000} kB fit. Replay fewer rows, or deploy by cable."
            )

    def _chunk(self, data: bytes, kind: tuple[str, int] | None = None) -> int:
        if data not in self._offsets:
            like = self._first.get(kind, b"") if kind else b""
            packer = zlib.compressobj(9, zlib.DEFLATED, -WINDOW_BITS, zdict=like)
            packed = packer.compress(data) + packer.flush()
            self._offsets[data] = self._start + len(self._chunks)
            self._chunks += pack(package.CHUNK, len(packed), self._offsets[like] if like else 0) + packed
            if kind and not like:
                self._first[kind] = data
        return self._offsets[data]

    def _chunked(self, data: bytes, kind: str | None = None) -> list[int]:
        starts = range(0, len(data), CHUNK_BYTES)
        return [self._chunk(data[at : at + CHUNK_BYTES], (kind, at) if kind else None) for at in starts]

    def _json(self, value: Any, kind: str) -> int:
        first, *rest = self._chunked(json.dumps(value, separators=(",", ":")).encode(), kind)
        return self._json({"in": [first, *rest]}, "parts") if rest else first

    def _file(self, name: str, data: bytes, kind: str | None = None) -> list[Any]:
        return [name, sha256(data)[:DIGEST_DIGITS], self._chunked(data, kind)]

    def _code(self, old: str, release: Release) -> list[int]:
        new = release.names["code"]
        if (old, new) not in self._lists:
            held = {digest: path for path, digest in self._listing(old).items()}
            files = [
                [f"{new}/{path}", digest[:DIGEST_DIGITS], f"{old}/{held[digest]}"]
                if digest in held
                else self._file(f"{new}/{path}", release.code[path])
                for path, digest in release.listing.items()
            ]
            starts = range(0, len(files), _FILES_IN_LIST)
            self._lists[old, new] = [self._json(files[at : at + _FILES_IN_LIST], "list") for at in starts]
        return self._lists[old, new]

    def _entry(self, report: Report, release: Release) -> int:
        names = release.names
        changes = {"program": release.program, "replay": None, "claim": None, **names, **release.about}
        if release.about["design"] != report.design:
            changes["first"] = 0
        files = [
            self._file(names[role], data, role if role == "config" else None)
            for role, data in release.data.items()
            if names[role] != report.names.get(role)
        ]
        old = report.names.get("code", "")
        lists = [self._json(files, "files")] + ([] if old == names["code"] else self._code(old, release))
        return self._json([changes, lists], "entry")

    def signed(self, number: int, signer: Signer) -> Signed:
        """The same content and number give the same pages, so an update that was cut short can go on."""
        token = hashlib.sha256(signer.sign(f"token {number} {self.digest}".encode())).digest()[:TOKEN_BYTES]
        count = -(-(SIGNATURE_BYTES + calcsize(package.HEAD) + len(self._content)) // BODY_BYTES)
        head = pack(package.HEAD, package.VERSION, number, count, hashlib.sha256(token).digest(), self._count)
        stream = (bytes(SIGNATURE_BYTES) + head + self._content).ljust(count * BODY_BYTES, b"\0")
        pages, following = [], bytes(PAGE_BYTES - BODY_BYTES)
        for at in reversed(range(0, len(stream), BODY_BYTES)):
            pages.append(stream[at : at + BODY_BYTES] + following)
            following = hashlib.sha256(pages[-1]).digest()
        first = pages.pop()[SIGNATURE_BYTES:]
        return Signed(number, [signer.sign(first) + first, *reversed(pages)], token)
