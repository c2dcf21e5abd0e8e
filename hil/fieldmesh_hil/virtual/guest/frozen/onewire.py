"""onewire, with the behaviour of the driver that is frozen into a board's image."""

import _onewire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_bus: "Any" = _onewire


class OneWireError(Exception):
    pass


class OneWire:
    SEARCH_ROM, MATCH_ROM, SKIP_ROM = 0xF0, 0x55, 0xCC

    def __init__(self, pin: "Any") -> None:
        self.pin = pin
        pin.init(pin.OPEN_DRAIN, pin.PULL_UP)

    def reset(self, required: bool = False) -> bool:
        present: bool = _bus.reset(self.pin)
        if required and not present:
            raise OneWireError
        return present

    def readbit(self) -> int:
        return int(_bus.readbit(self.pin))

    def readbyte(self) -> int:
        return int(_bus.readbyte(self.pin))

    def readinto(self, buf: "Any") -> None:
        for index in range(len(buf)):
            buf[index] = self.readbyte()

    def writebit(self, value: int) -> None:
        _bus.writebit(self.pin, value)

    def writebyte(self, value: int) -> None:
        _bus.writebyte(self.pin, value)

    def write(self, buf: "Any") -> None:
        for value in buf:
            self.writebyte(value)

    def select_rom(self, rom: "Any") -> None:
        self.reset()
        self.writebyte(self.MATCH_ROM)
        self.write(rom)

    def scan(self) -> "list[bytearray]":
        found = []
        branches = [(0, 0)]  # addresses still to follow: their lowest bits, and how many of those are known
        while branches and self.reset():
            address, known = branches.pop()
            self.writebyte(self.SEARCH_ROM)
            for place in range(64):
                no_zero, no_one = self.readbit(), self.readbit()
                if no_zero and no_one:
                    break
                if place >= known and not no_one:
                    if not no_zero:
                        branches.append((address, place + 1))
                    address |= 1 << place
                self.writebit(address >> place & 1)
            else:
                found.append(bytearray(address.to_bytes(8, "little")))
        return found

    def crc8(self, data: "Any") -> int:
        return int(_bus.crc8(data))
