"""A DS18B20 that has a pin to itself and a supply of its own: degrees Celsius."""

from machine import Pin
from onewire import OneWire

from fieldmesh_node.sensors.slow import Sensor as Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_READ_ADDRESS = b"\x33"
_CONVERT = b"\xcc\x44"
_READ = b"\xcc\xbe"
_FAMILIES = (0x28, 0x22)  # the second is the DS1822, which is read alike


class Driver:
    conversion_ms, busy_ms, restarts = 760, 0, False  # the maker says 750, at the finest resolution

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._pin = settings["pin"]
        self._wire: "Any" = OneWire(Pin(self._pin))
        if self._ask(_READ_ADDRESS, 8)[0] not in _FAMILIES:
            raise ValueError("the chip on GPIO %d is not a DS18B20" % self._pin)

    def _send(self, command: bytes) -> None:
        if not self._wire.reset():
            raise ValueError(
                "no ds18b20 answers on GPIO %d; check its wires, and its 4.7 kOhm pull-up" % self._pin
            )
        self._wire.write(command)

    def _ask(self, command: bytes, count: int) -> bytearray:
        self._send(command)
        reply = bytearray(count)
        self._wire.readinto(reply)
        if not any(reply):  # which has a right checksum
            raise ValueError("GPIO %d is held low; check its wires, and its 4.7 kOhm pull-up" % self._pin)
        if self._wire.crc8(reply):
            raise ValueError("its answer has a wrong checksum; shorten its wires, and give it its own pin")
        return reply

    def start(self) -> None:
        self._send(_CONVERT)

    def measure(self, epoch: int) -> "dict[str, float]":
        pad = self._ask(_READ, 9)
        undefined = 7 >> (pad[4] >> 5)  # the lowest bits, at a coarser resolution
        sixteenths = ((pad[1] ^ 0x80) - 0x80 << 8 | pad[0]) & ~undefined
        if sixteenths == 85 * 16 or not -55 * 16 <= sixteenths <= 125 * 16:
            raise ValueError(
                "it gives %d C, which means that it has not measured; check its power" % (sixteenths // 16)
            )
        return {"temperature": sixteenths / 16}
