"""Board profiles: what a kind of board offers, and whether a sensor's wiring suits it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Protocol

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.projectfile import TomlFile
from fieldmesh.shipped import shipped
from fieldmesh.wording import raise_all, suggestion

_FORMAT = 1

# Each description completes the sentence "it must be ...".
_Text = Annotated[str, Field(strict=True, min_length=1, description="text in quotes")]
_Whole = Annotated[int, Field(strict=True, ge=0, description="a whole number, 0 or more")]
_Pins = Annotated[tuple[_Whole, ...], Field(description="a list of GPIO numbers")]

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


class _ProfileKeys(BaseModel):
    """The keys of a profile file, as "table.key". Pins are GPIO numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    chip: _Text
    heap_bytes: _Whole  # what a node may count on
    # Its processor time over that of an ESP32 at 160 MHz. An unknown chip is taken for a slow one.
    slowness: float = Field(2.0, strict=True, ge=0.01, le=100, description="a number from 0.01 to 100")
    flash_offset: _Whole = Field(alias="image.flash_offset")  # where a MicroPython image goes
    chip_id: _Whole = Field(alias="image.chip_id")  # as written in the header of an image for this chip
    download_page: _Text = Field(alias="image.download_page")
    digital: _Pins = Field(alias="pins.digital")  # free for I2C
    adc: _Pins = Field(alias="pins.adc")  # can be read while Wi-Fi is on
    adc_shared: _Pins = Field(alias="pins.adc_shared")  # analogue inputs that the radio takes
    scl: _Whole = Field(alias="pins.scl")
    sda: _Whole = Field(alias="pins.sda")


class Profile(_ProfileKeys):
    """One kind of board."""

    name: str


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
            f"There is no board profile {text!r}.{suggestion(text, names)} Choose one of "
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


def _keys_of(file: TomlFile) -> dict[str, Any]:
    """The file's keys but its version, flattened to "table.key"."""
    flat = {}
    for key, value in file.raw.items():
        flat.update({f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value})
    version, place = flat.pop("version", None), file.place("version")
    if type(version) is not int or version < 0:
        raise FieldmeshError(f"{place}: a board profile starts with the line: version = {_FORMAT}")
    if version != _FORMAT:
        raise FieldmeshError(
            f"{place}: version is {version!r}, and this release reads {_FORMAT}. Upgrade Fieldmesh."
        )
    return flat


def _read(path: Path) -> Profile:
    """A profile file. What it leaves out comes from the shipped profile of its chip."""
    file = TomlFile(path)
    values = _keys_of(file)
    bases = {base.stem: base for base in sorted(shipped("boards").glob("*.toml"))}
    if isinstance(values.get("chip"), str) and (chip := _plain(values["chip"])):
        values["chip"] = chip = "esp32" + chip if "esp32" + chip in bases else chip
        if chip in bases:
            values = _keys_of(TomlFile(bases[chip])) | values
    try:
        _ProfileKeys.model_validate(values)
    except ValidationError as error:
        keys = dict.fromkeys(str(fault["loc"][0]) for fault in error.errors())
        raise_all([f"{file.place(key)}: {_wrong(key, values[key])}" for key in keys if key in values])
        raise FieldmeshError(
            f"{path}: this profile lacks {', '.join(keys)}. "
            f"Add them, or set chip to one of {', '.join(bases)} to take that chip's values."
        ) from None
    return Profile.model_validate({**values, "name": path.stem})


def _wrong(key: str, value: Any) -> str:
    expected = {field.alias or name: field.description for name, field in _ProfileKeys.model_fields.items()}
    if key not in expected:
        return f"unknown key {key!r}.{suggestion(key, expected)} The keys are {', '.join(expected)}."
    return f"{key} is {value!r}; it must be {expected[key]}."


def _driver_and_quantity(sensor: SensorSection) -> tuple[str, str]:
    driver = sensor.driver
    if driver not in _QUANTITIES:
        fault = (
            "none is set." if driver is None else f"{driver!r} is unknown.{suggestion(driver, _QUANTITIES)}"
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
