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
_BOARDS_AT_ONCE = 50

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fieldmesh_node.update.files import Files


def is_signed(page: "bytes | bytearray", modulus: bytes) -> bool:
    """Compares one power with the whole encoding that is expected, so nothing of a signature is parsed."""
    if len(modulus) != SIGNATURE_BYTES:
        return False
    ending = b"\x00" + _SHA256_INFO + sha256(memoryview(page)[SIGNATURE_BYTES:]).digest()
    expected = b"\x01" + b"\xff" * (SIGNATURE_BYTES - 2 - len(ending)) + ending
    signature, n = int.from_bytes(page[:SIGNATURE_BYTES], "big"), int.from_bytes(modulus, "big")
    return signature < n and pow(signature, EXPONENT, n) == int.from_bytes(expected, "big")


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
        page = self._files.read(self._name(self.have))
        if len(page) != PAGE_BYTES or self.is_whole():
            return False
        return self._follows(page) if self.have else self._opens(page, None)

    def begin(self, page: "bytes | bytearray", number: int) -> bool:
        """Stores the first page of that package in place of the one held, if it is authentic."""
        return self._opens(page, number) and self._store(page)

    def add(self, page: "bytes | bytearray") -> bool:
        return self._follows(page) and self._store(page)

    def _opens(self, page: "bytes | bytearray", wanted: "int | None") -> bool:
        version, number, pages, digest, boards = unpack_from(HEAD, page, SIGNATURE_BYTES)
        if version != VERSION or wanted not in (None, number) or not is_signed(page, self._modulus):
            return False
        self.number, self.pages, self._token_digest, self._boards = number, pages, digest, boards
        self.have, self._next = 1, bytes(page[BODY_BYTES:])
        return True

    def _follows(self, page: "bytes | bytearray") -> bool:
        if sha256(page).digest() != self._next:
            return False
        self.have, self._next = self.have + 1, bytes(page[BODY_BYTES:])
        return True

    def _store(self, page: "bytes | bytearray") -> bool:
        self._files.write(self._name(self.have - 1), page)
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
        known = self.chunk(like) if like else b""
        # MicroPython takes no dictionary. A stored block in front of the stream does the same.
        stored = pack("<BHH", 0, len(known), len(known) ^ 0xFFFF) + known
        return self._files.inflate(stored + self._read(offset + calcsize(CHUNK), size))[len(known) :]
