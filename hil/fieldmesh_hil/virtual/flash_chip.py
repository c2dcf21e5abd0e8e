"""A board's flash: the file system's image, and the ROM loader's view of the whole chip."""

import os
from typing import IO

from fieldmesh_hil.virtual.rom import RomLoader

FILESYSTEM_BYTES = 2 << 20  # the upper half of the flash
_BLOCK_BYTES = 4096


class FlashChip:
    def __init__(self, image: IO[bytes]) -> None:
        self.image = image  # the file system, which the interpreter's process reads and writes itself
        self.writes = 0
        self.erases = [0] * (FILESYSTEM_BYTES // _BLOCK_BYTES)
        self.rom: RomLoader | None = None  # of the latest download
        self.downloading = False
        self._whole = bytearray()  # made at the first download, since few boards ever see one

    def read_image(self) -> bytes:
        return os.pread(self.image.fileno(), FILESYSTEM_BYTES, 0)

    def write_image(self, content: bytes) -> None:
        os.pwrite(self.image.fileno(), content, 0)

    def begin_download(self, family: str, mac: bytes) -> None:
        if not self._whole:
            self._whole = bytearray(b"\xff" * 2 * FILESYSTEM_BYTES)
        self._whole[FILESYSTEM_BYTES:] = self.read_image()
        self.rom = RomLoader(family, mac, self._whole)
        self.downloading = True

    def end_download(self) -> None:
        """Keeps whatever the loader did to the file system."""
        if self.downloading:
            self.downloading = False
            self.write_image(bytes(self._whole[FILESYSTEM_BYTES:]))
