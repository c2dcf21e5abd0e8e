"""What is wired to a board: chips on I2C, and devices on single pins."""

import time
import traceback
from typing import Any, TypeVar

from fieldmesh.errors import ArgumentError
from fieldmesh_hil.virtual.devices import Dht, Ds18b20, I2cDevice, NeoPixels, PinDevice
from fieldmesh_hil.virtual.guest import chips

_DRIVERS: dict[str, tuple[Any, int]] = {
    "aht20": (chips.Aht20, 0x38),
    "bme280": (chips.Bme280, 0x76),
    "bmp280": (chips.Bmp280, 0x76),
    "scd4x": (chips.Scd41, 0x62),
    "sht3x": (chips.Sht3x, 0x44),
    "sht4x": (chips.Sht4x, 0x44),
}
I2C_DRIVERS = tuple(_DRIVERS)
PIN_DRIVERS: dict[str, type[Dht | Ds18b20]] = {"dht22": Dht, "ds18b20": Ds18b20}

T = TypeVar("T")


class Wiring:
    def __init__(self) -> None:
        self.weather = {"temperature": 21.0, "humidity": 45.0, "pressure": 1013.25, "co2": 600.0}
        self._chips: dict[int, tuple[I2cDevice, tuple[int, int] | None]] = {}
        self._devices: list[tuple[int, PinDevice]] = []

    def set_weather(self, values: dict[str, float]) -> None:
        self.weather.update(values)
        for _, device in self._devices:
            for name in values.keys() & vars(device).keys():
                setattr(device, name, values[name])

    def connect(self, gpio: int, device: PinDevice) -> None:
        device.power_up()
        self._devices.append((gpio, device))

    def disconnect(self, device: PinDevice) -> None:
        self._devices = [entry for entry in self._devices if entry[1] is not device]

    def _on(self, gpio: int, kind: type[T]) -> list[T]:
        return [device for pin, device in self._devices if pin == gpio and isinstance(device, kind)]

    def attach(self, driver: str | I2cDevice, address: int | None, pins: tuple[int, int] | None) -> None:
        if not isinstance(driver, str):
            if address is None or not (hasattr(driver, "write") and hasattr(driver, "read")):
                raise ArgumentError("An I2C device needs an address, and the methods write and read.")
            self._chips[address] = (driver, pins)
            return
        if driver not in _DRIVERS:
            raise ArgumentError(f"driver is {driver!r}; choose one of {', '.join(_DRIVERS)}.")
        model, usual = _DRIVERS[driver]
        chip = model(lambda: self.weather, lambda: time.monotonic() * 1000)
        self._chips[usual if address is None else address] = (chip, pins)

    def detach(self, address: int | None) -> None:
        self._chips = {key: chip for key, chip in self._chips.items() if address not in (None, key)}

    def power_up(self) -> None:
        for address, (chip, pins) in self._chips.items():
            for name, (model, _) in _DRIVERS.items():
                if type(chip) is model:
                    self.attach(name, address, pins)
        for _, device in self._devices:
            device.power_up()

    # The rest answers the board's requests. None stands for no acknowledgement.

    def i2c_scan(self, pins: list[int]) -> list[int]:
        return sorted(address for address, (_, wired) in self._chips.items() if wired in (None, tuple(pins)))

    def i2c_write(self, pins: list[int], address: int, data: str) -> bool | None:
        if address not in self.i2c_scan(pins):
            return None
        try:
            if data:
                self._chips[address][0].write(bytes.fromhex(data))
        except Exception as error:
            _show_fault(error)
            return None
        return True

    def i2c_read(self, pins: list[int], address: int, count: int) -> str | None:
        if address not in self.i2c_scan(pins):
            return None
        try:
            return bytes(self._chips[address][0].read(count)).ljust(count, b"\xff")[:count].hex()
        except Exception as error:
            _show_fault(error)
            return None

    def dht_read(self, gpio: int) -> list[int] | None:
        return next((device._answer() for device in self._on(gpio, Dht)), None)

    def onewire_reset(self, gpio: int) -> bool:
        return sum(device._reset() for device in self._on(gpio, Ds18b20)) > 0

    def onewire_slots(self, gpio: int, bits: int, count: int) -> int:
        """The line is low in a slot if the board or any device pulls it low."""
        devices, heard = self._on(gpio, Ds18b20), 0
        for place in range(count):
            line = min([bits >> place & 1, *(device._bit for device in devices)])
            for device in devices:
                device._slot(line)
            heard |= line << place
        return heard

    def bitstream(self, gpio: int, data: str) -> None:
        for strip in self._on(gpio, NeoPixels):
            strip._show(bytes.fromhex(data))

    def handlers(self) -> dict[str, Any]:
        i2c = (self.i2c_scan, self.i2c_write, self.i2c_read)
        single = (self.dht_read, self.onewire_reset, self.onewire_slots, self.bitstream)
        return {method.__name__: method for method in (*i2c, *single)} | {
            "chip_celsius": lambda: self.weather["temperature"]
        }


def _show_fault(error: Exception) -> None:
    """A fault in a user's device is shown, and counts as no acknowledgement so that the board goes on."""
    if not isinstance(error, OSError):
        traceback.print_exception(error)
