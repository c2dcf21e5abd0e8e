"""Carries each node's report, hop by hop, to the node with the cable. It needs no design to do so.

A report is the fields of LAYOUT, and then the chip, the node's id and any trouble, as three lines of text.
On the air it follows the short address (u16) of the parent, who acknowledges it by its `name_of`.
"""

from struct import calcsize, pack, unpack_from

# MAC, serial number, stamp, state, number of the package held, its pages held, number of the latest release
# installed or refused, hops to the cable, version of bytecode, claim, design, and the hashes in the names of
# the code, the config, the replayed readings and the signer's key
LAYOUT = "<6sBIBIHIBBI8s6s6s6s6s"
SIZE = calcsize(LAYOUT)
MOST_BYTES = 210
NAME_BYTES = 32  # of a node's id
ACK_SIZE = 3
NO_ROUTE = 255  # hops

# States
WAITING = 0  # for a package, or for its pages
UNPACKING = 1
READY = 2  # to switch; or it has the whole package, and nothing in it is for this node
ORDERED = 3
ON_TRIAL = 4
FAILED = 5
PAUSED = 128  # is added by a node that has stopped measuring, for lack of memory

_MOST_QUEUED = 24
_MOST_ACKS = 4  # in a frame
_MOST_TRIES = 5  # before another parent is sought
_RETRY_BEATS = 2  # and up to twice as many again, at random

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


def name_of(report: bytes) -> bytes:
    """The end of its MAC, and its serial number."""
    return report[4:7]


class Reports:
    def __init__(self, random: "Callable[[int], int]") -> None:
        self.hops = NO_ROUTE
        self.queue: "list[bytes]" = []  # at most one for each MAC, oldest first
        self._random = random
        self._parent = self._tries = self._wait = 0
        self._owed: "list[bytes]" = []

    def hear_route(self, sender: int, hops: int, new_wave: bool) -> None:
        """Routes are made anew with each stamp, so a loop or a dead parent does not last."""
        lost = self._tries >= _MOST_TRIES and sender != self._parent and hops <= self.hops
        if hops < NO_ROUTE - 1 and (new_wave or hops + 1 < self.hops or (lost and self.hops)):
            self._parent, self.hops, self._tries = sender, hops + 1, 0

    def put(self, report: bytes, own: bool = False) -> bool:
        """False if there is no room. A node's later report takes the place of its earlier one."""
        for place, other in enumerate(self.queue):
            if other[:6] == report[:6]:
                self.queue[place] = report
                return True
        if len(self.queue) >= _MOST_QUEUED and not own:
            return False
        self.queue.append(report)
        return True

    def hear_report(self, own: int, data: bytes) -> None:
        if not SIZE <= len(data) - 2 <= MOST_BYTES or unpack_from("<H", data)[0] != own:
            return
        report = data[2:]
        if len(self._owed) < _MOST_QUEUED and self.put(report) and name_of(report) not in self._owed:
            self._owed.append(name_of(report))

    def hear_acks(self, sender: int, names: bytes) -> None:
        if self.queue and self.hops and sender == self._parent:
            for at in range(0, len(names), ACK_SIZE):
                if self.queue and names[at : at + ACK_SIZE] == name_of(self.queue[0]):
                    self.queue.pop(0)
                    self._tries = self._wait = 0

    def owes_acks(self) -> bool:
        return bool(self._owed)

    def take_acks(self) -> bytes:
        """Their count (u8), and the names."""
        names, self._owed = self._owed[:_MOST_ACKS], self._owed[_MOST_ACKS:]
        return bytes((len(names),)) + b"".join(names)

    def beat(self) -> None:
        self._wait = max(0, self._wait - 1)

    def report(self) -> "bytes | None":
        if self._wait or not (self.queue and 0 < self.hops < NO_ROUTE):
            return None
        self._tries = min(self._tries + 1, 2 * _MOST_TRIES)
        self._wait = _RETRY_BEATS + self._random(_RETRY_BEATS * (1 + self._tries))
        return pack("<H", self._parent) + self.queue[0]
