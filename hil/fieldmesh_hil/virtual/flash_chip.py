"""A board's flash: the file system's image, and the ROM loader's view of the whole chip."""

import os
import time
from typing import IO, Any

from fieldmesh_hil.virtual.rom import RomLoader

FILESYSTEM_BYTES = 2 << 20  # the upper half of the flash
_BLOCK_BYTES = 4096
_NVS_ENTRIES = 5 * 126  # of 32 bytes, in a partition of six pages with one kept spare


class FlashChip:
    def __init__(self, image: IO[bytes]) -> None:
        self.image = image  # the file system, which the interpreter's process reads and writes itself
        self.writes = 0
        self.erases = [0] * (FILESYSTEM_BYTES // _BLOCK_BYTES)
        self.rom: RomLoader | None = None  # of the latest download
        self.downloading = False
        self._whole = bytearray()  # made at the first download, since few boards ever see one
        self._nvs: dict[tuple[str, str], int | str] = {}  # numbers, and blobs in hex
        self._calendars: list[tuple[int, int]] = []  # the computer's time and the board's, when that was set

    def nvs_set(self, namespace: str, key: str, value: int | str | None) -> bool:
        """Whether there was room, or for None, a key to erase."""
        if value is None:
            return self._nvs.pop((namespace, key), None) is not None
        after = self._nvs | {(namespace, key): value}
        if sum(1 if isinstance(v, int) else 2 - len(v) // -64 for v in after.values()) > _NVS_ENTRIES:
            return False
        self._nvs = after
        return True

    def file_time(self, stamp: int) -> int:
        return next((own + stamp - since for since, own in reversed(self._calendars) if since <= stamp), 0)

    def handlers(self) -> dict[str, Any]:
        return {
            "nvs_set": self.nvs_set,
            "nvs_get": lambda namespace, key: self._nvs.get((namespace, key)),
            "file_time": self.file_time,
            "calendar_set": lambda seconds: self._calendars.append((int(time.time()), seconds)),
        }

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
