"""Keeps out a board that has been replaced, should it come back. Loaded only near a replacement.

A board that took an id over broadcasts a claim once an epoch, under the same tag as a frame:

    0xC1, node (u16), time of the deploy (u32), MAC (6 bytes), tag

The latest claim to an id holds. Whoever hears it keeps it on flash, and from then on drops frames with that
id from any other MAC.
"""

import time
from struct import pack, unpack_from

import machine

from fieldmesh_node import record
from fieldmesh_node.frame import CLAIM, CLAIM_SIZE, SENDER, TAG_SIZE

_LAYOUT = "<BHI6s"
_REPEATS = 8  # after a boot: so many at intervals, and so many with the first frames
_CALL_MS = 50

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Board = Any  # that of `loop`, which imports this module


class Claims:
    """`path` is the file that keeps them. `own` is the time of this board's claim, or 0."""

    def __init__(self, board: "Board", path: str, own: int) -> None:
        self.seen: "dict[int, str]" = {}  # by fault: the id's index and the MAC of a second board
        self._board, self._path = board, path
        self._mac = machine.unique_id()
        self._holders: "dict[int, tuple[int, bytes, bytes]]" = {}  # by node: time, MAC and the claim itself
        self._announced = -1  # epoch
        self._first_frames = self._first_calls = _REPEATS
        self._called_ms = time.ticks_ms()
        try:
            with open(path, "rb") as file:
                kept = file.read()
        except OSError:
            kept = b""
        for at in range(0, len(kept), CLAIM_SIZE):
            self._learn(kept[at : at + CLAIM_SIZE])
        if own:
            self._learn(board.node.seal.signed(pack(_LAYOUT, CLAIM, board.node.config.node, own, self._mac)))

    def _learn(self, claim: bytes) -> bool:
        """Whether these bytes are an authentic claim, and later than the one that held."""
        if len(claim) != CLAIM_SIZE or self._board.node.seal.signed(claim[:-TAG_SIZE]) != claim:
            return False
        _, node, when, mac = unpack_from(_LAYOUT, claim)
        if node in self._holders and (when, mac) <= self._holders[node][:2]:
            return False
        self._holders[node] = when, mac, claim
        return True

    def successor(self) -> str:
        """The MAC of the board that has taken this one's id, if one has."""
        holder = self._holders.get(self._board.node.config.node)
        return holder[1].hex() if holder and holder[1] != self._mac else ""

    def announce(self, spoke: bool) -> None:
        """Once an epoch, and often after a boot: the old board must not get a word in before this one."""
        board, node, now_ms = self._board, self._board.node, time.ticks_ms()
        if spoke and node.working and node.epoch != self._announced:
            self._announced = node.epoch
        elif spoke and self._first_frames:  # neighbours that sleep hear only these
            self._first_frames -= 1
        elif self._first_calls and time.ticks_diff(now_ms, self._called_ms) > _CALL_MS:
            self._first_calls, self._called_ms = self._first_calls - 1, now_ms
        else:
            return
        if node.config.node in self._holders and not (board.silent or self.successor()):
            board.radio.send(self._holders[node.config.node][2])

    def admits(self, frame: bytearray, mac: bytes) -> bool:
        """Whether the kernel is to have this frame, which came from that MAC."""
        node = self._board.node
        if len(frame) == CLAIM_SIZE and frame[0] == CLAIM:
            if self._learn(bytes(frame)):
                self._keep()
            return False
        sender = frame[3] | frame[4] << 8 if len(frame) > 4 else -1
        holder = self._holders.get(sender)
        if holder[1] == mac if holder else sender != node.config.node:
            return True
        header = node.seal.open(frame)
        if header and mac:
            fault = record.KEPT_OUT if holder else record.SAME_ID
            self.seen[fault] = "%d %s" % (header[SENDER], mac.hex())
        return header is None

    def _keep(self) -> None:
        try:
            with open(self._path, "wb") as file:
                for holder in self._holders.values():
                    file.write(holder[2])
        except OSError:
            self._board.history.errors += 1
