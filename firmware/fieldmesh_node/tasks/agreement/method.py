"""What `agreement` asks of a way in which the two ends of a link come together."""

from array import array

UNKNOWN = 1e30
AGREED = 0.1  # `Method.agreed` where nodes agree on a price or a median


def floats(count: int) -> "array[float]":
    return array("f", bytes(4 * count))


def clear(*arrays: "array[float]") -> None:
    for values in arrays:
        for k in range(len(values)):
            values[k] = 0.0


class Method:
    """Arrays are per slot, but `inbox` and `out` have `parts` floats to a slot."""

    parts = 1
    agreed = 0.0  # sides that differ by less than this share of what the multipliers miss count as equal
    needs_every_frame = False  # whether one lost frame shifts the answer for good

    def __init__(self, rho: float, relax: float, slots: int) -> None:
        self.rho, self.relax = rho, relax
        self.pull, self.side, self.residual = floats(slots), floats(slots), floats(slots)
        self.inbox, self.out = floats(self.parts * slots), floats(self.parts * slots)
        self.fresh = bytearray(slots)  # 1 where the inbox was filled since the last step

    def reset(self) -> None:
        clear(self.pull, self.side, self.inbox)
        for k in range(len(self.fresh)):
            self.fresh[k] = 0

    def take(self) -> None:
        """Sets `pull` and `residual` from the inbox."""
        raise NotImplementedError

    def give(self) -> None:
        """Sets `out`, once `side` is new."""
        raise NotImplementedError

    def release(self, slot: int) -> None:
        """Takes the force off a slot. Dropping it from the node's problem instead can diverge."""
        self.pull[slot] = self.rho * self.side[slot]
