"""Writes a new release beside the running one, and removes what no release needs. Each works in steps.

A board's entry in a package is the JSON list [changes to its release, offsets of lists of
files]. A file is [name, start of its SHA-256, source]. The source is the name of a file that the board has,
or a list of chunks. Files are named by their content, so the running release's are never touched.
"""

import json
from hashlib import sha256

from fieldmesh_node.update.files import CHUNK_BYTES

DIGEST_DIGITS = 12
_BLOCKS_PER_STEP = 4
_SETTLING_STEPS = 2  # in which the task's floats move out of the way
_REPLACEABLE = ("code", "config", "replay", "trial")
_EARLIER_CONFIG = ".config"

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from fieldmesh_node.update.files import Files
    from fieldmesh_node.update.package import Package


def unpacking(package: "Package", entry: int, files: "Files", release: "dict[str, Any]") -> "Iterator[None]":
    """Turns `release` from a copy of the running one into the new one."""
    old = dict(release)
    for _ in range(_SETTLING_STEPS):
        yield
    changes, lists = _json(package, entry)
    for key, value in changes.items():
        release[key] = value
        if value is None:
            del release[key]
    release["number"] = package.number
    yield from sweeping(files, [old, release])
    for offset in lists:
        for name, digest, source in _json(package, offset):
            if _digest(files, name) != digest:
                copied = isinstance(source, str)
                yield from _writing(
                    files, name, _blocks(files, source) if copied else map(package.chunk, source)
                )
                if _digest(files, name) != digest:
                    raise ValueError("%s does not read back as it should" % name.split("/")[-1])
            yield
    present = files.names()
    for role in ("code", "config", "replay"):
        if role in release and release[role] not in present:
            raise ValueError("its %s is missing" % role)
    if old["design"] != release["design"]:
        yield from _keeping_configs(files, old)


def _json(package: "Package", offset: int) -> "Any":
    """A value that is too long for one chunk is stored as {"in": the chunks of its text}."""
    value = json.loads(package.chunk(offset))
    while isinstance(value, dict):
        value = json.loads(b"".join(map(package.chunk, value["in"])))
    return value


def sweeping(files: "Files", releases: "list[dict[str, Any]]") -> "Iterator[None]":
    """Removes what belongs to none of these releases. A failed trial goes first, while it is still whole."""
    kept = [name for release in releases for name in release.values()]
    for name in sorted(files.names(), reverse=True):
        if name.split("-")[0] in _REPLACEABLE and name not in kept:
            yield from files.removing(name)


def _blocks(files: "Files", name: str) -> "Iterator[bytes]":
    offset = 0
    while block := files.read(name, offset, CHUNK_BYTES):
        yield block
        offset += len(block)


def _digest(files: "Files", name: str) -> str:
    folder, _, last = name.rpartition("/")
    if last not in files.names(folder):
        return ""
    total = sha256()
    for block in _blocks(files, name):
        total.update(block)
    return str(total.digest().hex()[:DIGEST_DIGITS])


def _writing(files: "Files", name: str, blocks: "Iterator[bytes]") -> "Iterator[None]":
    with files.create(name) as file:
        for count, block in enumerate(blocks, 1):
            if not count % _BLOCKS_PER_STEP:
                yield
            file.write(block)


def _keeping_configs(files: "Files", old: "dict[str, Any]") -> "Iterator[None]":
    """Leaves beside the log the configs of the designs in it, as a deploy does."""
    folder = old["history"] + "/"
    stale = [name for name in files.names(folder) if name.endswith(_EARLIER_CONFIG)]
    for segment in files.names(folder + "log") if stale else ():
        before = b""
        for block in _blocks(files, folder + "log/" + segment):
            stale = [name for name in stale if name[:16].encode() not in before + block]
            before = block[-16:]
        yield
    for name in stale:
        yield from files.removing(folder + name)
    yield from _writing(files, folder + old["design"] + _EARLIER_CONFIG, _blocks(files, old["config"]))
