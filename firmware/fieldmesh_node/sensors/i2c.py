"""What the drivers of I2C chips share: finding the chip, and the checksum of Sensirion and Aosong."""

import errno

from machine import I2C, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any


def _hex(addresses: "Sequence[int]", between: str) -> str:
    return between.join("0x%02x" % address for address in addresses)


def find(settings: "dict[str, Any]", addresses: "Sequence[int]") -> "tuple[I2C, int]":
    """The bus, and the first of the addresses that answers. One in the settings is the only one tried."""
    # A quarter of the default speed, for long leads and weak pull-ups.
    bus = I2C(0, scl=Pin(settings["scl"]), sda=Pin(settings["sda"]), freq=100_000)
    tried = (settings["address"],) if "address" in settings else addresses
    for address in tried:
        try:
            bus.writeto(address, b"")
            return bus, address
        except OSError as error:
            if error.args[0] != errno.ENODEV:
                raise  # a scan of a stuck bus would take seconds
    others = bus.scan()
    advice = "check its wires and power"
    if others:
        advice = "a chip answers at %s, so check driver and address" % _hex(others[:4], ", ")
    raise ValueError(
        "no %s answers at %s on SCL %d and SDA %d; %s"
        % (settings["driver"], _hex(tried, " or "), settings["scl"], settings["sda"], advice)
    )


def check(reply: bytes, start: int, end: int) -> None:
    """Compares those bytes with the CRC-8 that follows them."""
    crc = 0xFF
    for index in range(start, end):
        crc ^= reply[index]
        for _ in range(8):
            crc = (crc << 1) ^ 0x131 if crc & 0x80 else crc << 1
    if crc != reply[end]:
        raise ValueError("its answer has a wrong checksum; shorten its wires, or check which chip it is")


def words(bus: I2C, address: int, count: int) -> "list[int]":
    """Reads 16-bit words, each with its checksum."""
    reply = bus.readfrom(address, 3 * count)
    for start in range(0, 3 * count, 3):
        check(reply, start, start + 2)
    return [reply[start] << 8 | reply[start + 1] for start in range(0, 3 * count, 3)]


def sensirion_celsius(word: int) -> float:
    if word in (0, 0xFFFF):
        raise ValueError("its answer is all zeros or all ones; check its power")
    return 175 * word / 65535 - 45
