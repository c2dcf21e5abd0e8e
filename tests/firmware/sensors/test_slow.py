"""The sensors that are read ahead of the epoch, against the virtual boards' models of the chips."""

import errno
import importlib.util
import itertools
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from fieldmesh.project.drivers import DRIVERS
from fieldmesh_hil.virtual import Dht, Ds18b20, devices
from fieldmesh_hil.virtual.guest import chips
from fieldmesh_hil.virtual.wiring import Wiring
from fieldmesh_node.sensors import open_sensor

MODELS = {"aht20": (chips.Aht20, 0x38), "scd41": (chips.Scd41, 0x62), "scd40": (chips.Scd40, 0x62)}
each_chip = pytest.mark.parametrize("chip", [*MODELS, "ds18b20", "dht22"])


def crc8(data):
    """Maxim's, bit by bit."""
    crc = 0
    for bit in (byte >> place & 1 for byte in data for place in range(8)):
        crc = crc >> 1 ^ (0x8C if (crc ^ bit) & 1 else 0)
    return crc


@pytest.fixture
def bench(bench, monkeypatch):
    """Adds single pins, behind the modules that a virtual board has frozen in."""
    bench.wiring = wiring = Wiring()

    class Pin(int):
        OPEN_DRAIN = PULL_UP = 0

        def init(self, mode, pull):
            pass

    def dht_readinto(pin, buffer):
        bench.now += 272
        if not (answer := wiring.dht_read(pin)):
            raise OSError(errno.ETIMEDOUT)
        buffer[:] = answer

    bench.machine.Pin, bench.machine.dht_readinto = Pin, dht_readinto
    bench.bus = SimpleNamespace(
        reset=wiring.onewire_reset,
        readbyte=lambda pin: wiring.onewire_slots(pin, 255, 8),
        writebyte=lambda pin, byte: wiring.onewire_slots(pin, byte, 8),
        crc8=crc8,
    )
    monkeypatch.setitem(sys.modules, "_onewire", bench.bus)
    monkeypatch.setattr(devices, "time", SimpleNamespace(monotonic=lambda: bench.now / 1000))
    for name in "dht", "onewire":
        path = Path(chips.__file__).parent / "frozen" / f"{name}.py"
        module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location(name, path))
        spec.loader.exec_module(module)
        monkeypatch.setitem(sys.modules, name, module)
    return bench


def plug(bench, chip):
    if chip in MODELS:
        return bench.plug(*MODELS[chip])
    device = {"ds18b20": Ds18b20, "dht22": Dht}[chip](temperature=bench.air["temperature"])
    bench.wiring.connect(4, device)
    return device


def sensor(chip, quantity="temperature", started=False, **more):
    driver = "scd4x" if chip.startswith("scd") else chip
    return open_sensor(
        {"driver": driver, "scl": 18, "sda": 19, "pin": 4, "quantity": quantity, **more}, started
    )


def weather(bench, **air):
    bench.air |= air
    bench.wiring.set_weather(air)


def epoch(bench, opened, after_ms=8000):
    """Waits as a sleeping loop does, and reads. Returns the values, and how long the read blocked."""
    due = bench.now + after_ms
    while bench.now < due:
        pause = opened.prepare(due - bench.now, True)
        bench.now = max(bench.now, min(due, bench.now + pause + 20))
    assert bench.now == due
    values = opened.read(0)
    return values and list(values), bench.now - due


@each_chip
def test_each_epoch_has_the_latest_air_and_never_waits(bench, chip):
    plug(bench, chip)
    bench.now = 2**30 - 20_000  # the clock wraps on the way
    opened = sensor(chip)
    for celsius in -10.5, 0.5, 23.0, 59.5:
        weather(bench, temperature=celsius)
        values, blocked_ms = epoch(bench, opened)
        assert values == pytest.approx([celsius], abs=0.01)
        assert blocked_ms <= 4


@each_chip
def test_the_host_knows_the_drivers_times(bench, chip):
    opened, known = sensor(chip), DRIVERS["scd4x" if chip.startswith("scd") else chip]
    assert (opened.conversion_ms, opened.busy_ms) == (known.conversion_ms, known.busy_ms)


@each_chip
def test_a_conversion_outlasts_a_deep_sleep(bench, chip):
    plug(bench, chip)
    for celsius in 5.0, 30.5:
        weather(bench, temperature=celsius)
        early = sensor(chip)
        early.start()
        bench.now += early.conversion_ms
        woken = sensor(chip, started=True)
        woken.fetch()
        bench.now += 500  # the radio starts
        assert epoch(bench, woken, 100) == (pytest.approx([celsius], abs=0.01), 0)
        bench.now += 60_000


@each_chip
def test_a_conversion_from_boot_is_not_kept_for_a_distant_epoch(bench, chip):
    plug(bench, chip)
    opened = sensor(chip)
    opened.prepare(-1, True)
    weather(bench, temperature=3.0)
    assert epoch(bench, opened, 300_000)[0] == pytest.approx([3.0], abs=0.01)


@each_chip
def test_an_absent_chip_is_named_and_read_once_it_comes(bench, chip):
    opened = sensor(chip)
    assert epoch(bench, opened)[0] is None
    assert "answers" in opened.fault
    assert "check its wires" in opened.fault
    plug(bench, chip)
    assert epoch(bench, opened)[0] == pytest.approx([21.5], abs=0.01)
    assert not opened.fault


def test_epochs_shorter_than_a_conversion_lack_readings_and_repeat_none(bench):
    plug(bench, "scd41")
    opened = sensor("scd41", "co2")
    assert [epoch(bench, opened, 2000)[0] for _ in range(5)] == [None, None, [812], None, None]
    assert opened.fault == "its conversion of 5100 ms had not ended"


def test_what_blocks_waits_until_the_node_is_idle(bench):
    plug(bench, "dht22")
    opened = sensor("dht22")
    opened.prepare(opened.notice_ms, False)
    assert bench.now == 0


def test_several_quantities_come_from_one_conversion_in_the_configs_order(bench):
    chip, commands = plug(bench, "scd41"), []
    write = chip.write
    chip.write = lambda data: (commands.append(data), write(data))
    names = ["humidity", "pressure", "co2", "temperature"]
    opened = sensor("scd41", names, scale=[1, 1, 0.001, 1.8], offset=[-2, 0, 0, 32])
    assert epoch(bench, opened)[0] == pytest.approx([38, math.nan, 0.812, 70.7], abs=0.01, nan_ok=True)
    assert (commands.count(b"\x21\x9d"), opened.fault) == (1, "")
    weather(bench, co2=0)
    assert epoch(bench, opened)[0] == pytest.approx([38, math.nan, math.nan, 70.7], abs=0.01, nan_ok=True)
    assert opened.fault == "it gives no valid co2"


def test_aht20_answer_of_a_real_chip(bench):
    # Recorded in the README of bilbobg/aht20.
    answer = bytes.fromhex("1c3b5e8688b2d2")
    bench.chips[0x38] = SimpleNamespace(write=lambda data: None, read=lambda count: answer[:count])
    assert epoch(bench, sensor("aht20", ["temperature", "humidity"]))[0] == pytest.approx(
        [31.6746, 23.1911], abs=1e-3
    )


@pytest.mark.parametrize(("chip", "level"), list(itertools.product(MODELS, (b"\x00", b"\xff"))))
def test_a_stuck_data_line_gives_no_reading(bench, chip, level):
    plug(bench, chip).read = lambda count: level * count
    assert epoch(bench, sensor(chip))[0] is None


@each_chip
def test_a_dip_in_power_during_the_conversion_gives_no_wrong_reading(bench, chip):
    device, opened = plug(bench, chip), sensor(chip)
    opened.start()
    plug(bench, chip) if chip in MODELS else device.power_up()
    bench.now += opened.conversion_ms
    values = opened.read(0)
    assert values is None or (chip == "dht22" and values[0] == 21.5)
    assert ("85 C" in opened.fault) == (chip == "ds18b20")
    assert epoch(bench, opened)[0] == pytest.approx([21.5], abs=0.01)


@pytest.mark.parametrize("chip", ["ds18b20", "dht22"])
def test_a_wrong_checksum_and_all_zeros_on_a_single_wire(bench, chip):
    device, opened = plug(bench, chip), sensor(chip)
    device.fault = "checksum"
    assert epoch(bench, opened)[0] is None
    assert "wrong checksum" in opened.fault
    device._answer, bench.bus.readbyte = lambda: [0] * 5, lambda pin: 0
    assert epoch(bench, opened)[0] is None
    assert "all zeros" in opened.fault or "held low" in opened.fault


@pytest.mark.parametrize(("register", "lacking"), [(0xFA, [0, 1, 2]), (0xF7, [1]), (0xFD, [2])])
def test_boschs_code_for_a_skipped_measurement(bench, register, lacking):
    class Skipping(chips.Bme280):
        def _convert(self):
            super()._convert()
            self._registers[register : register + 3] = b"\x80\x00\x00"

    bench.plug(Skipping, 0x77)
    values = sensor("bme280", ["temperature", "pressure", "humidity"]).read(0) or [math.nan] * 3
    assert [place for place, value in enumerate(values) if math.isnan(value)] == lacking


def own(monkeypatch, kind, quantity="level"):
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(Sensor=kind))
    return open_sensor({"driver": "own", "module": "mine", "keys": {"depth": 7}, "quantity": quantity})


def giving(read):
    return type("Sensor", (), {"__init__": lambda self, settings: None, "read": lambda self: read()})


def test_an_own_sensor_in_two_steps(bench, monkeypatch):
    class Sensor:
        conversion_ms = 900

        def __init__(self, settings):
            self.depth = settings["depth"]

        def start(self):
            self.began = bench.now

        def read(self):
            return {"level": self.depth, "waited": bench.now - self.began}

    (level, waited), blocked_ms = epoch(bench, own(monkeypatch, Sensor, ["level", "waited"]))
    assert (level, blocked_ms) == (7, 0)
    assert 900 <= waited <= 1100


def test_an_own_sensor_that_blocks_is_read_ahead_from_then_on(bench, monkeypatch):
    counts = itertools.count()
    opened = own(monkeypatch, giving(lambda: bench.sleep_ms(750) or {"level": next(counts)}))
    assert [epoch(bench, opened) for _ in range(3)] == [([0], 750), ([1], 0), ([2], 0)]


@pytest.mark.parametrize(
    ("read", "fault"),
    [
        (lambda: 1 / 0, "mine.py: read() failed: ZeroDivisionError"),
        (sys.exit, "mine.py: read() failed: SystemExit"),
        (lambda: (_ for _ in ()).throw(OSError(errno.ENODEV)), "the chip does not answer"),
        (lambda: 21.5, "must return {quantity: number}, not 21.5"),
        (lambda: {"Level": 1}, "gives Level, and no level"),
        *((lambda bad=bad: {"level": bad}, "no valid level") for bad in (None, "3", math.inf, 1e300)),
        (dict, "no valid level"),
    ],
)
def test_an_own_sensors_mistake_is_no_reading_and_is_told(bench, monkeypatch, read, fault):
    opened = own(monkeypatch, giving(read))
    assert opened.read(0) is None
    assert fault in opened.fault
