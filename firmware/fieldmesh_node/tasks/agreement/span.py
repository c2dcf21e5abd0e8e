"""The least and the greatest reading of an epoch, and the scale on which nodes therefore work.

Every frame carries the span that its sender knows, so all nodes soon hold the same two numbers, and derive
the same offset and unit from them. Single precision then serves what varies, wherever the readings are.
"""

from struct import pack_into, unpack_from

from fieldmesh_node.tasks.agreement.method import UNKNOWN, floats

LOOSEST = 0.5  # of `rest`: readings that lie close together are held to a finer tolerance
SLACK = 8  # how far the threshold may exceed its worst-case bound, where rounding would never let it be met
STRAY = 4  # spreads: under a robust cost, what lies further off does not set the scale

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldmesh_node.frame import Buffer


class Span:
    """`scale` holds the offset and the unit. `strictness` is the factor on `rest` that they call for."""

    def __init__(self, params: "dict[str, Any]") -> None:
        self._typical: float = params["offset"]
        self._spread: float = params["spread"]
        self._least_unit, self._centred, self._robust, self._ceiling, self._floor, self._together = params[
            "span"
        ]
        self._known, self._heard, self.scale = floats(2), floats(2), floats(2)
        self.strictness = 1.0
        self._rounds = 0

    def begin(self, reading: "float | None") -> None:
        self._heard[0], self._heard[1] = (UNKNOWN, -UNKNOWN) if reading is None else (reading, reading)
        self._rounds = 0
        self._adopt()

    def is_empty(self) -> bool:
        return self._known[0] > self._known[1]

    def write(self, frame: bytearray, at: int) -> None:
        pack_into("<ff", frame, at, self._known[0], self._known[1])

    def read(self, frame: "Buffer", at: int) -> bool:
        """Notes a neighbour's span. True if it is this node's, so that the values beside it can be used."""
        low, high = unpack_from("<ff", frame, at)
        if low == self._known[0] and high == self._known[1]:
            return True
        self._heard[0], self._heard[1] = min(self._heard[0], low), max(self._heard[1], high)
        return False

    def step(self) -> bool:
        """Ends a round, and takes on what neighbours have told. True if the node must start afresh."""
        self._rounds += 1
        if self._heard[0] == self._known[0] and self._heard[1] == self._known[1]:
            return bool(self._rounds == self._together)
        self._adopt()
        return True

    def _adopt(self) -> None:
        low, high = self._known[0], self._known[1] = self._heard[0], self._heard[1]
        offset, unit, reach = (low + high) / 2, (high - low) / 2, STRAY * self._spread
        if low > high:
            offset, unit = self._typical, self._spread
        elif not self._centred:
            offset, unit = 0.0, max(-low, high)
        if self._robust and unit > reach and low - reach < self._typical < high + reach:
            offset, unit = self._typical, reach
        self.scale[0], self.scale[1] = offset, max(unit, self._least_unit)
        # Beyond the ceiling, rounding the result would by itself take up the tolerance.
        wanted = self._spread / self.scale[1] if abs(offset) < self._ceiling else 0.0
        self.strictness = min(LOOSEST, max(wanted, min(self._floor, SLACK * wanted)))
