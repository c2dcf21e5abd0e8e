"""Board profiles: what a kind of board offers."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.projectfile import TomlFile
from fieldmesh.shipped import shipped
from fieldmesh.wording import raise_all, suggestion

_FORMAT = 1

# Each description completes the sentence "it must be ...".
_Text = Annotated[str, Field(strict=True, min_length=1, description="text in quotes")]
_Whole = Annotated[int, Field(strict=True, ge=0, description="a whole number, 0 or more")]
_Amount = Annotated[float, Field(strict=True, ge=0, le=10_000, description="a number from 0 to 10000")]
_Current = Annotated[
    float, Field(strict=True, ge=1e-4, le=10_000, description="a number from 0.0001 to 10000")
]
_Pins = Annotated[tuple[_Whole, ...], Field(description="a list of GPIO numbers")]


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
    # An unknown chip is taken to draw as much as the hungriest known one.
    listening_ma: _Current = Field(100.0, alias="power.listening_ma")
    sending_ma: _Current = Field(354.0, alias="power.sending_ma")
    light_sleep_ma: _Current = Field(0.8, alias="power.light_sleep_ma")
    deep_sleep_ma: _Current = Field(0.025, alias="power.deep_sleep_ma")
    boot_ma: _Current = Field(66.0, alias="power.boot_ma")
    boot_s: _Amount = Field(0.635, alias="power.boot_s")  # MicroPython's own, before any import
    board_ma: _Amount = Field(0.0, alias="power.board_ma")  # regulator, LED, USB bridge and sensor


class Profile(_ProfileKeys):
    """One kind of board."""

    name: str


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
