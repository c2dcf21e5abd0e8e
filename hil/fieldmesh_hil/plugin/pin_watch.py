"""Notes what a virtual board drives on its pins after each result of its node."""

from fieldmesh_hil.virtual.board import VirtualBoard
from fieldmesh_node import record


class PinWatch:
    """A node prints its result once its app has returned, so that is when the pins are looked at."""

    def __init__(self, board: VirtualBoard, node: int) -> None:
        self.pins: dict[int, dict[int, float]] = {}  # by epoch and GPIO
        self._soc, self._node, self._line = board._soc, node, b""
        self._soc.hub.call(setattr, self._soc.cable, "tap", self._printed)

    def _printed(self, data: bytes) -> None:
        *lines, self._line = (self._line + data).split(b"\n")
        for line in lines:
            found = record.from_line(line.decode(errors="replace"))
            if (
                found
                and found[1][0] == record.RESULT
                and (entry := record.Record(found[1])).node == self._node
            ):
                self.pins.setdefault(entry.epoch, self._soc.pins.outputs())
