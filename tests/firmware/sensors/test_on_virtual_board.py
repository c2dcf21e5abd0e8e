"""The drivers under real MicroPython, put there and run by stock mpremote."""

import json
import struct
import subprocess
from pathlib import Path

import pytest

from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_node import sensors
from fieldmesh_node.sensors.replay import encode

I2C = {"scl": 18, "sda": 19}
FILES = ("__init__", "i2c", "sht3x", "bmp280", "bme280", "adc", "replay")
SETTINGS = [
    {"driver": "sht3x", **I2C},
    {"driver": "bme280", "quantity": "pressure", **I2C},
    {"driver": "bme280", "quantity": "humidity", **I2C},
    {"driver": "adc", "pin": 34},
    {"driver": "replay", "path": "readings"},
    {"driver": "sht3x", "address": 0x45, **I2C},  # absent
]
READ_ALL = f"""
import json
from fieldmesh_node.sensors import open_sensor
readings = [open_sensor(settings).read(3) for settings in {SETTINGS}]
print(json.dumps([values and values[-1] for values in readings]))
"""


def test_every_driver(program, tmp_path):
    program("micropython")
    (tmp_path / "readings").write_bytes(encode(2, 2, struct.pack("<4f", 1, 2, 3, 4.5)))
    sources = [Path(sensors.__file__).with_name(f"{name}.py") for name in FILES]
    with VirtualBoards(1) as boards:
        boards[0].attach("sht3x")
        boards[0].attach("bme280")
        boards[0].set_weather(temperature=-7.25, humidity=81.0, pressure=953.5)
        boards[0].set_voltage(34, 2.2)
        command = [
            *(program("mpremote"), "connect", boards[0].port),
            *("mkdir", "fieldmesh_node", "fieldmesh_node/sensors", "+"),
            *("cp", *sources, ":fieldmesh_node/sensors/", "+"),
            *("cp", tmp_path / "readings", ":", "+"),
            *("exec", READ_ALL),
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == pytest.approx(
        [-7.25, 953.5, 81, 2.2, 4.5, None], abs=0.02
    )
