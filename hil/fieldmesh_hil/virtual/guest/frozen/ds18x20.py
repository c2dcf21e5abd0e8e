"""ds18x20, with the behaviour of the driver that is frozen into a board's image."""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class DS18X20:
    def __init__(self, onewire: "Any") -> None:
        self.ow, self.buf = onewire, bytearray(9)

    def scan(self) -> "list[bytearray]":
        return [rom for rom in self.ow.scan() if rom[0] in (0x10, 0x22, 0x28)]

    def convert_temp(self) -> None:
        self.ow.reset(True)
        self.ow.write((self.ow.SKIP_ROM, 0x44))

    def _command(self, rom: "Any", command: int) -> None:
        self.ow.reset(True)
        self.ow.select_rom(rom)
        self.ow.writebyte(command)

    def read_scratch(self, rom: "Any") -> bytearray:
        self._command(rom, 0xBE)
        self.ow.readinto(self.buf)
        if self.ow.crc8(self.buf):
            raise Exception("CRC error")
        return self.buf

    def write_scratch(self, rom: "Any", buf: "Any") -> None:
        self._command(rom, 0x4E)
        self.ow.write(buf)

    def read_temp(self, rom: "Any") -> float:
        return float(struct.unpack_from("<h", self.read_scratch(rom))[0] / 16)
