"""Runs a node's logged inputs through the kernel on this computer, and finds where the two first differ.

A log made in double precision must match to the byte. One from a real board is rerun in single
precision. Even so the last bit of a power or a parsed number may differ, so there values need only be
close, and what hangs on the last bit (payloads, calm, the round of settling) is not compared.
"""

import importlib
import math
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh_hil.emulator.firmware_engine import install_task
from fieldmesh_hil.emulator.input_log import InputLog
from fieldmesh_hil.emulator.narrow import NarrowFirmware
from fieldmesh_node import contract, frame, record, witness

_KEY = b"any key will do, since the log says which frames were authentic"
_HEADER_FIELDS = ("sender", "epoch", "round", "time", "plan", "next plan", "calm", "payload size")
_RECORDS = {record.READING: "reading", record.RESULT: "result", record.HEALTH: "health"}
_DEEDS = {witness.STEPPED: "ended a round", witness.SENT: "sent a frame", witness.LOGGED: "logged a record"}


@dataclass(frozen=True)
class Difference:
    epoch: int
    round: int
    text: str


@dataclass
class Rerun:
    node: str
    single: bool = False  # whether the node computed in single precision
    rounds: int = 0  # of work, in which the two agreed
    frames: int = 0  # taken in
    cut_short: bool = False
    difference: Difference | None = None
    # In place of `difference` if another firmware made the log: from here on the two cannot be compared.
    parting: Difference | None = None


def rerun(path: Path, task_file: Path | None = None) -> Rerun:
    """`task_file` is the node's half of a user's own task. A log never brings code with it."""
    log = InputLog(path)
    player = _Player(log, _own_task(log, task_file))
    for call, *rest in _calls(log):
        if difference := player.play(call, rest):
            if log.same_firmware:
                player.found.difference = difference
            else:
                player.found.parting = difference
            break
    return player.found


def _own_task(log: InputLog, file: Path | None) -> dict[str, str]:
    if not log.config.task.startswith("user:"):
        return {}
    name = contract.module_of(log.config.task)
    if file is None:
        raise FieldmeshError(f"{log.path} is from a task of your own. Name its file with --task {name}.py.")
    try:
        source = file.read_text("utf-8-sig", "replace")
    except OSError as error:
        raise FieldmeshError(f"{file}: {error.strerror}. Check the name of the task's file.") from error
    install_task(f"{name}.py", source)
    return {name: source}


def _calls(log: InputLog) -> Iterator[list[bytes]]:
    """Each call into the kernel, with what followed from it."""
    group: list[bytes] = []
    for entry in log.entries():
        if not witness.BOOT <= entry[0] <= witness.LOGGED or (not group and entry[0] != witness.BOOT):
            raise log.damaged()
        if group and entry[0] <= witness.COLLECT:
            yield group
            group = []
        group.append(entry)
    if group and not log.cut_short:
        yield group


class _Player:
    def __init__(self, log: InputLog, sources: dict[str, str]) -> None:
        self.found = Rerun(log.config.name, cut_short=log.cut_short)
        self._log = log
        self._narrow = NarrowFirmware(sources, check_integers=False)
        self._seal = frame.Seal(_KEY, log.config.design)
        self._node: Any = None
        self._readings = deque[bytes]()
        self._done: list[tuple[int, int, bytes]] = []  # epoch, round, entry

    def play(self, call: bytes, rest: list[bytes]) -> Difference | None:
        self._readings = deque(entry for entry in rest if entry[0] not in _DEEDS)
        self._done.clear()
        try:
            self._call(call)
        except Exception as error:
            if self._node is None and not self._log.same_firmware:
                return Difference(0, 0, f"its node does not start here ({error!r})")
            if self._node is None:
                raise FieldmeshError(
                    f"{self._log.path}: its node does not start here ({error!r}). Replay it with the release "
                    "and the task that made it."
                ) from error
            return Difference(self._node.epoch, self._node.round, f"the kernel here failed with {error!r}")
        for theirs, done in zip_longest((entry for entry in rest if entry[0] in _DEEDS), self._done):
            epoch, round, ours = done or (self._node.epoch, self._node.round, None)
            if text := self._compare(theirs, ours):
                return Difference(epoch, round, text)
            self.found.rounds += theirs[0] == witness.STEPPED
        return None

    def _call(self, call: bytes) -> None:
        kind, number = struct.unpack_from("<BI", call)
        body = call[5:]
        if kind == witness.BOOT:
            resume, self.found.single = struct.unpack("<I?", body)
            load = self._narrow.module if self.found.single else importlib.import_module
            config = load("fieldmesh_node.config").decode(self._log.stored_config)
            self._node = load(witness.__name__).Witness(config, _KEY, self._read, number, resume, self._note)
        elif kind == witness.POLL:
            if body:
                self._node.deadline = int.from_bytes(body, "little")
            self._node.poll(number)
        elif kind == witness.COLLECT:
            self._node.relay.collect(bool(body[0]), number, body[0] > 1)
        else:
            self.found.frames += 1
            body = self._renewed(body)
            self._node.receive(self._seal.signed(body) if kind == witness.HEARD else body, number)
        self._node.records.clear()

    def _renewed(self, content: bytes) -> bytes:
        """A logged frame as one of today's version. Version 1 differs only in its tag, which no log holds."""
        is_old = content[:1] == b"\x01" and not self._log.same_firmware
        return bytes([frame.VERSION]) + content[1:] if is_old else content

    def _read(self, epoch: int) -> Sequence[float] | None:
        entry = self._readings.popleft() if self._readings else None
        return _floats(entry[1:], "d") if entry and entry[0] == witness.READING else None

    def _note(self, entry: bytes) -> None:
        if entry[0] in _DEEDS:
            self._done.append((self._node.epoch, self._node.round, entry))

    def _compare(self, theirs: bytes | None, ours: bytes | None) -> str | None:
        if theirs == ours:
            return None
        if theirs is None or ours is None or theirs[0] != ours[0]:
            there, here = (_DEEDS[entry[0]] if entry else "did nothing" for entry in (theirs, ours))
            return f"the node {there}, and the kernel here {here}"
        fields = {
            witness.STEPPED: self._of_step,
            witness.SENT: self._of_frame,
            witness.LOGGED: self._of_record,
        }
        one, other = fields[ours[0]](theirs[1:]), fields[ours[0]](ours[1:])
        for name in one | other:
            there, here = one.get(name, "absent"), other.get(name, "absent")
            if not self._agree(there, here):
                return f"{name} is {there} in the log and {here} here"
        return None

    def _agree(self, there: object, here: object) -> bool:
        if not (isinstance(there, float) and isinstance(here, float)):
            return there == here
        share = 0.1 if self.found.single else 1e-6
        return (math.isnan(there) and math.isnan(here)) or math.isclose(
            there, here, rel_tol=2**-21 if self.found.single else 1e-12, abs_tol=share * self._log.tolerance
        )

    def _of_step(self, data: bytes) -> dict[str, Any]:
        values = _floats(data[8:], "f" if self.found.single else "d")
        epoch, round = struct.unpack_from("<II", data)
        return {"the epoch": epoch, "the round": round, **dict(zip(self._log.names, values, strict=False))}

    def _of_frame(self, data: bytes) -> dict[str, Any]:
        header = self._seal.open(self._seal.signed(self._renewed(data)))
        if header is None:
            return {"the frame": "malformed"}
        fields: dict[str, Any] = dict(zip(_HEADER_FIELDS, header[frame.SENDER :], strict=True))
        if self.found.single:
            del fields["calm"]
        else:
            fields["content"] = data[frame.HEADER_SIZE :].hex()
        return {f"the frame's {name}": value for name, value in fields.items()}

    def _of_record(self, data: bytes) -> dict[str, Any]:
        entry = record.Record(data)
        fields: dict[str, Any] = {"status": entry.status, "epoch": entry.epoch, "plan": entry.plan}
        if not (self.found.single and entry.kind == record.RESULT):
            fields["round"] = entry.round
        fields |= {f"value {at}": value for at, value in enumerate(entry.values, entry.first)}
        return {f"the {_RECORDS.get(entry.kind)} record's {name}": value for name, value in fields.items()}


def _floats(data: bytes, code: str) -> tuple[float, ...]:
    return struct.unpack_from(f"<{len(data) // struct.calcsize(code)}{code}", data)
