"""A package on flash: all that any node lacks of a release, the same for every node.

It is cut into pages, each of which ends with the SHA-256 of the next. The first is signed, so every page is
checked before it is stored or passed on. Without those hashes, the pages read as one stream:

    signature (RSA, PKCS #1 v1.5 with SHA-256, of the rest of the first page)
    version (u8), number (u32), pages (u16), SHA-256 of the token that orders the switch, boards (u16)
    for each board: MAC, offset of its entry (u32)
    chunks: size (u16), offset of a chunk that it resembles or 0 (u32), raw DEFLATE with that as dictionary
"""

from hashlib import sha256
from struct import calcsize, pack, unpack, unpack_from

VERSION = 1
PIECE_BYTES = 144  # in a frame that fits into a slot behind the node's own, and in one command
PIECES = 24
PAGE_BYTES = PIECES * PIECE_BYTES
BODY_BYTES = PAGE_BYTES - 32
SIGNATURE_BYTES = 256
EXPONENT = 65537
HEAD, BOARD, CHUNK = "<BIH32sH", "<6sI", "<HI"
FOLDER = "update"
_SHA256_INFO = b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"  # RFC 8017
_HEAD_PIECES = 3  # hold the signature and the head
_BOARDS_AT_ONCE = 50

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.update.files import Files


def _hash(pieces: "list[bytes]") -> bytes:
    total = sha256()
    for piece in pieces:
        total.update(piece)
    return total.digest()  # type: ignore[no-any-return]


def is_signed(signature: bytes, digest: bytes, modulus: bytes) -> bool:
    """Compares one power with the whole encoding that is expected, so nothing of a signature is parsed."""
    if len(modulus) != SIGNATURE_BYTES:
        return False
    ending = b"\x00" + _SHA256_INFO + digest
    expected = b"\x01" + b"\xff" * (SIGNATURE_BYTES - 2 - len(ending)) + ending
    given, n = int.from_bytes(signature, "big"), int.from_bytes(modulus, "big")
    return given < n and pow(given, EXPONENT, n) == int.from_bytes(expected, "big")


class Package:
    """`modulus` is the public key."""

    def __init__(self, files: "Files", modulus: bytes) -> None:
        self._files, self._modulus = files, modulus
        self.forget()

    def forget(self) -> None:
        self.number = self.pages = 0
        self.have = 0  # pages, from the first
        self._next = self._token_digest = b""
        self._boards = 0

    def is_whole(self) -> bool:
        return 0 < self.pages == self.have

    def is_token(self, token: bytes) -> bool:
        return self._token_digest == sha256(token).digest()  # type: ignore[no-any-return]

    def recover(self) -> bool:
        """Takes up the next page that is on flash already. False if there is none."""
        page = self.have
        if self.is_whole() or not self.piece(page, PIECES - 1):
            return False
        return self._admits(page, [self.piece(page, index) for index in range(PIECES)], None)

    def take(self, page: int, pieces: "list[bytes]", number: int) -> None:
        """Stores the next page if it is authentic. The first of package `number` replaces the one held."""
        if self._admits(page, pieces, number):
            with self._files.create(self._name(page)) as file:
                for piece in pieces:
                    file.write(piece)

    def _admits(self, page: int, pieces: "list[bytes]", wanted: "int | None") -> bool:
        """A page is handled in its pieces, since a board may have no room for it in one."""
        if page:
            if _hash(pieces) != self._next:
                return False
        else:
            start = b"".join(pieces[:_HEAD_PIECES])
            version, number, pages, token_digest, boards = unpack_from(HEAD, start, SIGNATURE_BYTES)
            digest = _hash([start[SIGNATURE_BYTES:]] + pieces[_HEAD_PIECES:])
            if version != VERSION or wanted not in (None, number):
                return False
            if not is_signed(start[:SIGNATURE_BYTES], digest, self._modulus):
                return False
            self.number, self.pages, self._token_digest, self._boards = number, pages, token_digest, boards
        self.have, self._next = page + 1, pieces[-1][BODY_BYTES - PAGE_BYTES :]
        return True

    def _name(self, page: int) -> str:
        return "%s/%d" % (FOLDER, page)

    def piece(self, page: int, index: int) -> bytes:
        return self._files.read(self._name(page), index * PIECE_BYTES, PIECE_BYTES)

    def _read(self, offset: int, count: int) -> bytes:
        page, at = divmod(offset, BODY_BYTES)
        wanted = min(count, BODY_BYTES - at)
        data = self._files.read(self._name(page), at, wanted)
        if len(data) < wanted:
            raise ValueError("the package is damaged on its flash")
        return data + self._read(offset + wanted, count - wanted) if wanted < count else data

    def entry_of(self, mac: bytes) -> int:
        """The offset of that board's chunk; 0 if it only passes this package on."""
        start, size = SIGNATURE_BYTES + calcsize(HEAD), calcsize(BOARD)
        for first in range(0, self._boards, _BOARDS_AT_ONCE):
            table = self._read(start + first * size, size * min(_BOARDS_AT_ONCE, self._boards - first))
            for at in range(0, len(table), size):
                if table[at : at + 6] == mac:
                    return int(unpack_from(BOARD, table, at)[1])
        return 0

    def chunk(self, offset: int) -> bytes:
        size, like = unpack(CHUNK, self._read(offset, calcsize(CHUNK)))
        if like >= offset:
            raise ValueError("the package is damaged on its flash")
        data = self.chunk(like) if like else b""
        known = len(data)
        # MicroPython takes no dictionary. A stored block in front of the stream does the same.
        data = b"".join(
            (pack("<BHH", 0, known, known ^ 0xFFFF), data, self._read(offset + calcsize(CHUNK), size))
        )
        return self._files.inflate(data, known)
