"""When a node listens through a whole period, for neighbours that may be waking at another time.

It cannot tell a dead neighbour from one in another group. So it searches ever more seldom, and an
allowance bounds what any run of losses can cost.
"""

from array import array
from struct import pack, unpack_from

SILENCES = (2, 6, 18, 54, 162, 486)  # epochs without a neighbour at which a search is due
RAREST = 1000  # from then on, epochs between searches; the allowance grows by one search in this time, too
MOST_SAVED = 8  # searches


class Search:
    def __init__(self, node: int, neighbours: int) -> None:
        self.alone = 0  # epochs in a row in which no neighbour was heard
        self.heard = bytearray(neighbours)  # 1 for each that has been heard in this period
        self._node = node
        self._silent = array("H", [0] * neighbours)  # epochs in a row without each
        self._allowance = MOST_SAVED * RAREST

    def is_due(self) -> bool:
        """Call it once an epoch, when the work is over."""
        silent, missing = self._silent, 0
        self.alone = min(self.alone + 1, 0xFFFF) if silent and not any(self.heard) else 0
        for j in range(len(silent)):
            silent[j] = 0 if self.heard[j] else silent[j] + 1
            if silent[j] > 60 * RAREST:
                silent[j] -= 30 * RAREST  # to stay within 16 bits
            self.heard[j] = 0
            missing += silent[j] >= SILENCES[0]
        self._allowance = min(self._allowance + 1, MOST_SAVED * RAREST)
        if not missing or self._allowance < RAREST:
            return False
        # Where many miss the same neighbour, one search will do: most of them wait several times as long.
        slower = 1 + self._node % (len(silent) // missing)
        for epochs in silent:
            count, rest = divmod(epochs, slower)
            if count and not rest and (count in SILENCES or not count % RAREST):
                self._allowance -= RAREST
                return True
        return False

    def save(self) -> bytes:
        return pack("<HH", self.alone, self._allowance) + bytes(self._silent)

    def restore(self, data: bytes) -> None:
        self.alone, self._allowance = unpack_from("<HH", data)
        self._silent = array("H", data[4:])
