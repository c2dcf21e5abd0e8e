"""A stand-in for `machine` whose I2C bus leads to chip models, on a clock that only sleeping moves."""

import errno
import sys
import time
from types import SimpleNamespace

import pytest

from fieldmesh.project.drivers import DRIVERS
from fieldmesh_node import sensors


class Bench:
    def __init__(self):
        self.now = 0
        self.air = {"temperature": 21.5, "humidity": 40.0, "pressure": 990.0, "co2": 812.0}
        self.chips = {}
        self.before_transfer = lambda: None

    def plug(self, model, address):
        self.chips[address] = model(lambda: self.air, lambda: self.now)
        return self.chips[address]

    def sleep_ms(self, duration):
        self.now += duration

    def _chip(self, address):
        self.before_transfer()
        if address not in self.chips:
            raise OSError(errno.ENODEV)
        return self.chips[address]

    def writeto(self, address, data):
        self._chip(address).write(bytes(data))

    def scan(self):
        return sorted(self.chips)

    def readfrom(self, address, count):
        return self._chip(address).read(count)

    def writeto_mem(self, address, register, data):
        self.writeto(address, bytes([register]) + data)

    def readfrom_mem(self, address, register, count):
        self.writeto(address, [register])
        return self._chip(address).read(count)


@pytest.fixture
def bench(monkeypatch):
    bench = Bench()
    bench.machine = SimpleNamespace(Pin=int, I2C=lambda bus, scl, sda, freq: bench)
    monkeypatch.setitem(sys.modules, "machine", bench.machine)
    monkeypatch.setattr(time, "sleep_ms", bench.sleep_ms, raising=False)
    monkeypatch.setattr(time, "ticks_ms", lambda: bench.now & 0x3FFFFFFF, raising=False)
    yield bench
    for driver in "i2c", *DRIVERS:
        sys.modules.pop(f"fieldmesh_node.sensors.{driver}", None)
        vars(sensors).pop(driver, None)
