"""Board profiles: what a kind of board offers, and whether a sensor's wiring suits it."""

import difflib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from fieldmesh.errors import FieldmeshError
from fieldmesh.shipped import shipped

_FORMAT = 1

# The keys of a profile file, as "table.key". The last part of each is a field of Profile.
_KEYS: dict[str, type] = {
    "chip": str,
    "heap_bytes": int,
    "image.flash_offset": int,
    "image.chip_id": int,
    "image.download_page": str,
    "pins.digital": list,
    "pins.adc": list,
    "pins.adc_shared": list,
    "pins.scl": int,
    "pins.sda": int,
}
_EXPECTED = {str: "text in quotes", int: "a whole number, 0 or more", list: "a list of GPIO numbers"}

# Per driver, the default comes first.
_QUANTITIES = {
    "adc": ("voltage",),
    "sht3x": ("temperature", "humidity"),
    "bme280": ("temperature", "humidity", "pressure"),
}
_ADDRESSES = {"sht3x": (0x44, 0x45), "bme280": (0x76, 0x77)}

# A typical value and spread across a site, in volts, degrees Celsius, percent and hectopascals.
_USUAL = {
    "voltage": (1.5, 0.5),
    "temperature": (20.0, 5.0),
    "humidity": (50.0, 15.0),
    "pressure": (1000.0, 10.0),
}


@dataclass(frozen=True)
class Profile:
    """One kind of board. Pins are GPIO numbers."""

    name: str
    chip: str
    heap_bytes: int  # what a node may count on
    flash_offset: int  # where a MicroPython image goes
    chip_id: int  # as written in the header of an image for this chip
    download_page: str
    digital: tuple[int, ...]  # free for I2C
    adc: tuple[int, ...]  # can be read while Wi-Fi is on
    adc_shared: tuple[int, ...]  # analogue inputs that the radio takes
    scl: int
    sda: int


class SensorSection(Protocol):
    """The wiring keys of a project's [sensor] section; None where unset."""

    @property
    def driver(self) -> str | None: ...
    @property
    def pin(self) -> int | None: ...
    @property
    def scl(self) -> int | None: ...
    @property
    def sda(self) -> int | None: ...
    @property
    def address(self) -> int | None: ...
    @property
    def quantity(self) -> str | None: ...
    @property
    def scale(self) -> float | None: ...
    @property
    def offset(self) -> float | None: ...


def shipped_profiles() -> list[Profile]:
    """The profiles that come with Fieldmesh, one for each chip."""
    return [_read(path) for path in sorted(shipped("boards").glob("*.toml"))]


def load_profile(name_or_path: str | Path, folder: Path) -> Profile:
    """A profile by path from `folder`, or by name from `folder`/boards and then from the shipped ones."""
    text = str(name_or_path)
    if text.lower().endswith(".toml") or Path(text).name != text:
        return _read(folder / text)
    own = sorted((folder / "boards").glob("*.toml"))
    # The project's own come last, so that they win.
    known = {_plain(path.stem): path for path in [*sorted(shipped("boards").glob("*.toml")), *own]}
    path = known.get(_plain(text)) or known.get("esp32" + _plain(text))
    if path is None:
        names = [path.stem for path in known.values()]
        raise FieldmeshError(
            f"There is no board profile {text!r}.{_suggestion(text, names)} Choose one of "
            f"{', '.join(names)}, or write your own as {folder / 'boards' / (text + '.toml')}."
        )
    return _read(path)


def sensor_config(profile: Profile, sensor: SensorSection) -> dict[str, Any]:
    """Check the wiring against the board, and return the settings that the firmware's `open_sensor` takes."""
    driver, quantity = _driver_and_quantity(sensor)
    scale, offset = _scale_and_offset(sensor)
    foreign = ("scl", "sda", "address") if driver == "adc" else ("pin",)
    for key in foreign:
        if getattr(sensor, key) is not None:
            wired_by = "pin" if driver == "adc" else "scl and sda"
            raise FieldmeshError(f"[sensor] {key}: the {driver} driver is wired by {wired_by}. Remove {key}.")
    wiring = (
        {"pin": _adc_pin(profile, sensor.pin)} if driver == "adc" else _i2c_wiring(profile, sensor, driver)
    )
    return {"driver": driver, **wiring, "quantity": quantity, "scale": scale, "offset": offset}


def usual_range(sensor: SensorSection) -> tuple[float, float]:
    """A typical reading and the spread about it, for sizing a design that has no readings to learn from."""
    typical, spread = _USUAL[_driver_and_quantity(sensor)[1]]
    scale, offset = _scale_and_offset(sensor)
    return typical * scale + offset, spread * abs(scale)


def _plain(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def _suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _parse(path: Path) -> dict[str, Any]:
    """The file's keys, flattened to "table.key"."""
    from fieldmesh.project.projectfile import read_toml  # brings SciPy, which `--help` does without

    flat = {}
    for key, value in read_toml(path).items():
        flat.update({f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value})
    return flat


def _is_a(value: Any, kind: type) -> bool:
    if isinstance(value, list):
        return kind is list and all(_is_a(item, int) for item in value)
    if isinstance(value, str):
        return kind is str and value != ""
    return kind is int and type(value) is int and value >= 0


def _read(path: Path) -> Profile:
    """A profile file. What it leaves out comes from the shipped profile of its chip."""
    values = _parse(path)
    version = values.pop("version", None)
    if not _is_a(version, int):
        raise FieldmeshError(f"{path}: a board profile starts with the line: version = {_FORMAT}")
    if version != _FORMAT:
        raise FieldmeshError(
            f"{path}: version is {version!r}, and this release reads {_FORMAT}. Upgrade Fieldmesh."
        )
    for key, value in values.items():
        if key not in _KEYS:
            raise FieldmeshError(
                f"{path}: unknown key {key!r}.{_suggestion(key, _KEYS)} The keys are {', '.join(_KEYS)}."
            )
        if not _is_a(value, _KEYS[key]):
            raise FieldmeshError(f"{path}: {key} is {value!r}; it must be {_EXPECTED[_KEYS[key]]}.")
    bases = {base.stem: base for base in sorted(shipped("boards").glob("*.toml"))}
    if "chip" in values:
        chip = _plain(values["chip"])
        values["chip"] = chip = "esp32" + chip if "esp32" + chip in bases else chip
        if chip in bases:
            values = _parse(bases[chip]) | values
    missing = [key for key in _KEYS if key not in values]
    if missing:
        raise FieldmeshError(
            f"{path}: this profile lacks {', '.join(missing)}. "
            f"Add them, or set chip to one of {', '.join(bases)} to take that chip's values."
        )
    fields = {key.split(".")[-1]: tuple(values[key]) if _KEYS[key] is list else values[key] for key in _KEYS}
    return Profile(name=path.stem, **fields)  # type: ignore[arg-type]


def _driver_and_quantity(sensor: SensorSection) -> tuple[str, str]:
    driver = sensor.driver
    if driver not in _QUANTITIES:
        fault = (
            "none is set." if driver is None else f"{driver!r} is unknown.{_suggestion(driver, _QUANTITIES)}"
        )
        raise FieldmeshError(f"[sensor] driver: {fault} Choose one of {', '.join(_QUANTITIES)}.")
    offered = _QUANTITIES[driver]
    if sensor.quantity is not None and sensor.quantity not in offered:
        raise FieldmeshError(
            f"[sensor] quantity: the {driver} driver does not measure {sensor.quantity!r}. "
            f"It measures {', '.join(offered)}; scale and offset convert to another unit."
        )
    return driver, sensor.quantity or offered[0]


def _scale_and_offset(sensor: SensorSection) -> tuple[float, float]:
    scale = 1.0 if sensor.scale is None else float(sensor.scale)
    offset = 0.0 if sensor.offset is None else float(sensor.offset)
    if scale == 0 or not math.isfinite(scale):
        raise FieldmeshError(
            f"[sensor] scale: {scale} would erase the reading. Give a finite number other than 0."
        )
    if not math.isfinite(offset):
        raise FieldmeshError(f"[sensor] offset: {offset} would erase the reading. Give a finite number.")
    return scale, offset


def _usable(pins: Sequence[int]) -> str:
    return f"Usable pins: {', '.join(map(str, sorted(pins))) or 'none'}."


def _adc_pin(profile: Profile, pin: int | None) -> int:
    if pin is None:
        fault = f"the adc driver needs to know which GPIO of the {profile.name} to read."
    elif pin in profile.adc:
        return pin
    elif pin in profile.adc_shared:
        fault = f"GPIO {pin} of the {profile.name} is on ADC2, which cannot be read while Wi-Fi is on."
    else:
        fault = f"the {profile.name} has no analogue input on GPIO {pin}."
    raise FieldmeshError(f"[sensor] pin: {fault} {_usable(profile.adc)}")


def _i2c_wiring(profile: Profile, sensor: SensorSection, driver: str) -> dict[str, int]:
    pins = {
        "scl": profile.scl if sensor.scl is None else sensor.scl,
        "sda": profile.sda if sensor.sda is None else sensor.sda,
    }
    for key, pin in pins.items():
        if pin not in profile.digital:
            raise FieldmeshError(
                f"[sensor] {key}: the {profile.name} has no GPIO {pin} that can drive I2C: it is absent, an "
                f"input only, or taken by the flash, USB or the console. {_usable(profile.digital)}"
            )
    if pins["scl"] == pins["sda"]:
        raise FieldmeshError(
            f"[sensor] scl and sda are both GPIO {pins['scl']}. Set both, to different pins. "
            f"{_usable(profile.digital)}"
        )
    usual, other = _ADDRESSES[driver]
    if sensor.address not in (None, usual, other):
        raise FieldmeshError(
            f"[sensor] address: the {driver} answers at {usual:#x} or {other:#x}, not {sensor.address:#x}. "
            "Write it in hexadecimal, with the 0x."
        )
    return {**pins, "address": sensor.address or usual}
