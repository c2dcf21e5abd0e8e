"""Log records: a binary form for the radio, and a checksummed line of text for serial and flash.

    kind (u8), status (u8), node (u16), epoch (u32), plan (u16), round (u16), first (u16), values
    @fm1 DESIGN BASE64 CRC

Values are float32, or u16 in a health record. A long list is split over several records, each with
the index of its `first` value.
"""

from binascii import a2b_base64, b2a_base64, crc32
from struct import calcsize, pack, unpack_from

# Kinds
READING = 1  # the epoch has begun; the values are the reading
RESULT = 2  # the task's result; `round` is when it settled
HEALTH = 3  # what the radio met in the epoch; `round` is over how many rounds it counted
BOOT = 4  # the node has started; the status is the reset cause, the epoch the first it may join
APP = 5  # from the user's app; it has no values, but a body that `app_runner` lays out
FAULT = 6  # what a board knows to be wrong; it has no values, but a text. See `board.faults`.
POWER = 15  # how a node on a battery has spent its time since it started

# Status of a result
SETTLED = 0
MOVING = 1  # the network had not come to rest
SILENCE = 2  # a neighbour was not heard, or took no part
RUNAWAY = 3  # the recursion left its range
LEFT_OUT = 4  # the others went on without this node
MISSED = 5  # the clock jumped over too much of the epoch
UNDETERMINED = 6  # the readings present do not fix the answer
INEXACT = 7  # the method cannot reach the central answer here
MISFIT = 8  # the readings contradict the model that the result rests on

# Status of a reading
PRESENT = 0
ABSENT = 1
TOO_WIDE = 2  # there was one, of more than MAX_VALUES values, which are left out

# Status of a fault
SENSOR_FAILED = 1
RADIO_RESTARTED = 2
RADIO_OVERFLOWED = 3
FLASH_FAILED = 4
PROGRAM_FAILED = 5  # with the exception that ended the boot before
KEPT_OUT = 6  # a board that has been replaced was heard
SAME_ID = 7  # another board was heard with this node's id

# Values of a health record. From HEARD on: per neighbour, the rounds in which it was heard.
SENT = 0
AIRTIME_MS = 1
REJECTED = 2  # damaged or forged frames
FOREIGN = 3  # frames of another design or program
STALE = 4  # authentic frames that were late, repeated or replayed
STALENESS = 5  # mean square of the rounds since a neighbour was heard, in sixteenths
DROPPED = 6  # records for which the relay had no room
HEARD = 7

# Values of a power record. A node that never sleeps gives only the first.
VOLTS = 0  # of its battery; NaN if it has no pin for that
PERIODS = 1  # over which the next three are totals
LISTENING_S = 2
WAKING_S = 3
SENDING_S = 4
START_S = 5  # awake before those periods: finding the others, and trying its sleep clock

MAX_VALUES = 32
SET_BITS = 24  # a float32 holds every integer of so many bits
HEADER = "<BBHIHHH"
HEADER_SIZE = calcsize(HEADER)
_PREFIX = "@fm1 "

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def _code(kind: int) -> str:
    return "H" if kind == HEALTH else "f"


def encode(
    kind: int, status: int, node: int, epoch: int, plan: int, round: int, values: "Sequence[float]"
) -> "list[bytes]":
    """As many records as the values need."""
    records = []
    for first in range(0, len(values) or 1, MAX_VALUES):
        part = values[first : first + MAX_VALUES]
        layout = HEADER + _code(kind) * len(part)
        records.append(pack(layout, kind, status, node, epoch, plan, round, first, *part))
    return records


def set_values(nodes: "Sequence[int]", count: int) -> "list[float]":
    """A set of the `count` nodes, as values that follow a result's own: a bit each, `SET_BITS` to a value."""
    values = [0.0] * ((count + SET_BITS - 1) // SET_BITS)
    for node in nodes:
        values[node // SET_BITS] += 1 << node % SET_BITS
    return values


class Record:
    """One record, unpacked. Raises ValueError for bytes that are none."""

    def __init__(self, data: bytes) -> None:
        if len(data) < HEADER_SIZE or not (READING <= data[0] <= FAULT or data[0] == POWER):
            raise ValueError("not a record")
        fields: "tuple[int, ...]" = unpack_from(HEADER, data)
        self.kind, self.status, self.node, self.epoch, self.plan, self.round, self.first = fields
        code = _code(self.kind)
        count, rest = divmod(0 if APP <= self.kind <= FAULT else len(data) - HEADER_SIZE, calcsize(code))
        if rest or count > MAX_VALUES or len(data) > HEADER_SIZE + 4 * MAX_VALUES:
            raise ValueError("not a record")
        self.values: "tuple[float, ...]" = unpack_from("<" + code * count, data, HEADER_SIZE)


def to_line(design: str, record: bytes) -> str:
    """A record as text, with no line ending."""
    text = _PREFIX + design + " " + b2a_base64(record).decode().strip()
    return "%s %08x" % (text, crc32(text.encode()))


def from_line(line: str) -> "tuple[str, bytes] | None":
    """The design and record in a line, or None. Boot noise before the record does no harm."""
    at = line.rfind(_PREFIX)
    parts = line[at:].split() if at >= 0 else []
    if len(parts) != 4:
        return None
    try:
        if "%08x" % crc32(" ".join(parts[:3]).encode()) != parts[3]:
            return None
        return parts[1], a2b_base64(parts[2].encode())
    except ValueError:
        return None
