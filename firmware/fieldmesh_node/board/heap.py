"""Gives the heap room for garbage, so that it can be collected when the node has time."""

import gc

_ROOM_BYTES = 24_000
_PIECE_BYTES = 240

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def grow() -> "Any":
    """Returns a piece of the new room, which must be kept: MicroPython gives an empty area back.

    The heap grows only when an allocation fails after a collection. A node that just fits would never
    make it grow, and would collect garbage all the time.
    """
    gc.collect()
    chain: "Any" = (None, None)
    try:
        for _ in range(_ROOM_BYTES // _PIECE_BYTES):
            chain = (chain, bytearray(_PIECE_BYTES))
    except MemoryError:
        pass
    return chain[1]
