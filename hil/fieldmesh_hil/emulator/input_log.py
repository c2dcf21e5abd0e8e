"""The file that holds one node's inputs, and what the node did with them.

It is a gzip stream, whose checksum tells a damaged log from a node that went wrong:

    "FMIN", version (u8), then parts, each a length (u32) and bytes:
    JSON about the node, its stored config, and the entries of `fieldmesh_node.witness`
"""

import gzip
import hashlib
import json
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO

import fieldmesh_node
from fieldmesh.contract import Design
from fieldmesh.errors import FieldmeshError
from fieldmesh_node import config

VERSION = 1
_MAGIC = b"FMIN"
_LARGEST_PART = 1 << 26


@cache
def firmware_digest() -> str:
    """Names the firmware of this installation. A replay can judge only a log that the same one made."""
    digest = hashlib.sha256()
    for source in sorted(Path(fieldmesh_node.__path__[0]).rglob("*.py"), key=Path.as_posix):
        digest.update(source.read_text("utf-8").encode())  # as text, so that line endings do not count
    return digest.hexdigest()[:16]


def take_entries(stream: bytearray) -> list[bytes]:
    """Removes the whole entries from the start of what a board has sent."""
    entries = []
    while len(stream) >= (end := 4 + int.from_bytes(stream[:4], "little")):
        entries.append(bytes(stream[4:end]))
        del stream[:end]
    return entries


class InputWriter:
    """`source` says where the kernel ran: `emulator` or `board`."""

    def __init__(self, file: IO[bytes], design: Design, stored_config: bytes, source: str) -> None:
        self._stream = gzip.GzipFile("", "wb", 1, file, mtime=0)
        self._stream.write(_MAGIC + bytes([VERSION]))
        about = {"source": source, "names": design.blueprint.names, "tolerance": design.blueprint.tolerance}
        self.add(json.dumps(about | {"firmware": firmware_digest()}).encode())
        self.add(stored_config)

    def add(self, entry: bytes) -> None:
        self._stream.write(struct.pack("<I", len(entry)) + entry)

    def close(self) -> None:
        self._stream.close()


class InputLog:
    """Checks the whole file on opening. One that only lacks its end is read as far as it goes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut_short = False
        parts = self._parts()
        try:
            about = json.loads(next(parts))
            self.stored_config = next(parts)
            self.config = config.decode(self.stored_config)
            self.source, self.tolerance = str(about["source"]), float(about["tolerance"])
            self.same_firmware = about.get("firmware") == firmware_digest()  # the first release wrote none
            self.names = [str(name) for name in about["names"]]
        except (StopIteration, ValueError, KeyError, TypeError) as error:
            raise self.damaged() from error
        for _ in parts:
            pass

    def damaged(self) -> FieldmeshError:
        return FieldmeshError(f"{self.path}: this log of inputs is damaged. Copy or record it again.")

    def entries(self) -> Iterator[bytes]:
        parts = self._parts()
        next(parts), next(parts)
        return parts

    def _parts(self) -> Iterator[bytes]:
        started = False
        try:
            with gzip.open(self.path) as stream:
                start = stream.read(len(_MAGIC) + 1)
                if start[:-1] != _MAGIC:
                    raise gzip.BadGzipFile
                if start[-1] != VERSION:
                    raise FieldmeshError(
                        f"{self.path} has format {start[-1]}, and this release reads {VERSION}. "
                        "Upgrade Fieldmesh."
                    )
                started = True
                while head := stream.read(4):
                    size = int.from_bytes(head, "little")
                    if not 0 < size <= _LARGEST_PART or len(part := stream.read(size)) < size:
                        raise self.damaged()
                    yield part
        except EOFError:
            self.cut_short = True
        except (gzip.BadGzipFile, zlib.error) as error:
            if started or isinstance(error, zlib.error):
                raise self.damaged() from error
            raise FieldmeshError(
                f"{self.path} is not a log of a node's inputs. Make one with --log-inputs NODE=FILE."
            ) from error
        except OSError as error:
            raise FieldmeshError(f"{self.path}: {error.strerror}. Check the name of the log.") from error
