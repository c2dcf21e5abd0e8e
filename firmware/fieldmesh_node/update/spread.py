"""Spreads a package from neighbour to neighbour, a page at a time, as Deluge does (Hui and Culler, 2004).

    request   package (low u16 of its number), page (u16), who is asked (u16), a bit for each piece (u32)
    piece     package (u16), page (u16), index (u8), data

A node asks one neighbour that is ahead for the pieces that it lacks, and takes any that it overhears. It
holds its request back while others nearby are busy with the same page or an earlier one. So few send at
once, and one broadcast serves many.
"""

from struct import pack, unpack_from

from fieldmesh_node.update.package import PIECE_BYTES, PIECES, Package

_REQUEST, _PIECE = "<HHHI", "<HHB"
_REQUEST_SIZE, _PIECE_AT = 10, 5
_ALL = (1 << PIECES) - 1
_QUIET_BEATS = 4  # and as many again at random, before a request
_MOST_HELD_BEATS = 80
_MOST_ASKS = 4  # of a neighbour that sends nothing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Spread:
    """For package `number`. With `fetching` it takes pages in; without, it only hands out those it has.

    A beat is one chance to send: a round, or between epochs a few tens of milliseconds.
    """

    def __init__(self, package: Package, number: int, fetching: bool, random: "Callable[[int], int]") -> None:
        self._package, self._number, self.fetching, self._random = package, number, fetching, random
        self._pieces = [b""] * PIECES  # of the page that is being fetched
        self._missing = _ALL
        self._source, self._source_has, self._asks = 0, 0, 0
        self._quiet = self._held = 0  # beats until it may ask; beats for which it has wanted to
        self._serving = self._owed = self._index = 0  # a page, its pieces asked for, and the one sent last

    def have(self) -> int:
        return self._package.have if self._package.number == self._number else 0

    def is_wanted(self, page: int) -> bool:
        return self.fetching and page == self.have() and not (page and self._package.is_whole())

    def hear_offer(self, sender: int, have: int) -> None:
        """The neighbour heard last is likely to be one that is heard well. One that serves is kept."""
        if have > self.have() and (self._asks or self._source_has <= self.have() or sender == self._source):
            self._source, self._source_has, self._asks = sender, have, 0

    def hear_request(self, own: int, data: bytes) -> None:
        if len(data) != _REQUEST_SIZE:
            return
        number, page, asked, pieces = unpack_from(_REQUEST, data)
        if number != self._number & 0xFFFF:
            return
        if page <= self.have():
            self._hold_back()
        if asked == own and page < self.have() and (page <= self._serving or not self._owed):
            self._owed = pieces & _ALL | (self._owed if page == self._serving else 0)
            self._serving = page

    def hear_piece(self, sender: int, data: bytes) -> None:
        if len(data) != _PIECE_AT + PIECE_BYTES:
            return
        number, page, index = unpack_from(_PIECE, data)
        if number != self._number & 0xFFFF or index >= PIECES:
            return
        if page == self._serving:
            self._owed &= ~(1 << index)
        if page <= self.have():
            self._hold_back()
        if page >= self.have():
            known = self._source_has if sender == self._source else 0
            self._source, self._source_has, self._asks = sender, max(page + 1, known), 0
        self.take(page, index, data[_PIECE_AT:])

    def _hold_back(self) -> None:
        self._quiet = _QUIET_BEATS + self._random(_QUIET_BEATS + 1)

    def take(self, page: int, index: int, piece: bytes) -> None:
        """A piece from the radio or the cable. Raises OSError if the flash fails."""
        if not (self.is_wanted(page) and self._missing >> index & 1):
            return
        self._pieces[index] = piece
        self._missing &= ~(1 << index)
        self._held = 0
        if not self._missing:
            pieces, self._pieces, self._missing = self._pieces, [b""] * PIECES, _ALL
            self._package.take(page, pieces, self._number)  # one that fails its check is fetched again

    def beat(self) -> None:
        self._quiet = max(0, self._quiet - 1)
        self._held = min(self._held + 1, _MOST_HELD_BEATS)

    def request(self) -> "bytes | None":
        page = self.have()
        if not self.is_wanted(page) or self._source_has <= page or self._asks >= _MOST_ASKS:
            return None
        if (self._quiet or (self._owed and self._serving < page)) and self._held < _MOST_HELD_BEATS:
            return None
        self._hold_back()
        self._asks, self._held = self._asks + 1, 0
        return pack(_REQUEST, self._number & 0xFFFF, page, self._source, self._missing)

    def piece(self) -> "bytes | None":
        if not self._owed:
            return None
        while not self._owed >> self._index & 1:
            self._index = (self._index + 1) % PIECES
        self._owed &= ~(1 << self._index)
        data = self._package.piece(self._serving, self._index)
        return pack(_PIECE, self._number & 0xFFFF, self._serving, self._index) + data
