"""Passes records, hop by hop, toward whichever node has a cable.

The trailer rides behind the payload of the frames that a node sends anyway:

    stamp (u16), distance (u16), parent (u16), batch number (u8), count of acknowledgements (u8),
    acknowledgements (child u16, batch number u8), records (length u8, bytes)

A collecting node stamps its route with the epoch. Others take the newest stamp and then the
shortest distance, so routes have no loops, mend every epoch and lapse when the cable goes. A batch
is repeated until the parent acknowledges it. A record may arrive twice; the host drops repeats.

With `config.brief`, records are queued and sent in the short form of `brief.py`.

A stamp is the low 16 bits of an epoch, so the differences of stamps are taken modulo 2^16.
"""

from array import array
from struct import pack, pack_into, unpack_from

from fieldmesh_node import brief, record, ticks
from fieldmesh_node.config import Config

_HEADER = "<HHHBB"
_HEADER_SIZE = 8
_ACK = "<HB"
_ACK_SIZE = 3
_MAX_ACKS = 4  # for which a batch leaves room
OVERHEAD = _HEADER_SIZE + _ACK_SIZE * _MAX_ACKS
MOST_WAITING = 16  # records before the cable, beyond which a collecting node says that it is full
_NOBODY = 0xFFFF
_NEWS_ROUNDS = 8  # how often a new route is announced while the network is idle
_BRIEF_NEWS_ROUNDS = 3
_MOST_TRIES = 6  # frames with no sign of the parent, after which a batch is no reason to stay awake
_EXPECT_ROUNDS = 2  # for which a node stays awake after it has heard records further from the cable
_LONGEST_JUMP = 0x2000  # epochs. After more, the half of an epoch in a short record may mislead.
_SAVED = "<BHHHB"  # whether routed, stamp, distance, parent, batch number
_SAVED_SIZE = 8

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from fieldmesh_node.frame import Buffer


def is_trailer(frame: "Buffer", at: int, end: int, short: bool = False) -> bool:
    """Whether these bytes are none at all, or a header, its acknowledgements and whole records."""
    if at + _HEADER_SIZE <= end:
        at += _HEADER_SIZE + _ACK_SIZE * frame[at + _HEADER_SIZE - 1]  # the header ends with their count
        least = brief.LEAST_SIZE if short else record.HEADER_SIZE
        while at < end and frame[at] >= least:
            at += 1 + frame[at]
    return at == end


def _entries(data: "Buffer", at: int, end: int) -> "Iterator[bytes]":
    while at < end:
        yield bytes(data[at + 1 : at + 1 + data[at]])
        at += 1 + data[at]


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
        self._epoch = self._stamp = self._distance = self._news = 0
        self._tries = self._expecting = 0
        self._offered = -2  # the latest epoch in which this node offered its cable
        self._parent = _NOBODY
        self._taken = array("h", [-1] * len(config.neighbours))  # each child's latest batch number
        self._owed: "list[int]" = []  # children to acknowledge; never more than there are neighbours
        self._repeats: "list[int]" = []  # those acknowledged in the latest frame, which may have been lost

    def collect(self, on: bool, epoch: int, full: bool = False) -> None:
        """Says whether a host is listening on this node's cable, and whether that is behind."""
        self.full = full
        if on != self.collecting:
            self.collecting = self.routed = on
            self._parent = _NOBODY
            self.begin(epoch)
        if on and self._used:
            self._deliver(self._queue, 0, self._used)
            self._remove(self._used)

    def begin(self, epoch: int) -> None:
        if self._config.brief and abs(ticks.diff(epoch, self._epoch)) > _LONGEST_JUMP:
            whole = [data for data in _entries(self._queue, 0, self._used) if data[0] < brief.SHORT]
            self._remove(self._used)
            for data in whole:
                self._append(data)
        self._epoch, self._tries = epoch, 0
        if self.collecting:
            self._stamp, self._distance, self._offered = epoch & 0xFFFF, 0, epoch
            self._announce()
        elif (epoch - self._stamp) & 0xFFFF > 1:
            self.routed = False

    def _announce(self) -> None:
        self._news = _BRIEF_NEWS_ROUNDS if self._config.brief else _NEWS_ROUNDS

    def is_relied_on(self) -> bool:
        """Whether others may count on this node's cable. They do until its route has lapsed."""
        return 0 <= ticks.diff(self._epoch, self._offered) <= 1

    def busy(self) -> bool:
        """Whether there is reason to send in an idle round."""
        return self.routed and bool(self._used or self._owed or self._news or self._expecting)

    def has_records(self) -> bool:
        """Whether any wait for a parent that seems to be there."""
        return self.routed and self._used > 0 and self._tries < _MOST_TRIES

    def holds(self) -> bool:
        """Whether there is reason to stay awake."""
        return self.has_records() or (self.routed and bool(self._owed or self._expecting))

    def put(self, data: bytes) -> None:
        """Queues one of this node's own records. With no room, the oldest gives way."""
        if not self.collecting:
            self._append(brief.shorten(data) if self._config.brief else data)

    def _append(self, data: "Buffer") -> None:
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
        short = self._config.brief
        self._expecting = max(0, self._expecting - 1)
        if at + (_HEADER_SIZE if short else OVERHEAD) > limit:
            return at
        if not self._batch:
            while self._batch < self._used:
                size = self._batch + 1 + self._queue[self._batch]
                if at + OVERHEAD + size > limit:
                    break
                self._batch = size
            if self._batch:
                self._number = (self._number + 1) & 0xFF
        # A payload that has grown can crowd out a batch, which keeps its size until it is acknowledged.
        batch = self._batch if at + OVERHEAD + self._batch <= limit else 0
        room = (limit - at - _HEADER_SIZE - batch) // _ACK_SIZE
        if not short:
            room = _MAX_ACKS
            fits = at + _HEADER_SIZE + _ACK_SIZE * min(len(self._owed), room) + self._batch <= limit
            batch = self._batch if fits else 0
        children = self._owed[:room]
        del self._owed[:room]
        if short:
            again = [j for j in self._repeats if j not in children and self._taken[j] >= 0]
            self._repeats, children = children, (children + again)[:room]
        pack_into(_HEADER, frame, at, self._stamp, self._distance, self._parent, self._number, len(children))
        end = at + _HEADER_SIZE
        for child in children:
            pack_into(_ACK, frame, end, self._config.neighbours[child], self._taken[child] & 0xFF)
            end += _ACK_SIZE
        if batch:
            frame[end : end + batch] = memoryview(self._queue)[:batch]
            end += batch
            self._tries = min(self._tries + 1, _MOST_TRIES)
        self._news = max(0, self._news - 1)
        return end

    def read(self, j: int, frame: "Buffer", at: int, end: int, epoch: int) -> None:
        """Takes in the trailer of an authentic frame from neighbour `j`."""
        stamp, distance, parent, number, acks = unpack_from(_HEADER, frame, at)
        sender, own = self._config.neighbours[j], self._config.node
        at += _HEADER_SIZE
        if sender == self._parent:
            self._tries = 0
        for k in range(acks if self._batch else 0):
            if self._batch and unpack_from(_ACK, frame, at + _ACK_SIZE * k) == (own, self._number):
                self._remove(self._batch)
        at += _ACK_SIZE * acks
        if at < end and distance > self._distance and self._config.brief:
            self._expecting = _EXPECT_ROUNDS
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
            self.routed = True
            self._announce()
            self._stamp, self._distance, self._parent = stamp, distance, sender
            self._owed.clear()

    def _take(self, frame: "Buffer", at: int, end: int) -> bool:
        """Takes a child's whole batch, or refuses it."""
        if self.full:
            return False
        if self.collecting:
            self._deliver(frame, at, end)
            return True
        # Half of the queue stays free for this node's own records; a refused child tries again.
        if self._used + end - at > len(self._queue) // 2:
            return False
        self._queue[self._used : self._used + end - at] = frame[at:end]
        self._used += end - at
        return True

    def _deliver(self, data: "Buffer", at: int, end: int) -> None:
        for entry in _entries(data, at, end):
            try:
                self._delivered.append(brief.expand(entry, self._epoch) if self._config.brief else entry)
            except IndexError:
                continue  # from a faulty node

    def save(self, room: int) -> bytes:
        """The route, and the newest records that fit `room` bytes with it."""
        at = 0
        while at < self._used and _SAVED_SIZE + self._used - at > room:
            at += 1 + self._queue[at]
        routed = self.routed and not self.collecting
        route = pack(_SAVED, routed, self._stamp, self._distance, self._parent, self._number)
        return route + self._queue[at : self._used]

    def restore(self, data: bytes) -> None:
        routed, self._stamp, self._distance, self._parent, self._number = unpack_from(_SAVED, data)
        self.routed = bool(routed)
        for entry in _entries(data, _SAVED_SIZE, len(data)):
            self._append(entry)
