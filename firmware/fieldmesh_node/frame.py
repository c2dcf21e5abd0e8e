"""The radio frame: a header, the task's payload, an optional relay trailer and a tag.

The tag is the first 8 bytes of one SHA-256 over a secret block, the length of all bytes before the tag,
and those bytes. docs/security.md says why that is sound.
"""

from hashlib import sha256
from struct import calcsize, pack_into, unpack_from

VERSION = 2
MAX_SIZE = 250  # what every ESP-NOW release carries
RING_BYTES = 4096  # what the board loop asks of ESP-NOW for frames that wait to be read
TAG_SIZE = 8
_BODY_AT = 66  # in what is hashed

# version, network, sender, epoch, round, phase (microseconds into the round), plan, proposal (for the next
# epoch's plan), calm, payload size
_HEADER = "<BHHIIIHHHB"
# Places in an opened header. It is a plain tuple, since a named one would cost each frame an allocation.
SENDER, EPOCH, ROUND, PHASE, PLAN, PROPOSAL, CALM, PAYLOAD_SIZE = range(2, 10)
HEADER_SIZE = calcsize(_HEADER)
MAX_PAYLOAD = MAX_SIZE - HEADER_SIZE - TAG_SIZE

DONE = 0x8000  # in place of calm, plus the rounds for which it stays: the sender has its result
CLAIM, CLAIM_SIZE = 0xC1, 21  # the first byte and the length of what `board.claims` sends
UPDATE, UPDATE_VERSION = 0xC2, 1  # the first two bytes of what the package `update` sends
ANY_DESIGN = "0000 update"  # under which those are signed
BEACON = 0xFFFF  # in place of calm: the sender keeps time but takes no part in the work

TYPE_CHECKING = False
if TYPE_CHECKING:
    Buffer = bytes | bytearray | memoryview


def airtime_us(size: int) -> int:
    """Time on the air at ESP-NOW's default 1 Mbit/s: a preamble, 43 bytes of framing and the frame."""
    return 192 + 8 * (43 + size)


def header_of(frame: "Buffer") -> "tuple[int, ...]":
    """Of a frame that is known to be authentic."""
    return unpack_from(_HEADER, frame)


class Seal:
    """Signs and checks the frames of one design under one key."""

    def __init__(self, key: bytes, design: str) -> None:
        # The secret block fills the hash's first 64 bytes, and the length takes the next two.
        self._hashed = bytearray(_BODY_AT + MAX_SIZE)
        self._hashed[:32] = sha256(sha256(key).digest() + design.encode()).digest()
        self._network = int(design[:4], 16)
        self._digest = bytearray(32)
        self._tag = memoryview(self._digest)[:TAG_SIZE]
        self._given = bytearray(MAX_SIZE)  # where a frame is cut down to its tag

    def _sign(self, frame: "Buffer", end: int) -> None:
        """Leaves the tag of `frame[:end]` in `_tag`.

        On MicroPython, reading a slice allocates. Assigning to one does not, within the buffer's first size.
        """
        hashed = self._hashed
        hashed[_BODY_AT:] = frame
        hashed[_BODY_AT + end :] = b""
        hashed[_BODY_AT - 2], hashed[_BODY_AT - 1] = end & 0xFF, end >> 8
        self._digest[:] = sha256(hashed).digest()

    def signed(self, content: bytes) -> bytes:
        """`content` with its tag, whether or not it makes sense as a frame."""
        self._sign(content, len(content))
        return content + self._tag

    def close(self, frame: bytearray, end: int, *header: int) -> bytes:
        """The finished frame. `header` runs from sender to payload size; the content stops at `end`."""
        pack_into(_HEADER, frame, 0, VERSION, self._network, *header)
        self._sign(frame, end)
        return bytes(memoryview(frame)[:end]) + self._tag

    def is_foreign(self, frame: "Buffer") -> bool:
        """Whether the frame does not even claim to belong to this design."""
        # The header begins with the version's byte and the network's two, the low one first.
        return len(frame) < 3 or frame[0] != VERSION or frame[1] | frame[2] << 8 != self._network

    def open(self, frame: "Buffer") -> "tuple[int, ...] | None":
        """The header of an authentic frame, otherwise None."""
        end = len(frame) - TAG_SIZE
        if end < HEADER_SIZE or frame[0] != VERSION or frame[1] | frame[2] << 8 != self._network:
            return None
        if end > MAX_SIZE - TAG_SIZE:
            return None
        self._sign(frame, end)
        given = self._given
        given[:] = frame
        given[:end] = b""
        if given != self._tag:
            return None
        header = unpack_from(_HEADER, frame)
        return header if HEADER_SIZE + header[PAYLOAD_SIZE] <= end else None
