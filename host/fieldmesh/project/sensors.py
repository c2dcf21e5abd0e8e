"""Each node's sensor: [sensor] with the node's row laid over it, checked against the node's board."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any
from unicodedata import normalize

from pydantic import ValidationError

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.drivers import DRIVERS, USUAL, is_own
from fieldmesh.project.profiles import Profile, load_profile
from fieldmesh.project.project import Project
from fieldmesh.project.settings import SensorSettings, driver_named, sensor_settings
from fieldmesh.tables.numbers import MISSING_WORDS
from fieldmesh.wording import quoted, raise_all, suggestion

Config = dict[str, Any]  # what the firmware's `open_sensor` takes

_WIRING = ("pin", "scl", "sda", "address")
_CALIBRATION = {"scale": 1.0, "offset": 0.0}


def node_drivers(project: Project) -> list[str]:
    """By node; empty if the boards replay, or have nothing to read."""
    sensor, count = project.settings.sensor, len(project.nodes)
    cells = [cell for _, cell in project.nodes.cells("driver")]
    meant = any(is_own(cell) or cell.lower() in DRIVERS or suggestion(cell, DRIVERS) for cell in cells)
    if not meant or (sensor.replay and not sensor.driver):
        return [sensor.driver] * count if sensor.driver else []
    drivers, problems = [], []
    for place, cell in project.nodes.cells("driver"):
        try:
            drivers.append("none" if cell.lower() == "none" else driver_named(cell or sensor.driver))
        except ValueError as error:
            problems.append(f"{place}: driver: {error}. For a node with no sensor, write none.")
    raise_all(problems)
    return drivers


def may_measure(project: Project) -> list[bool]:
    """By node: false if its driver is known to give nothing of the project's quantity."""
    drivers, wanted = node_drivers(project), project.settings.sensor.quantities
    # An analogue input gives the first quantity, whatever its name.
    first = project.siblings[0].settings.sensor.quantities
    offered = {name: driver.quantities for name, driver in DRIVERS.items()} | {"adc": first, "none": ()}
    if not (drivers and wanted):
        return [True] * len(project.nodes)
    return [wanted[0] in offered.get(driver, wanted) for driver in drivers]


def node_sensors(project: Project) -> list[Config]:
    """By node; empty if the boards replay, or have nothing to read."""
    drivers, sensor = node_drivers(project), project.settings.sensor
    if not drivers:
        return []
    names = [name or project.settings.board.profile for name in project.nodes.boards]
    profiles = {name: load_profile(name, project.folder) for name in dict.fromkeys(names)}
    quantities = list(sensor.quantities) or _default_quantity([sensor.driver, *drivers])
    rows, places = _rows(project, quantities)
    configs: dict[str, Config] = {}
    problems: dict[str, str] = {}
    found = []
    for name, driver, row, place in zip(names, drivers, rows, places, strict=True):
        alike = repr((name, driver, row))
        try:
            if driver == "none":
                configs[alike] = {"driver": driver, "quantity": _one_or_all(quantities or [""])}
            elif alike not in configs:
                keys = _laid_over(sensor, driver, row, quantities)
                configs[alike] = sensor_config(profiles[name], keys, quantities)
            found.append(configs[alike])
        except FieldmeshError as error:
            text = str(error).removeprefix("[sensor] ")
            own_row = row or driver != sensor.driver
            problems.setdefault(
                text, f"{place}: {text}" if own_row else str(project.problem("sensor", str(error)))
            )
    raise_all(list(problems.values()))
    if all(driver in DRIVERS for driver in drivers if driver != "none"):
        measured = {name for driver in drivers if driver in DRIVERS for name in DRIVERS[driver].quantities}
        for name in quantities["adc" in drivers :]:
            if name not in measured:
                raise project.problem("sensor.quantity", f"no node's driver measures {name}. Remove it.")
    return found


def _one_or_all(values: list[Any]) -> Any:
    return values if len(values) > 1 else values[0]


def _default_quantity(drivers: Sequence[str | None]) -> list[str]:
    """That of the first built-in driver that says what it measures. Empty if only a user's file does."""
    known = [DRIVERS[driver].quantities[0] for driver in drivers if driver in DRIVERS]
    return sorted(known, key=lambda name: name == "voltage")[:1]


def _rows(project: Project, quantities: list[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """The keys that each node's row sets, and where the row is."""
    nodes, sensor = project.nodes, project.settings.sensor
    rows: list[dict[str, Any]] = [{} for _ in nodes.ids]
    places = [place for place, _ in nodes.cells("driver")] or [""] * len(rows)
    by_quantity = [f"{key}:{name}" for key in _CALIBRATION for name in quantities]
    own, of_task = sensor.model_extra or {}, json.dumps(project.settings.task, default=str)
    for key in (*_WIRING, *_CALIBRATION, *by_quantity, *own):
        cells = nodes.cells(key)
        values = [cell if isinstance(own.get(key), str) else _value(cell) for _, cell in cells]
        given = [value for value in values if str(value).lower() not in ("", *MISSING_WORDS)]
        if key not in own and (f'"{key}"' in of_task or not any(_suits(key, value) for value in given)):
            # It may be one of street addresses, or one that the task reads.
            text = (
                f"{cells[0][0]}: no cell of the column {key} suits a sensor, so it is left alone."
                if given
                else ""
            )
            if text and f'"{key}"' not in of_task and text not in project.warnings:
                project.warnings.append(text)
            continue
        for node, ((place, cell), value) in enumerate(zip(cells, values, strict=True)):
            if cell and (cell.lower() not in MISSING_WORDS or isinstance(own.get(key), str)):
                rows[node][key], places[node] = value, place
    return rows, places


def _suits(key: str, value: Any) -> bool:
    return not isinstance(value, str) and (key != "address" or value in range(0x08, 0x78))


def _value(cell: str) -> Any:
    cell = normalize("NFKC", cell)
    with suppress(ValueError):
        return int(cell, 16 if cell.lower().startswith("0x") else 10)
    with suppress(ValueError):
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    return {"true": True, "false": False}.get(cell.lower(), cell)


def _laid_over(
    sensor: SensorSettings, driver: str, row: dict[str, Any], quantities: list[str]
) -> SensorSettings:
    """The keys of one node. Another driver than that of [sensor] inherits only what can suit it."""
    keys = sensor.model_dump(exclude_unset=True)
    if driver != sensor.driver:
        unsuited = [*_foreign_keys(driver), *(["address"] if sensor.driver else [])]
        if sensor.driver and "adc" in (driver, sensor.driver):  # volts are another unit
            unsuited += _CALIBRATION
        keys = {key: value for key, value in keys.items() if key not in unsuited}
    for key, value in row.items():
        key, _, name = key.partition(":") if key.startswith(("scale:", "offset:")) else (key, "", "")
        if name:
            given = keys.get(key, {})
            value = (given if isinstance(given, dict) else dict.fromkeys(quantities, given)) | {name: value}
        keys[key] = value
    if not is_own(driver):
        known = SensorSettings.model_fields.keys() - {"quantity", "typical", "spread"}
        keys = {key: value for key, value in keys.items() if key in known}
    try:
        return sensor_settings(keys | {"driver": driver})
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        wanted = "a number" if key in _CALIBRATION else "a whole number, like 4 or 0x44"
        raise FieldmeshError(f"{key}: must be {wanted}, not {quoted(str(keys.get(key)))}.") from None


def _foreign_keys(driver: str) -> tuple[str, ...]:
    if is_own(driver):
        return ()
    return ("pin",) if DRIVERS[driver].addresses else ("scl", "sda", "address")


def module_of(file: str) -> str:
    """The name under which a board imports a user's file."""
    return PureWindowsPath(file.strip()).stem


def sensor_config(profile: Profile, sensor: SensorSettings, quantities: Sequence[str] = ()) -> Config:
    """Checks one sensor's wiring against its board. `quantities` replace those of `sensor`."""
    driver = sensor.driver
    if driver is None:
        raise FieldmeshError(f"[sensor] driver: none is set. Choose one of {', '.join(DRIVERS)}.")
    names = list(quantities) or list(sensor.quantities) or _default_quantity([driver]) or [""]
    lists: dict[str, list[Any]] = {key: _calibration(sensor, key, names) for key in _CALIBRATION}
    lists = {"quantity": names} | lists
    reading = {key: _one_or_all(values) for key, values in lists.items()}
    if is_own(driver):
        keys = {"scl": profile.scl, "sda": profile.sda} | sensor.model_dump(mode="json", exclude_unset=True)
        return {"driver": "own", "module": module_of(driver), "keys": keys, **reading}

    offered = DRIVERS[driver].quantities
    converted = driver == "adc" and sensor.model_fields_set & set(_CALIBRATION)
    if not (converted or set(names) & set(offered)):
        raise FieldmeshError(
            f"[sensor] quantity: the {driver} driver does not measure {' or '.join(map(repr, names))}. "
            f"It measures {', '.join(offered)}; scale and offset convert to another unit."
        )
    for key in _foreign_keys(driver):
        if getattr(sensor, key) is not None:
            wired_by = "scl and sda" if key == "pin" else "pin"
            raise FieldmeshError(f"[sensor] {key}: the {driver} driver is wired by {wired_by}. Remove {key}.")
    if DRIVERS[driver].addresses:
        return {"driver": driver, **_i2c_wiring(profile, sensor, driver), **reading}
    pin = _adc_pin(profile, sensor.pin) if driver == "adc" else _digital_pin(profile, "pin", sensor.pin)
    return {"driver": driver, "pin": pin, **reading}


def usual_range(project: Project) -> tuple[float, float] | None:
    """A typical reading and the spread about it, for a design that has no readings. None without sensors."""
    sensor, drivers = project.settings.sensor, node_drivers(project)
    if not drivers:
        return None
    names = list(sensor.quantities) or _default_quantity([sensor.driver, *drivers]) or ["temperature"]
    # The scale of an analogue input is from volts, whatever it makes of them.
    typical, spread = USUAL.get("voltage" if sensor.driver == "adc" else names[0], (0.0, 1.0))
    scale, offset = (_factor(sensor, key, names[0]) for key in _CALIBRATION)
    return typical * scale + offset, spread * abs(scale or 1.0)


def _factor(sensor: SensorSettings, key: str, quantity: str) -> float:
    given = getattr(sensor, key)
    return float(given.get(quantity, _CALIBRATION[key]) if isinstance(given, dict) else given)


def _calibration(sensor: SensorSettings, key: str, names: list[str]) -> list[float]:
    given = getattr(sensor, key)
    for name in given if isinstance(given, dict) else ():
        if name not in names:
            raise FieldmeshError(
                f"[sensor] {key}: {name} is not read.{suggestion(name, names)} Remove it, or set quantity."
            )
    if len(names) > 1 and not isinstance(given, dict) and given != _CALIBRATION[key]:
        raise FieldmeshError(
            f"[sensor] {key}: say which quantity it is for, like {key} = {{ {names[0]} = {given:g} }}, or "
            f"with a column {key}:{names[0]} in the node table."
        )
    values = [_factor(sensor, key, name) for name in names]
    if (key == "scale" and 0 in values) or not all(math.fabs(value) < 1e38 for value in values):
        raise FieldmeshError(f"[sensor] {key}: {given} would erase the reading. Give another number.")
    return values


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


def _digital_pin(profile: Profile, key: str, pin: int | None) -> int:
    if pin is None:
        fault = f"the driver needs to know which GPIO of the {profile.name} the sensor is on."
    elif pin in profile.digital:
        return pin
    else:
        fault = (
            f"the {profile.name} has no GPIO {pin} that can drive a sensor: it is absent, an input only, or "
            "taken by the flash, USB or the console."
        )
    raise FieldmeshError(f"[sensor] {key}: {fault} {_usable(profile.digital)}")


def _i2c_wiring(profile: Profile, sensor: SensorSettings, driver: str) -> dict[str, int]:
    pins = {
        "scl": _digital_pin(profile, "scl", profile.scl if sensor.scl is None else sensor.scl),
        "sda": _digital_pin(profile, "sda", profile.sda if sensor.sda is None else sensor.sda),
    }
    if pins["scl"] == pins["sda"]:
        raise FieldmeshError(
            f"[sensor] scl and sda are both GPIO {pins['scl']}. Set both, to different pins. "
            f"{_usable(profile.digital)}"
        )
    addresses = DRIVERS[driver].addresses
    if sensor.address is None:
        return pins
    if sensor.address not in addresses:
        raise FieldmeshError(
            f"[sensor] address: the {driver} answers at {' or '.join(map(hex, addresses))}, not "
            f"{sensor.address:#x}. Write it in hexadecimal, with the 0x."
        )
    return {**pins, "address": sensor.address}
