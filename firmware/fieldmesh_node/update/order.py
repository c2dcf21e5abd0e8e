"""The order to switch: a countdown for all, and for the nodes of each design the last epoch to run.

    token (16 bytes), milliseconds left (u32), the first four hex digits of a design (u16), epoch (u32)

The signed package holds the token's hash, so only its signer can give the order. While the countdown runs,
the nodes of one design agree on the latest epoch that any of them has named.
"""

from struct import pack, unpack_from

from fieldmesh_node import ticks

TOKEN_BYTES = 16
LAYOUT = "<16sIHI"
SIZE = 26
NO_EPOCH = 0xFFFFFFFF
_LONGEST_MS = 600_000

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.node import Node


class Order:
    def __init__(self, node: "Node", data: bytes, now: int) -> None:
        self._node = node
        self._token, left_ms, _, _ = unpack_from(LAYOUT, data)
        self._design = int(node.config.design[:4], 16)
        self._due = ticks.add(now, min(left_ms, _LONGEST_MS))
        self.epoch: "int | None" = None  # None for a node that does not know the time, or comes late
        if node.joined and left_ms:
            config = node.config
            length = config.period_rounds or config.least_rounds or config.rounds + config.idle_rounds
            # An idle kernel counts its rounds only at each beacon.
            stale = config.beacon_rounds * config.beacon_turns if config.period_rounds else 0
            rounds = min(node.round, length) + stale + self._left_ms(now) // (config.round_us // 1000)
            self._furthest = 2 + rounds // length
            self.epoch = self._named_in(data)
            if self.epoch is None:
                self.epoch = ticks.add(node.epoch, rounds // length)

    def _left_ms(self, now: int) -> int:
        return max(0, ticks.diff(self._due, now))

    def _named_in(self, data: bytes) -> "int | None":
        """The epoch in an order, if that is one of this node's near future."""
        _, _, design, epoch = unpack_from(LAYOUT, data)
        if design != self._design or epoch > ticks.MASK:
            return None
        return epoch if 0 <= ticks.diff(epoch, self._node.epoch) <= self._furthest else None

    def hear(self, data: bytes, now: int) -> None:
        if self.epoch is not None and self._left_ms(now):
            named = self._named_in(data)
            if named is not None and ticks.diff(named, self.epoch) > 0:
                self.epoch = named

    def to_bytes(self, now: int) -> bytes:
        epoch = NO_EPOCH if self.epoch is None else self.epoch
        return pack(LAYOUT, self._token, self._left_ms(now), self._design, epoch)

    def is_due(self, now: int) -> bool:
        if self.epoch is None:
            return not self._left_ms(now)
        ahead = ticks.diff(self._node.epoch, self.epoch)
        return ahead > 0 or (ahead == 0 and not self._left_ms(now) and self._node.resting())
