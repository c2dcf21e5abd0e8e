"""The flash chip under littlefs, kept in an image file, with power cuts."""

from time import sleep_us

import vfs

import link
import pace
import protocol
import runtime
import uart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BLOCK_BYTES = 4096
_ERASED = b"\xff" * BLOCK_BYTES
_ERASE_US = 45_000  # typical of serial NOR flash; the UART goes on receiving meanwhile
_READ_US, _READ_BYTE_NS = 50, 400  # about 110 us for 130 bytes (ESP-IDF's issue 3277)
_BLOCK_COUNT, _BLOCK_SIZE, _ERASE = 4, 5, 6
_BOOT_PY = "# This file is executed on every boot (including wake-boot from deepsleep)\n"


class Flash:
    def __init__(self) -> None:
        self._image: Any = open(link.settings["flash_fd"], "r+b")
        self._blocks: int = self._image.seek(0, 2) // BLOCK_BYTES
        self._writes = link.settings["flash_writes"]

    def readblocks(self, block: int, buffer: "Any", offset: int = 0) -> None:
        self._image.seek(block * BLOCK_BYTES + offset)
        self._image.readinto(buffer)
        pace.charge(_READ_US + len(buffer) * _READ_BYTE_NS // 1000)

    def writeblocks(self, block: int, data: "Any", offset: int = 0) -> None:
        runtime.poll()  # a power cut may have been ordered
        runtime.insist_on_interrupt()
        self._writes += 1
        link.body[0], link.body[1] = block & 255, block >> 8
        link.post(protocol.FLASH_WRITE, 2 if data is _ERASED else 0)
        self._image.seek(block * BLOCK_BYTES + offset)
        if 0 < link.settings["cut_at_write"] <= self._writes:
            self._image.write(data, len(data) // 2)
            link.request("power_cut")
        self._image.write(data)

    def ioctl(self, request: int, argument: int) -> int:
        if request == _BLOCK_COUNT:
            return self._blocks
        if request == _BLOCK_SIZE:
            return BLOCK_BYTES
        if request == _ERASE:
            self.writeblocks(argument, _ERASED)
            uart.elapse(_ERASE_US)
            if link.settings["pace_percent"]:
                sleep_us(_ERASE_US)
        return 0

    def blank(self) -> bool:
        """Whether block 0 is erased, or (in a new image file) all zeros."""
        first = bytearray(BLOCK_BYTES)
        self.readblocks(0, first)
        return first == _ERASED or not any(first)


def mount(device: Flash) -> bool:
    """Put the flash in place of the computer's files, formatting it if blank. False if it is corrupt."""
    littlefs: Any = vfs.VfsLfs2
    vfs.umount("/")
    try:
        vfs.mount(littlefs(device), "/")
    except OSError:
        if not device.blank():
            return False
        littlefs.mkfs(device)
        vfs.mount(littlefs(device), "/")
        with open("boot.py", "w") as file:
            file.write(_BOOT_PY)
    return True
