"""What the host knows of the sensors' drivers and of the quantities that they measure."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Driver:
    quantities: tuple[str, ...]  # the default first
    addresses: tuple[int, ...] = ()  # on I2C; one that has none is wired by `pin`
    conversion_ms: int = 0  # these two are as in the firmware's file, where it is read ahead of the epoch
    busy_ms: int = 0


_AIR = ("temperature", "humidity")
DRIVERS = {
    "adc": Driver(("voltage",)),
    "aht20": Driver(_AIR, (0x38,), 100),
    "bme280": Driver((*_AIR, "pressure"), (0x76, 0x77)),
    "bmp280": Driver(("temperature", "pressure"), (0x76, 0x77)),
    "dht22": Driver(_AIR, (), 1750, 280),
    "ds18b20": Driver(("temperature",), (), 760),
    "scd4x": Driver(("co2", *_AIR), (0x62,), 5100),
    "sht3x": Driver(_AIR, (0x44, 0x45)),
    "sht4x": Driver(_AIR, (0x44, 0x45, 0x46)),
}

# A typical value and spread across a site, in volts, degrees Celsius, percent, hectopascals and ppm.
USUAL = {
    "temperature": (20.0, 5.0),
    "humidity": (50.0, 15.0),
    "pressure": (1000.0, 10.0),
    "co2": (700.0, 300.0),
    "voltage": (1.5, 0.5),
}


def is_own(driver: object) -> bool:
    """Whether it is a file of the user's."""
    return isinstance(driver, str) and driver.strip().endswith(".py")
