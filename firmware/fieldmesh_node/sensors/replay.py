"""Stored readings, one row an epoch. The host writes the file with `encode`."""

# The file, little-endian:
#   "FMRP", version (16 bits), width (16), rows (32), CRC-32 of these
#   per row: width float32 values, NaN where missing, and their CRC-32 started from the row's number
# A checksum per row lets a board check only what it reads, and a damaged row costs only one epoch.

import struct
from array import array
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MAGIC = b"FMRP"
_VERSION = 1
_HEADER = "<4sHHI"
_HEADER_BYTES = 16  # with its checksum


def _checksum(data: "Any", start: int) -> bytes:
    return struct.pack("<I", crc32(data, start))


def encode(rows: int, width: int, data: bytes) -> bytes:
    """The file for `data`, which holds rows x width little-endian float32 values, row after row."""
    if rows < 1 or not 1 <= width <= 0xFFFF or len(data) != 4 * rows * width:
        raise ValueError("%d bytes are not %d rows of %d values" % (len(data), rows, width))
    header = struct.pack(_HEADER, _MAGIC, _VERSION, width, rows)
    parts = [header, _checksum(header, 0)]
    for row in range(rows):
        values = data[4 * width * row : 4 * width * (row + 1)]
        parts += (values, _checksum(values, row))
    return b"".join(parts)


class Driver:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self._path = settings["path"]
        with open(self._path, "rb") as file:
            header = file.read(_HEADER_BYTES)
        if header[:4] != _MAGIC or header[12:] != _checksum(header[:12], 0):
            raise ValueError("not a replay file")
        _, version, width, self._rows = struct.unpack_from(_HEADER, header)
        if version != _VERSION:
            raise ValueError("replay version %d" % version)
        self.values = array("f", [0.0] * width)

    def measure(self, epoch: int) -> "array[float]":
        row = epoch % self._rows
        size = 4 * len(self.values)
        # Not held open: an open file keeps a cache in the heap, and nothing ever closes a sensor.
        with open(self._path, "rb") as file:
            file.seek(_HEADER_BYTES + row * (size + 4))
            if file.readinto(self.values) != size or file.read(4) != _checksum(self.values, row):
                raise ValueError("row %d is damaged" % row)
        return self.values
