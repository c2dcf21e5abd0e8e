"""Gives the heap room for garbage, so that it can be collected when the node has time."""

import gc

_ROOM_BYTES = 24_000
_PIECE_BYTES = 240

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def grow(limit: int) -> "Any":
    """Returns a piece of the new room, which must be kept: MicroPython gives an empty area back.

    The heap grows only when an allocation fails after a collection. A node that just fits would never
    make it grow, and would collect garbage all the time. `limit` is the heap that the board's profile
    counts on. An eighth of it is left for the collector's tables and for holes, so that a limit equal to
    the first heap takes nothing from Wi-Fi.
    """
    gc.collect()
    most = min(gc.mem_alloc() + _ROOM_BYTES, limit - limit // 8)
    chain: "Any" = (None, None)
    try:
        while gc.mem_alloc() + 2 * _PIECE_BYTES < most:
            chain = (chain, bytearray(_PIECE_BYTES))
    except MemoryError:
        pass
    return chain[1]
