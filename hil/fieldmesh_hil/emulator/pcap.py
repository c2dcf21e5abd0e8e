"""Writes frames as a sniffer in monitor mode would see them: radiotap, then an ESP-NOW action frame."""

import struct
import zlib
from collections import Counter
from typing import IO

_RADIOTAP_LINK = 127
_ESPRESSIF = b"\x18\xfe\x34"
_EVERYONE = b"\xff" * 6
_ACTION_FRAME = 0x00D0
_VENDOR_CATEGORY, _VENDOR_ELEMENT = 127, 221
_ESPNOW_TYPE, _ESPNOW_VERSION = 4, 1


def made_up_mac(node: int) -> bytes:
    """Locally administered, and ending in the node's index."""
    return b"\x02\xfe\x5b\x00" + node.to_bytes(2)


class Capture:
    def __init__(self, file: IO[bytes], channel: int) -> None:
        self._file = file
        self._sent = Counter[bytes]()
        megahertz = 2484 if channel == 14 else 2407 + 5 * channel
        # Three fields: flags (a checksum ends the frame), rate (1 Mbit/s) and channel (2.4 GHz, CCK).
        self._radiotap = struct.pack("<BxHIBBHH", 0, 14, 0b1110, 0x10, 2, megahertz, 0x00A0)
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, _RADIOTAP_LINK))

    def add(self, time_us: int, mac: bytes, frame: bytes) -> None:
        count = self._sent[mac]
        self._sent[mac] += 1
        header = struct.pack("<HH6s6s6sH", _ACTION_FRAME, 0, _EVERYONE, mac, _EVERYONE, count % 4096 << 4)
        # A radio fills these four bytes at random. A checksum looks the same, and keeps runs repeatable.
        action = struct.pack("<B3sI", _VENDOR_CATEGORY, _ESPRESSIF, zlib.crc32(frame))
        element = struct.pack(
            "<BB3sBB", _VENDOR_ELEMENT, 5 + len(frame), _ESPRESSIF, _ESPNOW_TYPE, _ESPNOW_VERSION
        )
        body = header + action + element + frame
        packet = self._radiotap + body + struct.pack("<I", zlib.crc32(body))
        self._file.write(struct.pack("<IIII", *divmod(time_us, 1_000_000), len(packet), len(packet)) + packet)
