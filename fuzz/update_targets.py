"""The fuzzer's targets for updates over the air. Each takes any bytes, and raises only for a fault."""

import io
import json
import zlib
from hashlib import sha256
from struct import calcsize, pack
from types import SimpleNamespace
from unittest.mock import patch

from fieldmesh.fleet.update.census import Report
from fieldmesh_node import frame
from fieldmesh_node.update import order, package, reports, updater
from fieldmesh_node.update.files import CHUNK_BYTES, WINDOW_BITS, Files
from fieldmesh_node.update.summons import Summons

KEY, MAC = b"fuzz", bytes(range(6))
RELEASE = {
    "key": "key",
    "signer": "signer-01",
    "code": "code-00",
    "config": "config-00",
    "history": "history",
}
RELEASE |= {"design": "0123456789abcdef", "node": "a", "number": 5}
_FIRST_CHUNK = package.SIGNATURE_BYTES + calcsize(package.HEAD) + calcsize(package.BOARD)
_MOST_FRAMES, _MOST_STEPS = 40, 200


class MemoryFiles(Files):
    def __init__(self) -> None:
        self.held = {"key": KEY, "signer-01": b"\xff" * 256, "code-00/a.mpy": b"a", "config-00": b"old"}

    def inflate(self, data: bytes, skip: int) -> bytes:
        return zlib.decompressobj(-WINDOW_BITS).decompress(data, skip + CHUNK_BYTES)[skip:]

    def names(self, folder: str = "") -> list[str]:
        start = folder.rstrip("/") + "/" if folder else ""
        return sorted({name[len(start) :].split("/")[0] for name in self.held if name.startswith(start)})

    def read(self, name: str, offset: int = 0, count: int = -1) -> bytes:
        return self.held.get(name, b"")[offset : None if count < 0 else offset + count]

    def create(self, name: str) -> io.BytesIO:
        held, path = self.held, "" + name

        class File(io.BytesIO):
            def __exit__(self, *error: object) -> None:
                held[path] = self.getvalue()

        return File()

    def rename(self, old: str, new: str) -> None:
        self.held[new] = self.held.pop(old)

    def removing(self, name: str) -> list[None]:
        self.held = {path: data for path, data in self.held.items() if not f"{path}/".startswith(f"{name}/")}
        return [None]


def _called() -> Summons:
    """A node that is between epochs, with its updater loaded."""
    config = SimpleNamespace(design=RELEASE["design"], period_rounds=100, round_us=30_000, slot_width_us=4000)
    config.beacon_rounds = config.beacon_turns = 1
    node = SimpleNamespace(config=config, joined=True, working=False, epoch=3, round=9, resting=lambda: True)
    site = SimpleNamespace(node=node, release=dict(RELEASE), mac=MAC, chip="ESP32", mpy=6, paused=False)
    site.random, site.load = lambda below: 0, lambda: updater.Updater
    summons = Summons(site, MemoryFiles(), 0)
    summons.advance(1, 0)
    summons.attend(0)
    summons.attend(0)
    return summons


def updates(data: bytes) -> Summons:
    """Frames under the network key, as a thief could send them: a length, how far time moves, and content."""
    summons, seal, now = _called(), frame.Seal(KEY, frame.ANY_DESIGN), 0
    before = dict(summons.files.held)
    Report.of(data)
    summons.hear(data, now)
    for _ in range(_MOST_FRAMES):
        if len(data) < 2:
            break
        content, now, data = data[2 : 2 + data[0]], now + data[1] ** 2, data[2 + data[0] :]
        summons.hear(seal.signed(bytes([frame.UPDATE, frame.UPDATE_VERSION]) + content[:240]), now)
        if summons.active:
            sent = [*summons.beside(bytes(now % 250), now), summons.attend(now) or b""]
            assert max(map(len, sent)) <= frame.MAX_SIZE
    for report in summons.updater._reports.queue if summons.updater else ():
        assert Report.of(report)
    summons.files.held.pop("called", None)
    assert summons.files.held == before and not summons.restart, "something was stored without a signature"
    return summons


def packages(data: bytes) -> Summons:
    """A package whose signature holds and whose content is anything, as a failing flash could make it.

    The input is the texts of its chunks, parted by newlines. One that begins with ! is taken as it is.
    """
    chunks = b""
    for text in data.split(b"\n")[:8]:
        packed = zlib.compress(text[:CHUNK_BYTES], 0, -WINDOW_BITS)
        chunks += text[1:] if text[:1] == b"!" else pack(package.CHUNK, len(packed), 0) + packed
    head = pack(package.HEAD, package.VERSION, 6, 1, bytes(32), 1) + pack(package.BOARD, MAC, _FIRST_CHUNK)
    page = (bytes(package.SIGNATURE_BYTES) + head + chunks).ljust(package.PAGE_BYTES, b"\0")
    summons = _called()
    summons.files.held["update/0"] = page[: package.PAGE_BYTES]
    with patch.object(package, "is_signed", lambda *given: True):
        summons.updater.job = summons.updater._recovering()
        summons.command("call", (2, 1, 6, 1), 0)
        for step in range(_MOST_STEPS):
            summons.attend(20 * step)
            if summons.updater._state in (reports.READY, reports.FAILED) and not summons.updater.job:
                break
    assert not summons.restart and "current" not in summons.files.held, "it switched without an order"
    return summons


def _frames() -> bytes:
    address, wish = updater.crc32(MAC) & 0xFFFF, pack("<BIB", 1, 6, 2)
    bodies = [
        (updater.ADVERT, pack("<BH", 0, 1) + wish),
        (updater.ADVERT, pack("<BH", 0, 1) + wish + bytes(order.SIZE)),
        (updater.PIECE, pack("<HHB", 6, 0, 0) + bytes(package.PIECE_BYTES)),
        (updater.REQUEST, pack("<HHHI", 6, 0, address, 3)),
        (updater.REPORT, pack("<H", address) + bytes(reports.SIZE) + b"ESP32\nb\n"),
    ]
    frames = (pack("<IBHB", 2, kind, 9, 1) + b"ack" + body for kind, body in bodies)
    return b"".join(bytes([len(each), 9]) + each for each in frames)


def _chunks() -> bytes:
    framing, room = calcsize(package.CHUNK) + 5, 120  # 5 bytes begin a stored block
    second, third = _FIRST_CHUNK + framing + room, _FIRST_CHUNK + 2 * (framing + room)
    files = [
        ["config-1", sha256(b"new").hexdigest()[:12], [third]],
        ["b", sha256(b"a").hexdigest()[:12], "code-00/a.mpy"],
    ]
    texts = json.dumps([{"config": "config-1", "design": "1" * 16}, [second]]), json.dumps(files)
    return "\n".join([*(text.ljust(room) for text in texts), "new"]).encode()


SEEDS = {"updates": [_frames()], "packages": [_chunks()]}
