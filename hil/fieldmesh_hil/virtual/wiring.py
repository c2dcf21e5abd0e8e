"""What is wired to a board: sensor chips on I2C, and voltages on pins."""

import time
from typing import Any

from fieldmesh.errors import ArgumentError
from fieldmesh_hil.virtual.guest.chips import Bme280, Sht3x

_DRIVERS: dict[str, tuple[type[Sht3x | Bme280], int]] = {"sht3x": (Sht3x, 0x44), "bme280": (Bme280, 0x76)}
I2C_DRIVERS = tuple(_DRIVERS)
_LOGIC_HIGH_V = 1.65
_SUPPLY_V = 3.3


class Wiring:
    def __init__(self) -> None:
        self.weather = {"temperature": 21.0, "humidity": 45.0, "pressure": 1013.25}
        self.volts: dict[int, float] = {}
        self.driven: dict[int, int | None] = {}
        self._chips: dict[int, tuple[Sht3x | Bme280, tuple[int, int] | None]] = {}

    def attach(self, driver: str, address: int | None, pins: tuple[int, int] | None) -> None:
        if driver not in _DRIVERS:
            raise ArgumentError(f"driver is {driver!r}; choose one of {', '.join(_DRIVERS)}.")
        model, usual = _DRIVERS[driver]
        chip = model(lambda: self.weather, lambda: time.monotonic() * 1000)
        self._chips[usual if address is None else address] = (chip, pins)

    def detach(self, address: int | None) -> None:
        self._chips = {key: chip for key, chip in self._chips.items() if address not in (None, key)}

    def power_up(self) -> None:
        for address, (chip, pins) in self._chips.items():
            self.attach(next(name for name in _DRIVERS if isinstance(chip, _DRIVERS[name][0])), address, pins)

    # The rest answers the board's requests. None stands for no acknowledgement, or for a floating pin.

    def i2c_scan(self, pins: list[int]) -> list[int]:
        return sorted(address for address, (_, wired) in self._chips.items() if wired in (None, tuple(pins)))

    def i2c_write(self, pins: list[int], address: int, data: str) -> bool | None:
        if address not in self.i2c_scan(pins):
            return None
        try:
            if data:
                self._chips[address][0].write(bytes.fromhex(data))
        except OSError:
            return None
        return True

    def i2c_read(self, pins: list[int], address: int, count: int) -> str | None:
        if address not in self.i2c_scan(pins):
            return None
        try:
            return self._chips[address][0].read(count).hex()
        except OSError:
            return None

    def read_pin(self, gpio: int) -> bool | None:
        return self.volts[gpio] > _LOGIC_HIGH_V if gpio in self.volts else None

    def read_microvolts(self, gpio: int) -> int:
        return round(1e6 * self.volts.get(gpio, _SUPPLY_V * (self.driven.get(gpio) or 0)))

    def drive_pin(self, gpio: int, level: int | None) -> None:
        self.driven[gpio] = level

    def handlers(self) -> dict[str, Any]:
        methods = (self.i2c_scan, self.i2c_write, self.i2c_read, self.read_pin, self.read_microvolts)
        return {method.__name__: method for method in (*methods, self.drive_pin)}
