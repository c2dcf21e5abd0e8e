"""The finished points of a sweep, kept so that it can resume.

After the line `fieldmesh-sweep 1`, each line is a CRC-32 in hex and a JSON pair: a digest of all that
decides a point's result, and that result. Lines are only ever added, so a crash can spoil only the last.
"""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from fieldmesh.errors import FieldmeshError

VERSION = 1
_MARK = b"fieldmesh-sweep "


class Store:
    """`results` is by digest. `damaged` counts the lines that could not be read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.results: dict[str, dict[str, Any]] = {}
        self.damaged = 0
        try:
            data = path.read_bytes() if path.exists() else b""
        except OSError as error:
            raise FieldmeshError(f"{path}: {error.strerror}. Choose another folder with --out.") from error
        if not data:
            self._append(b"%s%d\n" % (_MARK, VERSION))
            return
        header, *lines = data.splitlines()
        self._check(header)
        for line in filter(None, lines):
            checksum, _, text = line.partition(b" ")
            if checksum == b"%08x" % zlib.crc32(text):
                digest, result = json.loads(text)
                self.results[digest] = result
            else:
                self.damaged += 1
        if not data.endswith(b"\n"):
            self._append(b"\n")

    def _check(self, header: bytes) -> None:
        version = header.removeprefix(_MARK)
        if version == header or not version.isdigit():
            raise FieldmeshError(
                f"{self._path} is not a sweep's store, or its start is damaged. Choose another folder."
            )
        if int(version) != VERSION:
            raise FieldmeshError(
                f"{self._path} has sweep format {int(version)}, and this release reads {VERSION}. "
                "Upgrade Fieldmesh."
            )

    def add(self, digest: str, result: dict[str, Any]) -> None:
        text = json.dumps([digest, result]).encode()
        self._append(b"%08x %s\n" % (zlib.crc32(text), text))
        self.results[digest] = result

    def _append(self, data: bytes) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise FieldmeshError(
                f"{self._path}: cannot be written ({error.strerror}). --out needs a folder with free space."
            ) from error
