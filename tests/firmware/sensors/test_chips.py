"""The chip models must be as strict as the chips, or the drivers' tests prove little."""

import subprocess
import sys
from pathlib import Path

import pytest

from fieldmesh_hil.virtual.guest import chips
from fieldmesh_hil.virtual.guest.chips import Bme280, Sht3x

AFTER_RESET = bytes.fromhex("8000008000008000")


def test_sht3x_answers_once_and_only_when_ready(bench):
    chip = bench.plug(Sht3x, 0x44)
    bench.air.update(temperature=85.523, humidity=74.5846)  # both are 0xBEEF, whose published CRC is 0x92
    bench.now = 2**30 - 5
    chip.write(b"\x24\x00")
    bench.now = 9  # the clock wrapped
    with pytest.raises(OSError):
        chip.read(6)
    with pytest.raises(OSError):
        chip.write(b"\x24\x00")
    bench.now = 10
    assert chip.read(6) == b"\xbe\xef\x92" * 2
    with pytest.raises(OSError):
        chip.read(6)
    with pytest.raises(OSError):
        chip.write(b"\x12\x34")


def test_sht3x_periodic_mode_gives_one_result_a_period(bench):
    chip = bench.plug(Sht3x, 0x44)
    chip.write(b"\x27\x37")
    with pytest.raises(OSError):
        chip.write(b"\x24\x00")
    results = 0
    while bench.now < 1000:
        bench.sleep_ms(10)
        chip.write(b"\xe0\x00")
        try:
            results += len(chip.read(6)) == 6
        except OSError:
            continue
    assert results == 10


def test_bme280_converts_in_its_own_time_and_then_sleeps(bench):
    bench.plug(Bme280, 0x76)
    bench.writeto(0x76, b"\xf2\x01\xf4\x25")
    bench.sleep_ms(8)
    assert bench.readfrom_mem(0x76, 0xF3, 2) == b"\x08\x25"
    assert bench.readfrom_mem(0x76, 0xF7, 8) == AFTER_RESET
    bench.sleep_ms(2)
    assert bench.readfrom_mem(0x76, 0xF3, 2) == b"\x00\x24"
    first = bench.readfrom_mem(0x76, 0xF7, 8)
    bench.air["temperature"] += 5
    bench.sleep_ms(100)
    assert bench.readfrom_mem(0x76, 0xF7, 8) == first != AFTER_RESET


def test_bme280_humidity_setting_waits_for_the_control_register(bench):
    bench.plug(Bme280, 0x76)
    bench.writeto(0x76, b"\xf4\x25\xf2\x01")
    bench.sleep_ms(10)
    assert bench.readfrom_mem(0x76, 0xFD, 2) == b"\x80\x00"


def test_the_models_answer_alike_under_micropython(program):
    script = """
from chips import Bme280, Sht3x
air = {"temperature": -3.2, "humidity": 55.5, "pressure": 870.1}
for model, start, select in (Sht3x, b"\\x24\\x00", b""), (Bme280, b"\\xf2\\x01\\xf4\\x25", b"\\x88"):
    now = 0
    chip = model(lambda: air, lambda: now)
    chip.write(start)
    now = 20
    chip.write(select)
    print(chip.read(119).hex())
"""
    folder = Path(chips.__file__).parent
    outputs = [
        subprocess.check_output([*interpreter, "-c", script], cwd=folder, text=True, timeout=60).split()
        for interpreter in ([program("micropython")], [sys.executable, "-B"])
    ]
    assert outputs[0] == outputs[1]
    assert len(outputs[0]) == 2
