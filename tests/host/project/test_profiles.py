import json

import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.profiles import load_profile, shipped_profiles
from fieldmesh.project.sensors import sensor_config
from fieldmesh.project.settings import SensorSettings


def section(**given):
    return SensorSettings.model_construct(**given)


@pytest.mark.parametrize(
    ("name", "chip", "offset", "chip_id"),
    [
        ("esp32", "esp32", 0x1000, 0),
        ("s2", "esp32s2", 0x1000, 2),
        ("ESP32-S3", "esp32s3", 0, 9),
        ("C3", "esp32c3", 0, 5),
        ("esp32c6", "esp32c6", 0, 13),
    ],
)
def test_shipped_profiles_go_by_long_and_short_names(tmp_path, name, chip, offset, chip_id):
    profile = load_profile(name, tmp_path)
    assert (profile.name, profile.chip, profile.flash_offset, profile.chip_id) == (
        chip,
        chip,
        offset,
        chip_id,
    )


@pytest.mark.parametrize("profile", shipped_profiles(), ids=lambda profile: profile.name)
def test_every_driver_suits_every_shipped_board(profile):
    for sensor in (
        section(driver="sht3x"),
        section(driver="bme280"),
        section(driver="adc", pin=profile.adc[0]),
    ):
        settings = sensor_config(profile, sensor)
        assert json.loads(json.dumps(settings)) == settings
    assert not set(profile.adc) & set(profile.adc_shared)


def test_own_profile_takes_the_rest_from_its_chip(tmp_path):
    (tmp_path / "boards").mkdir()
    text = 'version = 1\nchip = "c3"\nheap_bytes = 90_000\n[pins]\nscl = 7\nsda = 6\n'
    (tmp_path / "boards/my-board.toml").write_text(text, encoding="utf-16")
    profile = load_profile("my-board", tmp_path)
    assert profile == load_profile("boards/my-board.toml", tmp_path)
    assert (profile.name, profile.chip, profile.heap_bytes, profile.chip_id) == (
        "my-board",
        "esp32c3",
        90_000,
        5,
    )
    settings = sensor_config(profile, section(driver="bme280", quantity="pressure", address=0x77, scale=100))
    assert settings == {
        "driver": "bme280",
        "scl": 7,
        "sda": 6,
        "address": 0x77,
        "quantity": "pressure",
        "scale": 100.0,
        "offset": 0.0,
    }


def test_own_profile_wins_over_a_shipped_one(tmp_path):
    (tmp_path / "boards").mkdir()
    (tmp_path / "boards/esp32.toml").write_text('version = 1\nchip = "esp32"\nheap_bytes = 2000000\n')
    assert load_profile("esp32", tmp_path).heap_bytes == 2_000_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b'chip = "esp32"', "version = 1"),
        (b'version = 2\nchip = "esp32"', "Upgrade"),
        (b'version = 1\nchip = "esp32"\nheap_byte = 1', "line 3: unknown key.*Did you mean heap_bytes"),
        (b'version = 1\nchip = "esp32"\nheap_bytes = -1', "whole number"),
        (b'version = 1\nchip = "esp32"\n[pins]\nadc = ["A0"]', "line 4: pins.adc .*list of GPIO numbers"),
        (b'version = 1\nchip = "esp32"\n[pins]\nscl = true', "line 4: pins.scl .*whole number"),
        (b'version = 1\nchip = "esp32"\nname = "mine"', "line 3: unknown key"),
        (b"version = 1\nchip = 32", "line 2: chip .*text in quotes"),
        (b'version = 1\nchip = "esp32h2"', "lacks heap_bytes"),
        (b"version = 1", "lacks chip"),
        (b"version = 1\nchip = esp32", "line 2"),
        (b"version = " + b"[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_profile_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "mine.toml").write_bytes(text)
    with pytest.raises(FieldmeshError, match=rf"mine\.toml.*{message}"):
        load_profile("mine.toml", tmp_path)


def test_a_profile_from_an_old_editor(tmp_path):
    (tmp_path / "mine.toml").write_bytes("# côté sud\rversion = 1\rchip =\xa0“esp32c3”\r".encode("cp1252"))
    assert load_profile("mine.toml", tmp_path).chip == "esp32c3"


def test_absent_profile(tmp_path):
    with pytest.raises(FieldmeshError, match="esp32, esp32c3, esp32c6, esp32s2, esp32s3"):
        load_profile("pico", tmp_path)
    with pytest.raises(FieldmeshError, match="cannot be read"):
        load_profile("pico.toml", tmp_path)


@pytest.mark.parametrize(
    ("board", "keys", "message"),
    [
        (
            "esp32",
            {"driver": "adc", "pin": 25},
            "while Wi-Fi is on. Usable pins: 32, 33, 34, 35, 36, 37, 38, 39",
        ),
        ("c3", {"driver": "adc", "pin": 34}, "no analogue input on GPIO 34. Usable pins: 0, 1, 2, 3, 4"),
        ("c6", {"driver": "adc"}, "which GPIO"),
        ("esp32", {"driver": "sht3x", "sda": 34}, "sda: .*GPIO 34.*Usable pins: 0, 2, 4"),
        ("s2", {"driver": "sht3x", "scl": 19}, "scl: .*GPIO 19"),
        ("esp32", {"driver": "sht3x", "scl": 19}, "both GPIO 19"),
        ("esp32", {"driver": "sht3x", "address": 44}, "0x44 or 0x45"),
        ("esp32", {"driver": "sht3x", "quantity": "pressure"}, "measures temperature, humidity"),
        ("esp32", {"driver": "sht3x", "pin": 4}, "Remove pin"),
        ("esp32", {"driver": "adc", "pin": 32, "scl": 0}, "Remove scl"),
        ("esp32", {"driver": "ds18b20"}, "which GPIO"),
        ("esp32", {"driver": "dht22", "pin": 34}, "an input only"),
        ("esp32", {}, "none is set"),
        ("esp32", {"driver": "sht3x", "scale": 0}, "scale"),
        ("esp32", {"driver": "sht3x", "offset": float("nan")}, "offset"),
    ],
)
def test_wiring_that_cannot_work_is_refused(tmp_path, board, keys, message):
    with pytest.raises(FieldmeshError, match=message):
        sensor_config(load_profile(board, tmp_path), section(**keys))


def test_pin_zero_is_a_pin(tmp_path):
    profile = load_profile("c3", tmp_path)
    assert sensor_config(profile, section(driver="adc", pin=0))["pin"] == 0
    assert sensor_config(profile, section(driver="sht3x", scl=0))["scl"] == 0
