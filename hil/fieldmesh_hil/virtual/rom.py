"""The serial loader in an ESP32's ROM, as a flashing tool sees it: bytes in, bytes out.

A request is a SLIP frame of 0, the command, a length, a checksum and the arguments. The answer is 1, the
command, a length, one word, any data and a status. No machine code runs here: a program that is uploaded to
RAM and started is taken to be the usual flasher stub, whose dialect the loader then speaks.
"""

import hashlib
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import xor

from fieldmesh.errors import ArgumentError

_SECTOR = 4096
_LONGEST_FRAME = 1 << 16
_MAGIC_REGISTER = 0x40001000
_SYNC, _READ_REGISTER, _MEMORY_END = 0x08, 0x0A, 0x06
_FLASH_ENDS = (0x04, 0x12)  # plain and compressed
_ERASE_ALL, _ERASE_REGION = 0xD0, 0xD1

_BAD_MESSAGE, _FAILED, _BAD_CHECKSUM, _BAD_DEFLATE = 0x05, 0x06, 0x07, 0x0B


@dataclass(frozen=True)
class _RomFacts:
    magic: int  # older chips are told apart by this word of their ROM,
    chip_id: int | None  # and newer ones by this, in their security information
    mac_register: int
    spi_base: int
    spi_command_offset: int = 0x20
    spi_data_offset: int = 0x58


_CHIPS = {
    "esp32": _RomFacts(0x00F01D83, None, 0x3FF5A004, 0x3FF42000, 0x24, 0x80),
    "esp32s2": _RomFacts(0x000007C6, None, 0x3F41A044, 0x3F402000),
    "esp32s3": _RomFacts(0x00000009, 9, 0x60007044, 0x60002000),
    "esp32c3": _RomFacts(0x1B31506F, 5, 0x60008844, 0x60002000),
    "esp32c6": _RomFacts(0x2CE0806F, 13, 0x600B0844, 0x60003000),
}

# The original chip measures its crystal against an 8 MHz clock. These two words work out to 40 MHz.
_ESP32_CRYSTAL = {0x3FF5F06C: 800 << 7, 0x3FF5A010: 128}


class _Refused(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


class _Transfer:
    """Numbered blocks on their way to the flash, or to RAM if there is no address."""

    def __init__(self, address: int | None, size: int, compressed: bool) -> None:
        self.address = address
        self.left = size
        self.next_block = 0
        self.inflater = zlib.decompressobj() if compressed else None


def _slip(packet: bytes) -> bytes:
    return b"\xc0" + packet.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"


def _words(arguments: bytes, count: int) -> tuple[int, ...]:
    if len(arguments) < 4 * count:
        raise _Refused(_BAD_MESSAGE)
    return struct.unpack_from(f"<{count}I", arguments)


class RomLoader:
    """A chip waiting for a download. `flash` is changed in place, and its length is the size of the flash."""

    def __init__(self, chip: str, mac: bytes, flash: bytearray) -> None:
        if chip not in _CHIPS:
            raise ArgumentError(f"chip is {chip!r}; choose one of {', '.join(_CHIPS)}.")
        self.flash = flash
        self._name = chip
        self._chip = _CHIPS[chip]
        self._registers = {
            _MAGIC_REGISTER: self._chip.magic,
            self._chip.mac_register: int.from_bytes(mac[2:], "big"),
            self._chip.mac_register + 4: int.from_bytes(mac[:2], "big"),
            **(_ESP32_CRYSTAL if chip == "esp32" else {}),
        }
        self._unframed = b""
        self._synchronised = False
        self._stub = False
        self._transfer: _Transfer | None = None
        self._commands: dict[int, Callable[[bytes], bytes | None]] = {
            0x02: lambda arguments: self._begin_flash(arguments, compressed=False),
            0x03: self._block,
            0x05: self._begin_memory,
            0x07: self._block,
            0x09: self._write_registers,
            0x0B: self._accept,  # the flash's geometry
            0x0D: self._accept,  # the flash's pins
            0x0F: self._accept,  # a new baud rate
            0x10: lambda arguments: self._begin_flash(arguments, compressed=True),
            0x11: self._block,
            0x13: self._md5,
            _ERASE_ALL: lambda arguments: self._erase(0, len(self.flash)),
            _ERASE_REGION: lambda arguments: self._erase(*_words(arguments, 2)),
        }
        if chip != "esp32":
            self._commands[0x14] = self._security_info

    def feed(self, data: bytes) -> bytes:
        """Take bytes from the host, in pieces of any size, and return what the chip sends back."""
        *frames, rest = (self._unframed + data).split(b"\xc0")
        self._unframed = rest[-_LONGEST_FRAME:]
        return b"".join(
            self._answer(frame.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb"))
            for frame in frames
        )

    def _answer(self, packet: bytes) -> bytes:
        if len(packet) < 8 or packet[0] != 0:
            return b""
        command, length, checksum = struct.unpack_from("<BHI", packet, 1)
        arguments = packet[8:]
        if command == _SYNC and arguments == b"\x07\x07\x12\x20" + 32 * b"\x55":
            self._synchronised = True
            return 8 * self._reply(command, word=0 if self._stub else 0x20120707)
        if not self._synchronised:
            return b""  # the chip has yet to learn the baud rate
        try:
            if length != len(arguments):
                raise _Refused(_BAD_MESSAGE)
            if command == _READ_REGISTER:
                return self._reply(command, word=self._registers.get(_words(arguments, 1)[0], 0))
            if command == _MEMORY_END:
                return self._run(arguments)
            if command in _FLASH_ENDS:
                return self._end(command, arguments)
            handler = self._commands.get(command)
            if handler is None or (command in (_ERASE_ALL, _ERASE_REGION) and not self._stub):
                raise _Refused(_BAD_MESSAGE)
            if handler == self._block and reduce(xor, arguments[16:], 0xEF) != checksum:
                raise _Refused(_BAD_CHECKSUM)
            return self._reply(command, data=handler(arguments) or b"")
        except _Refused as refusal:
            return self._reply(command, error=refusal.code)

    def _reply(self, command: int, word: int = 0, data: bytes = b"", error: int = 0) -> bytes:
        body = data + bytes((error != 0, error)) + (b"" if self._stub else b"\0\0")
        return _slip(struct.pack("<BBHI", 1, command, len(body), word) + body)

    def _accept(self, arguments: bytes) -> None:
        """For settings that make no difference to a flash held in memory."""

    def _security_info(self, arguments: bytes) -> bytes:
        nothing_locked = bytes(12)
        chip_id = self._chip.chip_id
        return nothing_locked if chip_id is None else nothing_locked + struct.pack("<II", chip_id, 0)

    def _write_registers(self, arguments: bytes) -> None:
        for start in range(0, len(arguments), 16):
            address, value, mask, _delay_us = _words(arguments[start:], 4)
            if address == self._chip.spi_base:
                self._spi_command()  # over at once, so the register goes on reading as idle
            else:
                self._registers[address] = self._registers.get(address, 0) & ~mask | value & mask

    def _spi_command(self) -> None:
        """The flash chip answers only for its identity: maker, family and the logarithm of its size."""
        base = self._chip.spi_base
        command = self._registers.get(base + self._chip.spi_command_offset, 0) & 0xFF
        identity = 0x40EF | (len(self.flash).bit_length() - 1) << 16
        self._registers[base + self._chip.spi_data_offset] = identity if command == 0x9F else 0

    def _region(self, address: int, size: int) -> slice:
        if address + size > len(self.flash):
            raise _Refused(_FAILED)
        return slice(address, address + size)

    def _erase(self, address: int, size: int) -> None:
        """Whole sectors go, however little of them is asked for."""
        if size:
            start = address - address % _SECTOR
            size = -(-(address + size - start) // _SECTOR) * _SECTOR
            self.flash[self._region(start, size)] = b"\xff" * size

    def _begin_flash(self, arguments: bytes, compressed: bool) -> None:
        # Later ROMs insist on a fifth word, which asks for encryption; the first ROM refuses it.
        if not self._stub and len(arguments) != (16 if self._name == "esp32" else 20):
            raise _Refused(_BAD_MESSAGE)
        size, _blocks, _block_size, address = _words(arguments, 4)
        self._erase(address, size)
        self._transfer = _Transfer(address, size, compressed)

    def _begin_memory(self, arguments: bytes) -> None:
        self._transfer = _Transfer(None, _words(arguments, 4)[0], compressed=False)

    def _block(self, arguments: bytes) -> None:
        size, number, _, _ = _words(arguments, 4)
        data, transfer = arguments[16:], self._transfer
        if size != len(data):
            raise _Refused(_BAD_MESSAGE)
        if transfer is None or number != transfer.next_block:
            raise _Refused(_FAILED)
        if transfer.inflater:
            try:
                data = transfer.inflater.decompress(data)
            except zlib.error:
                raise _Refused(_BAD_DEFLATE) from None
        data = data[: transfer.left]  # the last block is padded
        if transfer.address is not None:
            self.flash[self._region(transfer.address, len(data))] = data
            transfer.address += len(data)
        transfer.left -= len(data)
        transfer.next_block += 1

    def _end(self, command: int, arguments: bytes) -> bytes:
        (stay,) = _words(arguments, 1)
        reply = self._reply(command)
        self._transfer = None
        if not stay:
            # A reset by software does not look at the boot pin again, so the ROM's loader comes back.
            self._stub = self._synchronised = False
        return reply

    def _md5(self, arguments: bytes) -> bytes:
        digest = hashlib.md5(self.flash[self._region(*_words(arguments, 2))], usedforsecurity=False)
        return digest.digest() if self._stub else digest.hexdigest().encode()

    def _run(self, arguments: bytes) -> bytes:
        stay, _entry = _words(arguments, 2)
        reply = self._reply(_MEMORY_END)
        self._transfer = None
        if stay:
            return reply
        self._stub = True
        return reply + _slip(b"OHAI")
