import itertools
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from fieldmesh_hil.virtual.guest.chips import Bme280, Bmp280, Sht3x, Sht4x
from fieldmesh_node.sensors import open_sensor

CHIPS = {"sht3x": (Sht3x, 0x44), "bme280": (Bme280, 0x76), "sht4x": (Sht4x, 0x44), "bmp280": (Bmp280, 0x76)}
each_chip = pytest.mark.parametrize("driver", CHIPS)


def sensor(driver, quantity="temperature", **more):
    return open_sensor({"driver": driver, "scl": 18, "sda": 19, "quantity": quantity, **more})


def fixed_bme280(trim, humidity_trim, data):
    """A chip that holds given register contents, whatever the air."""

    class Fixed(Bme280):
        def _convert(self):
            self._registers[0x88:0xA2] = trim
            self._registers[0xE1:0xE8] = humidity_trim
            self._registers[0xF7:0xFF] = data

    return Fixed


def test_sht3x_published_checksum_example(bench):
    # Sensirion's example: the CRC of 0xBEEF is 0x92.
    bench.chips[0x44] = SimpleNamespace(write=lambda data: None, read=lambda count: b"\xbe\xef\x92" * 2)
    assert sensor("sht3x").read(0)[0] == pytest.approx(85.52, abs=0.005)
    assert sensor("sht3x", "humidity").read(0)[0] == pytest.approx(74.58, abs=0.005)


def test_bme280_makers_worked_example(bench):
    # Bosch's example for the compensation that the BME280 shares with the BMP280.
    trim = struct.pack(
        "<HhhH8hxx", 27504, 26435, -1000, 36477, -10685, 3024, 2855, 140, -7, 15500, -14600, 6000
    )
    data = (415148 << 28 | 519888 << 4).to_bytes(6, "big") + bytes(2)
    bench.plug(fixed_bme280(trim, bytes(7), data), 0x76)
    assert sensor("bme280").read(0)[0] == pytest.approx(25.08, abs=0.005)
    assert sensor("bme280", "pressure").read(0)[0] == pytest.approx(1006.5327, abs=0.0005)


@pytest.mark.parametrize(
    ("quantity", "expected"), [("temperature", 23.72), ("pressure", 1009.427), ("humidity", 65.306)]
)
def test_bme280_registers_of_a_real_chip(bench, quantity, expected):
    # Registers and results recorded by the Periph Authors (periph/devices, bmxx80).
    trim = bytes.fromhex("106e6c6632005d95b8d5d00b771e9dfff9ffac260ad8bd10004b")
    chip = fixed_bme280(trim, bytes.fromhex("6e01001305001e"), bytes.fromhex("4a52c08096c07a76"))
    bench.plug(chip, 0x76)
    assert sensor("bme280", quantity).read(0)[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("driver", "quantity", "tolerance"),
    [
        ("sht3x", "temperature", 0.002),
        ("sht3x", "humidity", 0.001),
        ("sht4x", "temperature", 0.005),
        ("sht4x", "humidity", 0.005),
        ("bmp280", "temperature", 0.005),
        ("bmp280", "pressure", 0.02),
        ("bme280", "temperature", 0.005),
        ("bme280", "humidity", 0.02),
        ("bme280", "pressure", 0.02),
    ],
)
def test_readings_follow_the_air_over_the_whole_range(bench, driver, quantity, tolerance):
    bench.plug(*CHIPS[driver])
    opened = sensor(driver, quantity)
    for air in itertools.product((-39.5, -0.3, 22.2, 84.5), (0.5, 47.1, 99.5), (301, 1013.25, 1099)):
        bench.air = dict(zip(("temperature", "humidity", "pressure"), air, strict=True))
        assert list(opened.read(0)) == pytest.approx([bench.air[quantity]], abs=tolerance)


@pytest.mark.parametrize("quantity", ["temperature", "humidity", "pressure"])
def test_bme280_loses_nothing_in_single_precision(bench, monkeypatch, quantity):
    bench.plug(Bme280, 0x76)
    opened = sensor("bme280", quantity)
    modules = [sys.modules[f"fieldmesh_node.sensors.{name}"] for name in ("bme280", "bmp280")]
    for air in np.random.default_rng(1).uniform((-39, 1, 301), (84, 99, 1099), (50, 3)).tolist():
        bench.air = dict(zip(("temperature", "humidity", "pressure"), air, strict=True))
        double = opened.read(0)[0]
        with monkeypatch.context() as patch:
            # Every float in the driver descends from a call of float(), and float32 is contagious.
            for module in modules:
                patch.setattr(module, "float", np.float32, raising=False)
            assert opened.read(0)[0] == pytest.approx(double, abs=5e-4)


@each_chip
def test_second_address_scale_and_offset(bench, driver):
    model, address = CHIPS[driver]
    bench.plug(model, address + 1)
    named = sensor(driver, address=address)
    assert named.read(0) is None
    assert (
        f"no {driver} answers at {address:#x} on SCL 18 and SDA 19; a chip answers at {address + 1:#x}"
        in named.fault
    )
    assert sensor(driver, scale=1.8, offset=32).read(0)[0] == pytest.approx(70.7, abs=0.01)


@each_chip
def test_unplugging_at_any_transfer_costs_only_that_reading(bench, driver):
    for cut in itertools.count():
        bench.plug(*CHIPS[driver])
        transfers = itertools.count()
        bench.before_transfer = lambda cut=cut, n=transfers: next(n) == cut and bench.chips.clear()
        opened = sensor(driver)
        if opened.read(0) is not None:
            break
        assert opened.read(1) is None
        assert "check its wires and power" in opened.fault
        bench.plug(*CHIPS[driver])
        assert opened.read(2)[0] == pytest.approx(21.5, abs=0.01)
        assert not opened.fault
    assert cut >= 3


@pytest.mark.parametrize(
    ("driver", "quantity"),
    [*itertools.product(("sht3x", "sht4x", "bme280"), ("temperature", "humidity")), ("bmp280", "pressure")],
)
def test_a_dip_in_power_at_any_transfer_never_gives_a_wrong_reading(bench, driver, quantity):
    bench.air["humidity"] = 12.0  # far from what the registers' reset pattern works out to
    missing = 0
    for dip in range(20):
        bench.plug(*CHIPS[driver])
        transfers = itertools.count()
        bench.before_transfer = lambda dip=dip, n=transfers: next(n) == dip and bench.plug(*CHIPS[driver])
        values = sensor(driver, quantity).read(0)
        missing += values is None
        assert values is None or values[0] == pytest.approx(bench.air[quantity], abs=0.02)
    assert missing


def test_sht3x_notices_every_flipped_bit(bench):
    chip = bench.plug(Sht3x, 0x44)
    opened, honest = sensor("sht3x"), chip.read
    for bit in range(48):
        chip.read = lambda count, bit=bit: (int.from_bytes(honest(count)) ^ 1 << bit).to_bytes(count)
        assert opened.read(0) is None
        assert "wrong checksum" in opened.fault


@each_chip
@pytest.mark.parametrize("level", [b"\x00", b"\xff"])
def test_a_stuck_data_line_gives_no_reading(bench, driver, level):
    chip = bench.plug(*CHIPS[driver])
    opened = sensor(driver)
    chip.read = lambda count: level * count
    assert opened.read(0) is None


@pytest.mark.parametrize(("driver", "command"), [("sht3x", b"\x27\x37"), ("bme280", b"\xf5\x10\xf4\xb7")])
def test_a_chip_left_running_by_another_program(bench, driver, command):
    bench.plug(*CHIPS[driver]).write(command)
    assert sensor(driver).read(0)[0] == pytest.approx(21.5, abs=0.01)


def test_a_bmp280_is_named(bench):
    bench.chips[0x76] = SimpleNamespace(write=lambda data: None, read=lambda count: b"\x58" * count)
    opened = sensor("bme280")
    assert opened.read(0) is None
    assert "0x58 is not a BME280" in opened.fault


def test_adc_averages_calibrated_samples_and_recovers(bench):
    source = SimpleNamespace(microvolts=itertools.cycle((700_000, 800_000)))

    class ADC:
        ATTN_11DB = 3

        def __init__(self, pin, atten):
            assert (pin, atten) == (32, 3)

        def read_uv(self):
            if source.microvolts is None:
                raise OSError(116)
            return next(source.microvolts)

    bench.machine.ADC = ADC
    tmp36 = open_sensor({"driver": "adc", "pin": 32, "scale": 100.0, "offset": -50.0})
    assert list(tmp36.read(0)) == [25.0]
    source.microvolts = None
    assert tmp36.read(1) is None
    source.microvolts = itertools.repeat(500_000)
    assert list(tmp36.read(2)) == [0.0]
