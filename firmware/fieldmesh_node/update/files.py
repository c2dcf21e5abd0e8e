"""The files of a board's home folder. Long work is a generator, so that the node goes on between steps."""

import os

# So that no allocation is large. A chunk can still reach back over all of the one that it resembles.
CHUNK_BYTES, WINDOW_BITS = 704, 10

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any


class Files:
    """Names are relative to `home`.

    `inflate(data, skip)` unpacks a chunk from a raw DEFLATE stream, after its first `skip` bytes.
    """

    def __init__(self, home: str, inflate: "Callable[[bytes, int], bytes]") -> None:
        self.inflate = inflate
        self._home = home

    def names(self, folder: str = "") -> "list[str]":
        try:
            return os.listdir(self._home + folder)
        except OSError:
            return []

    def read(self, name: str, offset: int = 0, count: int = -1) -> bytes:
        """Empty if there is no such file."""
        try:
            with open(self._home + name, "rb") as file:
                file.seek(offset)
                return file.read(count)  # type: ignore[no-any-return]
        except OSError:
            return b""

    def create(self, name: str) -> "Any":
        """A file open for writing. Until it is closed, littlefs keeps any content that it had."""
        parent = ""
        for folder in name.split("/")[:-1]:
            if folder not in self.names(parent):
                os.mkdir(self._home + parent + folder)
            parent += folder + "/"
        return open(self._home + name, "wb")

    def write(self, name: str, data: "bytes | bytearray") -> None:
        with self.create(name) as file:
            file.write(data)

    def replace(self, name: str, data: bytes) -> None:
        """Like `write`, but a power cut never leaves the file new and empty. It must be in `home` itself."""
        self.write("draft-update", data)
        self.rename("draft-update", name)

    def rename(self, old: str, new: str) -> None:
        os.rename(self._home + old, self._home + new)

    def remove(self, name: str) -> None:
        os.remove(self._home + name)

    def removing(self, name: str) -> "Iterator[None]":
        """A file, or a folder with all in it."""
        if os.stat(self._home + name)[0] & 0x4000:
            for inner in self.names(name):
                yield from self.removing(name + "/" + inner)
            os.rmdir(self._home + name)
        else:
            self.remove(name)
        yield
