"""What the fuzzer calls. Each target takes any bytes, and raises only if it has found a fault.

Checksums and tags would stop nearly every input at the door, so each target also forges them.
"""

import json
import pickle
import struct
from array import array
from binascii import b2a_base64, crc32
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from fieldmesh_node import config, frame, message, record, ticks
from fieldmesh_node.node import Node

KEY = b"fuzz"
DESIGN = "0123456789abcdef"
_MOST_FRAMES = 12
_SMALLER: dict[str, dict[str, int]] = {  # so that an input takes milliseconds
    "separation": {"task.samples": 400},
    "separation-scheme1": {"task.blocks": 3},
    "separation-scheme2": {"task.blocks": 3},
}


def signed(content: bytes, design: str) -> bytes:
    return frame.Seal(KEY, design).signed(content)


def frames(data: bytes) -> None:
    seal = frame.Seal(KEY, DESIGN)
    seal.is_foreign(data)
    assert seal.open(data) is None, "a frame opened without the key"
    content = bytes([frame.VERSION, 0x23, 0x01]) + data
    header = seal.open(signed(content, DESIGN))
    assert header is None or frame.HEADER_SIZE + header[-1] <= len(content)


def configs(data: bytes) -> None:
    text, _, arrays = data.partition(b"\n")
    whole = b"FMCF" + data, b"FMCF" + struct.pack("<BI", config.VERSION, len(text)) + text + arrays
    for stored in (data, *(body + struct.pack("<I", crc32(body)) for body in whole)):
        try:
            decoded = config.decode(stored)
        except config.ConfigError:
            continue
        assert isinstance(decoded.params, dict)


def records(data: bytes) -> None:
    text = data.decode("utf-8", "replace")
    record.from_line(text)
    line = f"@fm1 {DESIGN} {text}"
    record.from_line(f"{line} {crc32(line.encode()):08x}")
    message.from_line(message.COMMAND, data)
    message.from_line(message.COMMAND, b"%s%s %08x" % (message.COMMAND, data, crc32(message.COMMAND + data)))
    try:
        entry = record.Record(data)
    except ValueError:
        return
    assert len(entry.values) <= record.MAX_VALUES
    assert record.from_line(record.to_line(DESIGN, data)) == (DESIGN, data)


def _always(reading: list[float], epoch: int) -> list[float]:
    return reading


def _buffer_sizes(node: Node) -> list[int]:
    """A node's memory is fixed at start-up, but assigning to a slice can resize a buffer unnoticed."""
    sizes, parts = [], [*vars(node.task).values(), *vars(node.relay).values()]
    while parts:
        part = parts.pop()
        if isinstance(part, array | bytearray):
            sizes.append(len(part))
        elif isinstance(part, list) and part and not isinstance(part[0], int | float):
            parts += part
    return sizes


def _working(folder: Path, name: str) -> tuple[Node, int, bytes]:
    """A node in its first round of work, its ticks, which are about to wrap, and the frame it has sent."""
    settings = config.decode((folder / f"{name}.config").read_bytes())
    reading = json.loads((folder / f"{name}.json").read_text())
    now = ticks.add(ticks.MASK, -settings.listen_us - (settings.lead_rounds + 2) * settings.round_us)
    node, sent = Node(settings, KEY, partial(_always, reading), now), None
    while not (node.working and sent):
        now = node.deadline
        sent = node.poll(now)
    return node, now, sent


class Kernels:
    """Feeds authentic frames of any content to a working node of any task, and lets its time pass.

    The input is a node's number, flags, and then frames: a byte of length, a byte that chooses the sender
    and how far time moves, and content. That content is the frame from its plan on, or, with the
    choosing byte's top bit, from its epoch on. The next bit makes all after the header its payload.
    """

    def __init__(self, folder: Path) -> None:
        self.names = sorted(path.stem for path in folder.glob("*.config"))
        self._nodes = {}
        for name in self.names:
            node, now, _ = _working(folder, name)
            del node.seal  # which holds views, and those cannot be pickled
            self._nodes[name] = pickle.dumps((node, now))

    def __call__(self, data: bytes) -> None:
        if len(data) >= 2:
            self.run(self.names[data[0] % len(self.names)], data[1:])

    def run(self, name: str, data: bytes) -> Node:
        node, now = pickle.loads(self._nodes[name])
        settings, sizes = node.config, _buffer_sizes(node)
        node.seal = frame.Seal(KEY, settings.design)
        node.relay.collect(bool(data[0] & 1), node.epoch)
        start = struct.pack("<BH", frame.VERSION, int(settings.design[:4], 16))
        rest = data[1:]
        for _ in range(_MOST_FRAMES):
            if len(rest) < 2:
                break
            length, choice, content, rest = rest[0], rest[1], rest[2 : 2 + rest[0]], rest[2 + rest[0] :]
            sender = settings.neighbours[(choice & 15) % len(settings.neighbours)]
            when = b"" if choice & 128 else struct.pack("<III", node.epoch, node.round, 0)
            whole = bytearray(start + struct.pack("<H", sender) + when + content.ljust(length, b"\0"))
            del whole[frame.MAX_SIZE - frame.TAG_SIZE :]
            if choice & 64 and len(whole) >= frame.HEADER_SIZE:
                whole[frame.HEADER_SIZE - 1] = len(whole) - frame.HEADER_SIZE
            node.receive(signed(bytes(whole), settings.design), now)
            now = self._pass(node, now, choice >> 4 & 3)
        # The largest stall that a node makes up, twice, ends the epoch.
        for rounds in (1, 1, *[settings.rounds // 2] * (3 if data[0] & 254 == 254 else 0)):
            now = self._pass(node, now, rounds)
        node.task.result()
        node.relay.collect(True, node.epoch)
        assert all(len(each) >= record.HEADER_SIZE for each in node.records), "a record has no header"
        assert _buffer_sizes(node) == sizes, "a buffer changed its size"
        return node

    @staticmethod
    def _pass(node: Node, now: int, rounds: int) -> int:
        now = ticks.add(now, rounds * node.config.round_us)
        sent = node.poll(now)
        assert sent is None or len(sent) <= frame.MAX_SIZE
        assert 0 <= node.epoch <= ticks.MASK and 0 <= node.deadline <= ticks.MASK
        return now


def write_nodes(folder: Path, names: Iterable[str]) -> None:
    """For each KIND or KIND-METHOD: a config and a reading from that task's starter project."""
    import tempfile

    from fieldmesh.contract.lookup import task_for, task_named
    from fieldmesh.project import load_project
    from fieldmesh.provision import make_design, node_config

    for name in names:
        kind, _, method = name.partition("-")
        with tempfile.TemporaryDirectory() as draft:
            task_named(kind).write_starter(Path(draft))
            project = load_project(draft, {"task.method": method or None, **_SMALLER.get(name, {})})
            design, task = make_design(project), task_for(project)
            inputs = task.inputs(project, design)
        assert inputs is not None
        (folder / f"{name}.config").write_bytes(node_config(design, task, 1))
        (folder / f"{name}.json").write_text(json.dumps(inputs.row(0)[1].tolist()))


def seeds(target: str, folder: Path) -> list[bytes]:
    """Well-formed inputs to start from. A node's are what it would send itself, with a relay trailer."""
    entry = record.encode(record.RESULT, 0, 1, 2, 0, 3, [1.5])[0]
    if target == "configs":
        return [b'[{"node":1,"task.gain":0.5},[["costs","H",1]]]\n\x01\x00']
    if target == "records":
        return [entry, b2a_base64(entry).strip(), b'[1,"status"]']
    if target == "frames":
        return [bytes(frame.HEADER_SIZE)]
    found = []
    for number, name in enumerate(sorted(path.stem for path in folder.glob("*.config"))):
        node, _, sent = _working(folder, name)
        settings = node.config
        trailer = struct.pack("<HHHBBHB", 0, 0, settings.node, 1, 1, settings.node, 1)
        for tail in (b"", trailer + bytes([len(entry)]) + entry):
            content = (sent[17 : -frame.TAG_SIZE] + tail)[:225]
            one = bytes([len(content), 16 if tail else 80]) + content
            found += [bytes([number, flags]) + one * 2 for flags in (0, 1, 254)]
        found.append(bytes([number, 0, min(len(sent) - 13, 237), 144]) + sent[5 : -frame.TAG_SIZE])
    return found
