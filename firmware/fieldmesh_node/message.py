"""Commands and replies on the serial line: JSON in a checksummed line of printable text.

    #fc1 [NUMBER, NAME, ARGUMENT, ...] CRC
    @fr1 [NUMBER, ERROR or null, VALUE] CRC

A command starts as a comment does, so it is harmless on a board that sits at the prompt.
"""

import json
from binascii import crc32

COMMAND = b"#fc1 "
REPLY = b"@fr1 "
MAX_COMMAND_BYTES = 250  # with its line ending; a board's input buffer holds 259

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def to_line(prefix: bytes, content: "list[Any]") -> bytes:
    text = prefix + json.dumps(content, separators=(",", ":")).encode()
    return text + (" %08x\n" % crc32(text)).encode()


def from_line(prefix: bytes, line: bytes) -> "Any":
    """The content of a line, or None. Noise before the prefix does no harm."""
    at = line.find(prefix)
    line = line[at:].rstrip()
    if at < 0 or line[-9:] != (" %08x" % crc32(line[:-9])).encode():
        return None
    try:
        return json.loads(line[len(prefix) : -9])
    except ValueError:
        return None
