"""Virtual boards that stand for a project's nodes."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fieldmesh.contract.board_code import read_project_code
from fieldmesh.errors import FieldmeshError
from fieldmesh.project.imports import imports_of
from fieldmesh.project.profiles import load_profile
from fieldmesh.project.sensors import node_sensors
from fieldmesh_hil.virtual.board import VirtualBoard
from fieldmesh_hil.virtual.boards import DEFAULT_HEAP_KB, MOST_BOARDS, VirtualBoards
from fieldmesh_hil.virtual.guest.protocol import LONGEST_FRAME
from fieldmesh_hil.virtual.wiring import I2C_DRIVERS, PIN_DRIVERS

if TYPE_CHECKING:
    from fieldmesh.project import Project

_ADC_VOLTS = 1.0
_BATTERY_VOLTS = 3.9
_HINTS = {driver: driver.removesuffix("x") for driver in I2C_DRIVERS} | {
    "aht20": "aht",
    "dht22": "dht",
    "ds18b20": "ds18",
}


@contextmanager
def project_boards(
    project: "Project",
    count: int | None = None,
    loss: float | None = None,
    seed: int = 0,
    transport: str | None = None,
    heap_kb: int = DEFAULT_HEAP_KB,
    folder: Path | None = None,
    frame_bytes: int = LONGEST_FRAME,
    chip_speed: bool = False,
) -> Iterator[VirtualBoards]:
    """Board i is node i, with its address, chip, links and sensor. `count` takes only the first nodes."""
    nodes, settings = project.nodes, project.settings
    count = len(nodes) if count is None else count
    if count > len(nodes):
        raise FieldmeshError(
            f"{project.path} has {len(nodes)} nodes, so it cannot give the links of {count} boards. "
            "Ask for fewer, or leave the number out."
        )
    if count > MOST_BOARDS:
        raise FieldmeshError(
            f"{project.path} has {len(nodes)} nodes, and at most {MOST_BOARDS} virtual boards can run. "
            "Use `fieldmesh emulate`."
        )
    profiles = [name or settings.board.profile for name in nodes.boards[:count]]
    chips = {name: load_profile(name, project.folder) for name in set(profiles)}
    sensors = node_sensors(project)
    with VirtualBoards(
        count,
        delivery=project.links[:count, :count],
        loss=(settings.network.loss or 0.0) if loss is None else loss,
        burst=settings.network.burst,
        seed=seed,
        transport=transport,
        chip=[chips[name].chip for name in profiles],
        heap_kb=heap_kb,
        macs=nodes.macs[:count],
        folder=folder,
        frame_bytes=frame_bytes,
        slowness=[chips[name].slowness * chip_speed for name in profiles],
    ) as boards:
        if settings.power.battery_pin is not None:
            for board in boards:
                board.set_voltage(settings.power.battery_pin, _BATTERY_VOLTS / settings.power.battery_divider)
        for board, sensor, name in zip(boards, sensors, profiles, strict=False):
            if sensor["driver"] != "own":
                _wire(board, sensor["driver"], sensor)
                continue
            # A user's own may leave the pins to its code, and then finds its chip on any.
            keys = {key: sensor["keys"][key] for key in ("pin", "address") if key in sensor["keys"]}
            drivers = _wrapped_drivers(project, sensor["keys"]["driver"])
            for driver in drivers or ["adc"] * (keys.get("pin") in chips[name].adc):
                _wire(board, driver, keys)
        yield boards


def _wire(board: VirtualBoard, driver: str, keys: dict[str, Any]) -> None:
    if driver in I2C_DRIVERS:
        board.attach(driver, keys.get("address"), (keys["scl"], keys["sda"]) if "scl" in keys else None)
    elif driver in PIN_DRIVERS and "pin" in keys:
        board.connect(keys["pin"], PIN_DRIVERS[driver]())
    elif driver == "adc":
        board.set_voltage(keys["pin"], _ADC_VOLTS)


def _wrapped_drivers(project: "Project", file: str) -> list[str]:
    """The chips that a user's sensor evidently reads, by the names of the modules that it imports."""
    code = read_project_code(project, [file])
    names = [*code, *(name for path, text in code.items() for name in imports_of(ast.parse(text), path))]
    return [driver for driver, hint in _HINTS.items() if hint in " ".join(names).lower()]
