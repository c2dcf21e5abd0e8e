"""Aosong DHT22 or AM2302: degrees Celsius and percent relative humidity."""

# Asked, the chip answers with what it measured when last asked, and measures again. So it is asked twice.

from dht import DHT22
from machine import Pin

from fieldmesh_node.sensors.slow import Sensor as Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Driver:
    # MicroPython holds the line for 268 ms before each answer. With that, the chip gets its 2 s.
    conversion_ms, busy_ms, restarts = 1750, 280, True

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._pin = settings["pin"]
        self._chip = DHT22(Pin(self._pin))

    def start(self) -> None:
        try:
            self._chip.measure()
        except Exception:
            pass  # it may have been asked just before a reboot; any other fault shows again

    def measure(self, epoch: int) -> "dict[str, float]":
        try:
            self._chip.measure()
        except OSError:
            raise ValueError("no dht22 answers on GPIO %d; check its wires, power and pull-up" % self._pin)
        except Exception:
            raise ValueError("its answer has a wrong checksum; shorten its wires")
        temperature, humidity = self._chip.temperature(), self._chip.humidity()
        if not (temperature or humidity):
            raise ValueError("its answer is all zeros; check its power")
        if humidity > 100.05 or not -40.05 < temperature < 80.05:
            raise ValueError("its answer is out of range; it may be a DHT11")
        return {"temperature": temperature, "humidity": humidity}
