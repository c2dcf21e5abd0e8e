"""The short form in which a record travels by radio. The node with the cable restores it byte for byte.

    kind * 64 + 16 if there is a plan + status (u8), node, low half of the epoch (u16), round, plan, values

Node, round, plan and a health record's values take 7 bits a byte, the low ones first, with the top bit set
in all but the last. Floats come in groups of up to seven after a mask, which has a bit for each that is not
zero and one above them all; only those are sent.

Any other record travels whole. Its first byte, the kind, is below `SHORT`.
"""

from struct import pack, unpack_from

from fieldmesh_node import record, ticks

SHORT = 64
LEAST_SIZE = 5
_ZERO = bytes(4)
_GROUP = 7

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.frame import Buffer


def _add(out: bytearray, number: int) -> None:
    while number > 127:
        out.append(number & 127 | 128)
        number >>= 7
    out.append(number)


def _take(data: "Buffer", at: int) -> "tuple[int, int]":
    """A number of at most 16 bits, and the place after it."""
    number = 0
    for shift in (0, 7, 14):
        number |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            break
    return number & 0xFFFF, at


def shorten(data: bytes) -> "Buffer":
    kind, status, node, _, plan, round, first = unpack_from(record.HEADER, data)
    if kind > record.HEALTH or status > 15 or first:
        return data
    out = bytearray((kind * SHORT + 16 * (plan > 0) + status,))
    _add(out, node)
    out.extend(data[4:6])
    _add(out, round)
    if plan:
        _add(out, plan)
    at, count = record.HEADER_SIZE, (len(data) - record.HEADER_SIZE) // 4
    if kind == record.HEALTH:
        for i in range(at, len(data), 2):
            _add(out, data[i] | data[i + 1] << 8)
    else:
        for first in range(0, count or 1, _GROUP):
            mask_at, size = len(out), min(count - first, _GROUP)
            out.append(1 << size)
            for i in range(size):
                value, at = data[at : at + 4], at + 4
                if value != _ZERO:
                    out[mask_at] |= 1 << i
                    out.extend(value)
    return out if len(out) < len(data) else data


def expand(data: bytes, near: int) -> bytes:
    """The whole record, whose epoch is within 2^15 of `near`. Raises IndexError if `data` is cut short."""
    if data[0] < SHORT:
        return data
    kind, plan = data[0] // SHORT, 0
    node, at = _take(data, 1)
    epoch = ticks.add(near, (((data[at] | data[at + 1] << 8) - (near & 0xFFFF) + 0x8000) & 0xFFFF) - 0x8000)
    round, at = _take(data, at + 2)
    if data[0] & 16:
        plan, at = _take(data, at)
    out = bytearray(pack(record.HEADER, kind, data[0] & 15, node, epoch, plan, round, 0))
    if kind == record.HEALTH:
        while at < len(data):
            value, at = _take(data, at)
            out.append(value & 0xFF)
            out.append(value >> 8)
        return bytes(out)
    while at < len(data):
        mask, at = data[at], at + 1
        while mask > 1:
            out.extend(data[at : at + 4] if mask & 1 else _ZERO)
            at, mask = at + 4 * (mask & 1), mask >> 1
    return bytes(out)
