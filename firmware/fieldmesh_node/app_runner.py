"""Runs the user's app beside the kernel: once for each result, and so that no fault of it lasts.

`Runner` does no I/O and reads no clock. A board and the emulator each extend it with those.
"""

import gc
import json
from array import array
from math import isfinite
from struct import pack

from fieldmesh_node import record, ticks
from fieldmesh_node.config import Config

# Status of an app's record. Unless it is LOGGED, the body is a file's name, a newline and any details.
LOGGED = 0  # the body has, for each value: the value (float32), its name's length (u8), its name
RAISED = 1  # `round` is the line
OVERRAN = 2  # `round` is the milliseconds that it took
HUNG = 3  # `round` is the line, or 0 if that is not known
RESTARTED = 4  # the board restarted during the app, and not by its watchdog
SUSPENDED = 5  # `round` is how many epochs it is still left out for, with this one

IMPORT = "import"  # the details of HUNG and RESTARTED, if it was not in `on_result`
MOST_BYTES = 4 * record.MAX_VALUES
_SHORTEST_PAUSE, _LONGEST_PAUSE = 4, 64  # epochs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from typing import Any

    from fieldmesh_node.node import Node


class Result:
    """What `on_result` is given."""

    def __init__(
        self, node: str, epoch: int, settled: bool, values: "dict[str, float]", kernel: "Node"
    ) -> None:
        self.node, self.epoch, self.settled, self.values = node, epoch, settled, values
        self._kernel = kernel
        self._logged: "dict[str, bytes]" = {}

    def log(self, **values: float) -> None:
        """Puts numbers into the run, under these names."""
        for name, value in values.items():
            text = name.encode()
            others = sum(len(entry) for other, entry in self._logged.items() if other != name)
            if others + 5 + len(text) > MOST_BYTES:
                raise ValueError("no room to log %s: log fewer values, or shorten their names" % name)
            self._logged[name] = pack("<fB", float(value), len(text)) + text

    def separated(self, source: int = 0) -> "Sequence[float]":
        """This epoch's samples of a source. Empty once the next epoch's have taken their place."""
        task: "Any" = getattr(self._kernel, "task", None)
        if not hasattr(task, "separated"):
            raise ValueError("only separation by the methods clip and live leaves a signal on a node")
        return task.separated(source) if self._kernel.epoch == self.epoch else ()

    def __repr__(self) -> str:
        return "Result(node=%r, epoch=%d, settled=%r, values=%r)" % (
            self.node,
            self.epoch,
            self.settled,
            self.values,
        )


def _entries(table: str) -> "Iterator[Any]":
    """The host's `AppValue`s, one to a line: as JSON, or as a bare name if it is a plain next value."""
    at, place = 0, -1
    while at < len(table):
        end = table.find("\n", at)
        line, at = table[at:end], end + 1
        entry: "Any" = (
            json.loads(line) if line[0] == "[" else (line, place + 1, "unsettled " + line, -1, 1, 1, -1)
        )
        place = entry[1]
        yield entry


class Runner:
    """Call `start` after a boot, and `attend` after each call of the kernel, before taking its records."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._settings: "dict[str, Any]" = config.app or {}

    # What a board and the emulator supply

    def load(self, module: str) -> "Any":
        """Runs the module afresh."""
        raise NotImplementedError

    def now_ms(self) -> int:
        raise NotImplementedError

    def traceback(self, error: BaseException) -> str:
        raise NotImplementedError

    def mark(self, epoch: int, doing: str) -> None:
        """Notes that the app is running, where that outlasts a reset. `unmark` takes it back."""
        raise NotImplementedError

    def unmark(self) -> None:
        raise NotImplementedError

    def keep(self, pause: "list[int]") -> None:
        """Stores the `pause` for the next `start`."""
        raise NotImplementedError

    def publish(self, node: "Node", data: bytes) -> None:
        """Sends a record on its way. It goes before the health record, which is the last of an epoch."""
        at = len(node.records)
        for i, other in enumerate(node.records):
            if other[0] == record.HEALTH and other[2:8] == data[2:8]:  # the node and the epoch
                at = min(at, i)
        node.records.insert(at, data)
        node.relay.put(data)

    # Running

    def start(self, node: "Node", pause: "list[int] | None", cut_short: "Any") -> None:
        """`cut_short` is None, or the (status, epoch, line, file, doing) of a mark that a reset left."""
        # Its length in epochs, or 0; the epoch that ends it, or -1 until that is known; if the import hung.
        self._pause = pause or [0, 0, 0]
        self._module: "Any" = None
        self._stage = -1, False
        self._done = ticks.add(node.resume, -1)  # the epoch of the latest call
        self._reading: "record.Record | None" = None
        if cut_short:
            status, epoch, line, file, doing = cut_short
            self._suspend(doing == IMPORT)
            self._report(node, status, epoch, line, doing, file)
        # Even a suspended app is imported, since its top level puts the pins into a safe state.
        # If that raises, it does so again at the first result.
        error = "it hung" if self._pause[2] else self._import(node.resume)
        self.load_failure = "%s failed to load: %r" % (self._settings["files"][0], error) if error else ""

    def attend(self, node: "Node") -> None:
        """Calls the app if the kernel has logged a result."""
        past = node.is_past(node.epoch)
        if node.epoch == self._stage[0] and past == self._stage[1]:
            return
        self._stage = node.epoch, past
        values = array("f")
        for data in node.records[:]:
            if data[0] > record.RESULT or data[2] | data[3] << 8 != self._config.node:
                continue
            entry = record.Record(data)
            if ticks.diff(entry.epoch, self._done) <= 0:
                continue  # the relay has handed back an old one
            if entry.kind == record.READING:
                self._reading = entry
                continue
            values = (values if entry.first else array("f")) + array("f", entry.values)
            if len(values) >= self._settings["size"]:
                self._done = entry.epoch
                self._call(node, entry.epoch, entry.status == record.SETTLED, values)

    def _named(self, epoch: int, settled: bool, values: "Sequence[float]") -> "dict[str, float]":
        reading = self._reading.values if self._reading and self._reading.epoch == epoch else ()
        if len(reading) != self._settings["readings"]:
            reading = ()
        named = {}
        for name, index, unsettled, reads, scale, every, status in _entries(self._settings["values"]):
            if reads >= 0 and not (reading and isfinite(reading[reads])):
                continue
            value = reading[reads] if index < 0 else values[index] * scale
            if not (settled if status < 0 else values[status] == record.SETTLED):
                name = unsettled
            if name and isfinite(value) and epoch % every == every - 1:
                named[name] = value
        return named

    def _call(self, node: "Node", epoch: int, settled: bool, values: "Sequence[float]") -> None:
        pause = self._pause
        if pause[1] < 0:
            pause[1] = ticks.add(epoch, pause[0])
            self.keep(pause)
        left = ticks.diff(pause[1], epoch)
        if 0 < left <= pause[0]:
            self._report(node, SUSPENDED, epoch, left)
            return
        error = None if self._module else self._import(epoch)
        result = Result(self._config.name, epoch, settled, self._named(epoch, settled, values), node)
        began = self.now_ms()
        if error is None:
            error = self._guarded(epoch, "", lambda: self._module.on_result(result))
        took_ms = ticks.diff(self.now_ms(), began)

        if result._logged:
            self._publish(node, LOGGED, epoch, 0, b"".join(result._logged.values()))
        if error is not None:
            self._report_error(node, epoch, error)
        if took_ms > self._settings["ms"]:
            self._report(node, OVERRAN, epoch, took_ms)
        if took_ms > self._settings["most_ms"]:  # it is keeping the node from the next epoch
            self._suspend(False)
            self._import(epoch)
        elif pause[0]:
            self._pause = [0, 0, 0]
            self.keep(self._pause)

    def _import(self, epoch: int) -> "BaseException | None":
        self._module = None
        return self._guarded(epoch, IMPORT, self._load)

    def _load(self) -> None:
        self._module = self.load(self._settings["module"])

    def _guarded(self, epoch: int, doing: str, action: "Any") -> "BaseException | None":
        self.mark(epoch, doing)
        failure = None
        try:
            action()
        except KeyboardInterrupt:
            self.unmark()
            raise
        except BaseException as error:
            failure = error
        self.unmark()
        if isinstance(failure, MemoryError):
            self._module = None  # whatever it has hoarded goes with it
            self.forget()
            gc.collect()
        return failure

    def forget(self) -> None:
        """Lets go of the app's modules."""

    def _suspend(self, at_import: bool) -> None:
        self._pause = [min(max(2 * self._pause[0], _SHORTEST_PAUSE), _LONGEST_PAUSE), -1, int(at_import)]
        self.keep(self._pause)

    # Records

    def _report_error(self, node: "Node", epoch: int, error: BaseException) -> None:
        """Names the last line of the user's files that the error passed through."""
        file, line = "", 0
        for text in self.traceback(error).split("\n"):
            parts = text.split('"')
            if parts[0] == "  File " and len(parts) > 2:
                name = parts[1].split("/")[-1]
                if name in self._settings["files"]:
                    file, line = name, int(parts[2].split(",")[1].split()[1])
        self._report(node, RAISED, epoch, line, "%s: %s" % (type(error).__name__, error), file)

    def _report(
        self, node: "Node", status: int, epoch: int, number: int, details: str = "", file: str = ""
    ) -> None:
        text = (file or self._settings["files"][0]) + "\n" + details
        self._publish(node, status, epoch, min(number, 0xFFFF), text.encode()[:MOST_BYTES])

    def _publish(self, node: "Node", status: int, epoch: int, number: int, body: bytes) -> None:
        # The status stands in the field `first` too, which tells one epoch's records apart.
        header = record.encode(record.APP, status, self._config.node, epoch, 0, number, ())[0]
        self.publish(node, header[:-2] + pack("<H", status) + body)
