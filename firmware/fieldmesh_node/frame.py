"""The radio frame: a header, the task's payload, an optional relay trailer and a tag.

The tag is HMAC-SHA256 under the network key, over the design's id and all bytes before the tag,
cut to 8 bytes.
"""

from hashlib import sha256
from struct import calcsize, pack_into, unpack_from

VERSION = 1
MAX_SIZE = 250  # what every ESP-NOW release carries
RING_BYTES = 4096  # what the board loop asks of ESP-NOW for frames that wait to be read
TAG_SIZE = 8

# version, network, sender, epoch, round, phase (microseconds into the round), plan, proposal (for the next
# epoch's plan), calm, payload size
_HEADER = "<BHHIIIHHHB"
# Places in an opened header. It is a plain tuple, since a named one would cost each frame an allocation.
SENDER, EPOCH, ROUND, PHASE, PLAN, PROPOSAL, CALM, PAYLOAD_SIZE = range(2, 10)
HEADER_SIZE = calcsize(_HEADER)
MAX_PAYLOAD = MAX_SIZE - HEADER_SIZE - TAG_SIZE

BEACON = 0xFFFF  # in place of calm: the sender keeps time but takes no part in the work

TYPE_CHECKING = False
if TYPE_CHECKING:
    Buffer = bytes | bytearray | memoryview


def airtime_us(size: int) -> int:
    """Time on the air at ESP-NOW's default 1 Mbit/s: a preamble, 43 bytes of framing and the frame."""
    return 192 + 8 * (43 + size)


class Seal:
    """Signs and checks the frames of one design under one key."""

    def __init__(self, key: bytes, design: str) -> None:
        # HMAC as in RFC 2104, which MicroPython lacks: the key fills one 64-byte block, under two pads.
        if len(key) > 64:
            key = sha256(key).digest()
        key += bytes(64 - len(key))
        self._inner = bytes(byte ^ 0x36 for byte in key) + design.encode()
        self._outer = bytes(byte ^ 0x5C for byte in key)
        self._network = int(design[:4], 16)
        self._digest = bytearray(32)
        self._tag = memoryview(self._digest)[:TAG_SIZE]

    def _sign(self, body: "Buffer") -> None:
        """Leaves the tag in `_tag`. Slicing each digest would allocate on MicroPython."""
        inner = sha256(self._inner)
        inner.update(body)
        outer = sha256(self._outer)
        outer.update(inner.digest())
        self._digest[:] = outer.digest()

    def close(self, frame: bytearray, end: int, *header: int) -> bytes:
        """The finished frame. `header` runs from sender to payload size; the content stops at `end`."""
        pack_into(_HEADER, frame, 0, VERSION, self._network, *header)
        body = bytes(memoryview(frame)[:end])
        self._sign(body)
        return body + self._tag

    def is_foreign(self, frame: "Buffer") -> bool:
        """Whether the frame does not even claim to belong to this design."""
        # The header begins with the version's byte and the network's two, the low one first.
        return len(frame) < 3 or frame[0] != VERSION or frame[1] | frame[2] << 8 != self._network

    def open(self, frame: "Buffer") -> "tuple[int, ...] | None":
        """The header of an authentic frame, otherwise None."""
        end = len(frame) - TAG_SIZE
        if end < HEADER_SIZE or frame[0] != VERSION or frame[1] | frame[2] << 8 != self._network:
            return None
        frame = memoryview(frame)
        self._sign(frame[:end])
        if frame[end:] != self._tag:
            return None
        header = unpack_from(_HEADER, frame)
        return header if HEADER_SIZE + header[PAYLOAD_SIZE] <= end else None
