"""Virtual boards that stand for a project's nodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.profiles import load_profile
from fieldmesh_hil.virtual.boards import DEFAULT_HEAP_KB, MOST_BOARDS, VirtualBoards
from fieldmesh_hil.virtual.guest.protocol import LONGEST_FRAME
from fieldmesh_hil.virtual.wiring import I2C_DRIVERS

if TYPE_CHECKING:
    from fieldmesh.project import Project

_ADC_VOLTS = 1.0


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
    sensor = settings.sensor
    pins = None if sensor.scl is None or sensor.sda is None else (sensor.scl, sensor.sda)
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
        for board in boards:
            if sensor.driver in I2C_DRIVERS:
                board.attach(str(sensor.driver), sensor.address, pins)
            elif sensor.driver == "adc" and sensor.pin is not None:
                board.set_voltage(sensor.pin, _ADC_VOLTS)
        yield boards
