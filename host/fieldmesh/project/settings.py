"""The keys of the project file."""

from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin
from unicodedata import normalize

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializeAsAny,
    ValidationInfo,
    WrapValidator,
    field_validator,
)

from fieldmesh.project.drivers import DRIVERS, USUAL, is_own
from fieldmesh.tables.clock import parse_zone
from fieldmesh.wording import quoted, suggestion

_MOST_QUANTITIES = 8  # so many fit a frame under every method


def _options(annotation: Any) -> list[Any]:
    """The plain types and literal values that an annotation allows."""
    if get_origin(annotation) is Annotated:
        return _options(get_args(annotation)[0])
    if get_origin(annotation) in (list, tuple, dict) or not get_args(annotation):
        return [annotation]
    return [option for part in get_args(annotation) for option in _options(part)]


class Section(BaseModel):
    """One section of the project file. Tasks subclass it for their own settings."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    # A task that can work on several quantities names the keys that may be a table by quantity.
    by_quantity: ClassVar[tuple[str, ...]] = ()

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        options = _options(cls.model_fields[info.field_name or ""].annotation)
        if isinstance(value, bool) and bool not in options and (int in options or float in options):
            raise ValueError(f"must be a number, not {str(value).lower()}")
        if isinstance(value, str) and (word := normalize("NFKC", value).strip().lower()) in options:
            return word
        return value


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def _texts(value: Any) -> Any:
    return [str(item) if isinstance(item, int | float) else item for item in _listed(value)]


def _columns(value: Any) -> Any:
    names = isinstance(value, list) and all(isinstance(name, str) for name in value)
    roles = isinstance(value, dict) and all(type(place) in (str, int) for place in value.values())
    if not (value is None or names or roles):
        raise ValueError('must name the columns in order, ["a", "b"], or by role, { a = "Header", b = 2 }')
    return value


def _any_base(value: Any) -> Any:
    return int(value, 16) if isinstance(value, str) and value.lower().startswith("0x") else value


Texts = Annotated[list[str], BeforeValidator(_texts)]
Columns = Annotated[list[str] | dict[str, str | int] | None, BeforeValidator(_columns)]


class TableKeys(Section):
    """Keys that settle what a table cannot say of itself."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "ascii")
        except (LookupError, UnicodeError):
            raise ValueError(f'names no known encoding ("{name}"); try "utf-8" or "cp1252"') from None
        return name


class NetworkSettings(TableKeys):
    nodes: str | None = None
    range_m: float | None = Field(None, gt=0)
    links: str | None = None
    min_delivery: float = Field(0.1, ge=0, le=1)
    loss: float = Field(0.0, ge=0, lt=1)
    burst: float | None = Field(None, ge=1)
    exclude: Texts = []
    channel: int = Field(1, ge=1, le=14)
    node_columns: Columns = None
    link_columns: Columns = None
    link_channels: Annotated[list[int], BeforeValidator(_listed)] = []
    delivery_unit: Literal["fraction", "percent"] | None = None

    @field_validator("links")
    @classmethod
    def _one_source_of_links(cls, links: str | None, info: ValidationInfo) -> str | None:
        if links and info.data.get("range_m"):
            raise ValueError("range_m and links both say who hears whom. Keep one")
        return links


def driver_named(name: str | None) -> str:
    """A built-in driver in its own spelling, or a user's file."""
    word = normalize("NFKC", name or "").strip().lower()
    if name and (is_own(name) or word in DRIVERS):
        return name.strip() if is_own(name) else word
    fault = f"{quoted(name)} is unknown.{suggestion(word, DRIVERS)}" if name else "none is set."
    raise ValueError(
        f'{fault} Choose one of {", ".join(DRIVERS)}, or name your own file, like "my_sensor.py"'
    )


def _quantity_named(name: str, info: ValidationInfo) -> str:
    """A user's own sensor may measure anything, and so may an analogue input."""
    driver, word = info.data.get("driver"), normalize("NFKC", name).strip().lower()
    if word in USUAL and not is_own(driver):
        return word
    if word and (is_own(driver) or driver == "adc" or not (driver or info.data.get("replay"))):
        return name.strip()
    raise ValueError(f"must be one of {', '.join(USUAL)}, not {quoted(name)}.{suggestion(word, USUAL)}")


def _quantities_named(value: Any, handler: Any, info: ValidationInfo) -> str | list[str] | None:
    """A list of one is one. Replayed tables tell the members of a longer list apart by any names."""
    if value is None:
        return None
    names = _listed(value)
    if not 1 <= len(names) <= _MOST_QUANTITIES or not all(
        isinstance(name, str) and name.strip() for name in names
    ):
        raise ValueError(
            f'must be a name, or a list of up to {_MOST_QUANTITIES}, like ["temperature", "humidity"]'
        )
    if len(names) == 1:
        return _quantity_named(names[0], info)
    from_tables = info.data.get("replay") and not info.data.get("driver")
    names = [name.strip().lower() if from_tables else _quantity_named(name, info) for name in names]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"lists {repeated[0]} twice. Remove one")
    return list(names)


def _by_quantity(value: Any, handler: Any) -> Any:
    try:
        return handler(value)
    except ValueError:
        raise ValueError("must be a number, or one for each quantity, like { humidity = 1.5 }") from None


Driver = Annotated[str, AfterValidator(driver_named)]
Quantities = Annotated[str | list[str] | None, WrapValidator(_quantities_named)]
ByQuantity = Annotated[float | dict[str, float], WrapValidator(_by_quantity)]


class SensorSettings(TableKeys):
    replay: str | None = None
    missing: Texts = []
    period_s: float | None = Field(None, gt=0)
    step_s: float | None = Field(None, ge=1e-6, le=1e9)
    columns: Columns = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    zone: str | None = None
    driver: Driver | None = None
    pin: int | None = Field(None, ge=0)
    scl: int | None = Field(None, ge=0)
    sda: int | None = Field(None, ge=0)
    address: Annotated[int | None, BeforeValidator(_any_base)] = Field(None, ge=0, le=127)
    quantity: Quantities = None  # the driver's first, if there is one
    scale: ByQuantity = 1.0
    offset: ByQuantity = 0.0
    typical: ByQuantity | None = None
    spread: ByQuantity | None = None

    @field_validator("typical", "spread")
    @classmethod
    def _for_each_quantity(cls, value: float | dict[str, float] | None, info: ValidationInfo) -> Any:
        if value is None:
            return None
        names, table = (
            _listed(info.data.get("quantity") or []),
            value if isinstance(value, dict) else {"": value},
        )
        if info.field_name == "spread" and (least := min(table.values(), default=1)) <= 0:
            raise ValueError(f"must be more than 0, not {least:g}")
        if table is not value and len(names) > 1:
            raise ValueError(f"say which quantity it is for, like {{ {names[0]} = {value:g} }}")
        for name in table if table is value and "quantity" in info.data else ():
            if name not in names:
                raise ValueError(f"{name} is not read.{suggestion(name, names)} Remove it, or set quantity")
        return value

    def stated(self, key: Literal["typical", "spread"]) -> float | None:
        """That key's value for the first quantity, if it is set."""
        given: float | dict[str, float] | None = getattr(self, key)
        return given.get(self.column_quantity) if isinstance(given, dict) else given

    @property
    def quantities(self) -> tuple[str, ...]:
        return (self.quantity,) if isinstance(self.quantity, str) else tuple(self.quantity or ())

    def of(self, quantity: str) -> "SensorSettings":
        """As if that were the only quantity."""
        return self.model_copy(update={"quantity": quantity})

    @property
    def column_quantity(self) -> str:
        """Which to take from a log that holds several."""
        return next(iter(self.quantities), "temperature")

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone and parse_zone(zone) is None:
            raise ValueError(
                f'"{zone}" is no known time zone. Write one like "Europe/Paris", "UTC" or "+01:00"'
            )
        return zone


class _OwnSensorSettings(SensorSettings):
    model_config = ConfigDict(extra="allow")


def sensor_settings(keys: Any) -> SensorSettings:
    """With a driver of the user's own, [sensor] may hold any further keys."""
    own = isinstance(keys, dict) and is_own(keys.get("driver"))
    return (_OwnSensorSettings if own else SensorSettings).model_validate(keys)


class BoardSettings(Section):
    profile: str = "esp32"
    slot_ms: int | None = Field(None, gt=0)
    log_kb: int = Field(64, ge=0)
    tx_power_dbm: float | None = Field(None, ge=2, le=20)
    app: str | None = None
    app_ms: int = Field(100, ge=1, le=5000)


class PowerSettings(Section):
    sleep: Literal["none", "light", "deep", "auto"] = "none"
    battery_mah: float | None = Field(None, gt=0, le=1e9)
    mains: Texts = []
    battery_pin: int | None = Field(None, ge=0)
    battery_divider: float = Field(2.0, ge=1, le=100)


class Settings(Section):
    version: Literal[1] = 1
    network: NetworkSettings = NetworkSettings.model_validate({})
    sensor: Annotated[SerializeAsAny[SensorSettings], BeforeValidator(sensor_settings)] = (
        SensorSettings.model_validate({})
    )
    task: dict[str, Any] = {}
    board: BoardSettings = BoardSettings.model_validate({})
    power: PowerSettings = PowerSettings.model_validate({})
