"""How ESP-NOW hands a received frame to the program: out of the ring, and into the table of senders."""

import link
import transceiver

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MAC_BYTES = 6


class _PeersTable(dict):  # type: ignore[type-arg]
    """Read-only. The driver unlocks it to add a sender, and leaves it so if that fails for lack of memory."""

    fixed = True

    def _changing(self) -> "Any":
        if _PeersTable.fixed:
            raise TypeError
        _senders.clear()
        return super()

    def __setitem__(self, key: object, value: object) -> None:
        self._changing().__setitem__(key, value)

    def __delitem__(self, key: object) -> None:
        self._changing().__delitem__(key)

    def clear(self) -> None:
        self._changing().clear()

    def pop(self, *arguments: object) -> "Any":
        return self._changing().pop(*arguments)

    def popitem(self) -> "Any":
        return self._changing().popitem()

    def setdefault(self, *arguments: object) -> "Any":
        return self._changing().setdefault(*arguments)

    def update(self, *arguments: "Any", **keywords: object) -> None:
        self._changing().update(*arguments, **keywords)

    def _entry(self, address: bytearray) -> "tuple[bytes, list[int]]":
        _PeersTable.fixed = False
        mac = bytes(address)
        super().setdefault(mac, [0, 0])
        _PeersTable.fixed = True
        return mac, self[mac]


peers_table = _PeersTable()
_senders: "dict[int, tuple[bytes, list[int]]]" = {}  # the same by number: looked up without allocating
_capacities: "dict[int, int]" = {}  # by id, of shortened buffers: Python cannot see their spare room
_header = bytearray(transceiver.RING_HEADER_BYTES)
_address = bytearray(_MAC_BYTES)
_torn = 0


def make_whole(buffer: "Any") -> None:
    """Gives a buffer back the length that it had before a short frame was read into it."""
    capacity = _capacities.get(id(buffer), 0)
    if len(buffer) < capacity and isinstance(buffer, bytearray):
        transceiver.restore_length(buffer, capacity)


def read_frame(data: "list[Any]") -> int:
    # Byte by byte, because unpacking would allocate, which the real driver does not.
    global _torn
    ring, header = transceiver.ring, _header
    address, buffer = _address, data[1]
    ring.readinto(header)
    length = header[1] | header[2] << 8 if transceiver.LONG_FRAMES else header[1]
    torn = _torn < link.settings["torn_reads"]
    _torn += torn
    if (
        torn
        or header[0] != transceiver.MAGIC
        or length > len(buffer)
        or ring.any() < _MAC_BYTES
        or (ring.readinto(address) and ring.any() < length)
    ):
        if transceiver.LONG_FRAMES:
            transceiver.empty_ring()
        raise ValueError("ESPNow.recv(): buffer error")
    ring.readinto(buffer, length)
    if isinstance(buffer, bytearray):
        _capacities[id(buffer)] = min(len(buffer), transceiver.MAX_PAYLOAD)
        buffer[length:] = b""
    number = 0
    for index in range(_MAC_BYTES):
        number = number << 8 | address[index]
    if number not in _senders:
        _senders[number] = peers_table._entry(address)
    mac, signal = _senders[number]
    stamp = header[-5] | header[-4] << 8 | header[-3] << 16 | header[-2] << 24
    if stamp >> 30:
        bytearray(1)  # on the chip, so large a number is an object on the heap
    data[0], signal[0], signal[1] = mac, header[-1] - 256, stamp
    if len(data) >= 4:
        data[2], data[3] = signal
    return length


def waiting() -> bool:
    transceiver.fill()
    return bool(transceiver.ring.any() >= transceiver.RING_HEADER_BYTES)
