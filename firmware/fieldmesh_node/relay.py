"""Passes records, hop by hop, toward whichever node has a cable.

The trailer rides behind the payload of the frames that a node sends anyway:

    stamp (u16), distance (u16), parent (u16), batch number (u8), count of acknowledgements (u8),
    acknowledgements (child u16, batch number u8), records (length u8, bytes)

A collecting node stamps its route with the epoch. Others take the newest stamp and then the
shortest distance, so routes have no loops, mend every epoch and lapse when the cable goes. A batch
is repeated until the parent acknowledges it. A record may arrive twice; the host drops repeats.

A stamp is the low 16 bits of an epoch, so the differences of stamps are taken modulo 2^16.
"""

from array import array
from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.config import Config

_HEADER = "<HHHBB"
_HEADER_SIZE = 8
_ACK = "<HB"
_ACK_SIZE = 3
_MAX_ACKS = 4
OVERHEAD = _HEADER_SIZE + _ACK_SIZE * _MAX_ACKS
MOST_WAITING = 16  # records before the cable, beyond which a collecting node says that it is full
_NOBODY = 0xFFFF
_NEWS_ROUNDS = 8  # how often a new route is announced while the network is idle

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.frame import Buffer


def is_trailer(frame: "Buffer", at: int, end: int) -> bool:
    """Whether these bytes are none at all, or a header, its acknowledgements and whole records."""
    if at + _HEADER_SIZE <= end:
        at += _HEADER_SIZE + _ACK_SIZE * frame[at + _HEADER_SIZE - 1]  # the header ends with their count
        while at < end and frame[at] >= record.HEADER_SIZE:
            at += 1 + frame[at]
    return at == end


class Relay:
    def __init__(self, config: Config, delivered: "list[bytes]") -> None:
        self.routed = False  # whether a cable is within reach
        self.dropped = 0
        self.full = False  # whether this node's cable is behind, so that children must keep their records
        self._config = config
        self._delivered = delivered
        self.collecting = False
        self._queue = bytearray(config.relay_bytes)  # records, oldest first, each after a byte for its length
        self._used = 0
        self._batch = 0  # bytes at the queue's head that await their acknowledgement
        self._number = 0  # of that batch
        self._stamp = self._distance = self._news = 0
        self._parent = _NOBODY
        self._taken = array("h", [-1] * len(config.neighbours))  # each child's latest batch number
        self._owed: "list[int]" = []  # children to acknowledge; never more than there are neighbours

    def collect(self, on: bool, epoch: int, full: bool = False) -> None:
        """Says whether a host is listening on this node's cable, and whether that is behind."""
        self.full = full
        if on != self.collecting:
            self.collecting = self.routed = on
            self._parent = _NOBODY
            self.begin(epoch)
        while on and self._used:
            self._delivered.append(bytes(self._queue[1 : 1 + self._queue[0]]))
            self._remove(1 + self._queue[0])

    def begin(self, epoch: int) -> None:
        if self.collecting:
            self._stamp, self._distance, self._news = epoch & 0xFFFF, 0, _NEWS_ROUNDS
        elif (epoch - self._stamp) & 0xFFFF > 1:
            self.routed = False

    def busy(self) -> bool:
        """Whether there is reason to send in an idle round."""
        return self.routed and bool(self._used or self._owed or self._news)

    def put(self, data: bytes) -> None:
        """Queues one of this node's own records. With no room, the oldest gives way."""
        if self.collecting:
            return
        while self._used + 1 + len(data) > len(self._queue):
            self._remove(1 + self._queue[0])
            self.dropped += self.routed  # with no cable in reach, nobody was waiting for it
        self._queue[self._used] = len(data)
        self._queue[self._used + 1 : self._used + 1 + len(data)] = data
        self._used += 1 + len(data)

    def _remove(self, size: int) -> None:
        self._used -= size
        self._queue[: self._used] = self._queue[size : size + self._used]
        self._batch = 0

    def write(self, frame: bytearray, at: int, limit: int) -> int:
        """Writes the trailer at `at` if it fits before `limit`; returns where the frame's content ends."""
        if at + OVERHEAD > limit:
            return at
        if not self._batch:
            while self._batch < self._used:
                size = self._batch + 1 + self._queue[self._batch]
                if at + OVERHEAD + size > limit:
                    break
                self._batch = size
            if self._batch:
                self._number = (self._number + 1) & 0xFF
        acks = min(len(self._owed), _MAX_ACKS)
        pack_into(_HEADER, frame, at, self._stamp, self._distance, self._parent, self._number, acks)
        end = at + _HEADER_SIZE
        for _ in range(acks):
            child = self._owed.pop(0)
            pack_into(_ACK, frame, end, self._config.neighbours[child], self._taken[child])
            end += _ACK_SIZE
        if self._batch and end + self._batch <= limit:
            frame[end : end + self._batch] = memoryview(self._queue)[: self._batch]
            end += self._batch
        self._news = max(0, self._news - 1)
        return end

    def read(self, j: int, frame: "Buffer", at: int, end: int, epoch: int) -> None:
        """Takes in the trailer of an authentic frame from neighbour `j`."""
        stamp, distance, parent, number, acks = unpack_from(_HEADER, frame, at)
        sender, own = self._config.neighbours[j], self._config.node
        at += _HEADER_SIZE
        for _ in range(acks):
            if self._batch and unpack_from(_ACK, frame, at) == (own, self._number):
                self._remove(self._batch)
            at += _ACK_SIZE
        if parent != own:
            self._taken[j] = -1
            if not self.collecting and (epoch - stamp) & 0xFFFF <= 1:
                self._consider(sender, stamp, min(distance + self._config.costs[j], 0xFFFF))
        elif at < end and self.routed and (number == self._taken[j] or self._take(frame, at, end)):
            self._taken[j] = number
            if j not in self._owed:
                self._owed.append(j)

    def _consider(self, sender: int, stamp: int, distance: int) -> None:
        """Takes the route through `sender` if it is better. The upper half of `newer` means older."""
        newer = (stamp - self._stamp) & 0xFFFF
        if not self.routed or 0 < newer < 0x8000 or (newer == 0 and distance < self._distance):
            self.routed, self._news = True, _NEWS_ROUNDS
            self._stamp, self._distance, self._parent = stamp, distance, sender
            self._owed.clear()

    def _take(self, frame: "Buffer", at: int, end: int) -> bool:
        """Takes a child's whole batch, or refuses it."""
        if self.full:
            return False
        if self.collecting:
            while at < end:
                self._delivered.append(bytes(frame[at + 1 : at + 1 + frame[at]]))
                at += 1 + frame[at]
            return True
        # Half of the queue stays free for this node's own records; a refused child tries again.
        if self._used + end - at > len(self._queue) // 2:
            return False
        self._queue[self._used : self._used + end - at] = frame[at:end]
        self._used += end - at
        return True
