"""Puts the nodes' sensors into a design: their settings, a user's files, and time for slow ones."""

import math
import re
from dataclasses import replace
from typing import Any

from fieldmesh.contract import Design
from fieldmesh.contract.board_code import read_project_code
from fieldmesh.contract.timing import Timing
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.drivers import DRIVERS, is_own
from fieldmesh.project.sensors import module_of, node_drivers
from fieldmesh.project.settings import SensorSettings
from fieldmesh.wording import suggestion
from fieldmesh_node.sensors import slow


def sensor_code(project: Project) -> dict[str, str]:
    """The files of the user's own sensors, as `Design.code` holds them."""
    files = list(dict.fromkeys(filter(is_own, node_drivers(project))))
    code = read_project_code(project, files)
    for file in files:
        if not re.search(r"\bSensor\b", code.get(f"{module_of(file)}.py", "")):
            raise FieldmeshError(
                f"{file}: needs a class Sensor, with __init__(self, settings) and read(self)."
            )
    for key in project.settings.sensor.model_extra or ():
        slip = suggestion(key, SensorSettings.model_fields)
        if slip and not any(key in source for source in code.values()):
            project.warnings.append(str(project.problem(f"sensor.{key}", f"the sensor never uses it.{slip}")))
    return code


def _times_ms(design: Design, sensor: dict[str, Any] | None) -> tuple[int, int]:
    """How long it converts, and how long it blocks. A user's own says the first in its class."""
    if sensor and sensor["driver"] in DRIVERS:
        return DRIVERS[sensor["driver"]].conversion_ms, DRIVERS[sensor["driver"]].busy_ms
    source = design.code.get(f"{(sensor or {}).get('module')}.py", "")
    stated = re.search(r"(?m)^\s+(?:self\.)?conversion_ms\s*(?::\s*int\s*)?=\s*(\d[\d_]*)", source)
    return int(stated[1]) if stated else 0, 0


def notice_ms(design: Design, node: int) -> int:
    """How long before an epoch that node begins to read its sensor; 0 for a quick one."""
    return slow.notice_ms(*_times_ms(design, design.board(node)["sensor"]))


def blocking_ms(design: Design, node: int) -> int:
    """How long the processor waits for that node's sensor: to start it, and to fetch the reading."""
    return 2 * _times_ms(design, design.board(node)["sensor"])[1]


def with_time_for_sensors(project: Project, design: Design) -> Timing:
    """Without a period, epochs are drawn apart for the slowest sensor. Warns of a period too short for it."""
    timing, count = design.timing, len(design.network)
    notices = [notice_ms(design, node) for node in range(count)]
    if not any(notices):
        return timing
    if not timing.period_rounds:
        pause = math.ceil(1000 * max(notices) / timing.round_us)
        return replace(timing, idle_rounds=timing.idle_rounds + pause, pause_rounds=pause)
    # A sensor that blocks is read only between the work of two epochs.
    blocks = [_times_ms(design, design.board(node)["sensor"])[1] > 0 for node in range(count)]
    work_s = (timing.rounds + timing.prepare_rounds) * timing.round_us / 1e6
    needs_s = [notice / 1000 + work_s * each for notice, each in zip(notices, blocks, strict=True)]
    if short := [node for node in range(count) if needs_s[node] > timing.epoch_s]:
        text = (
            f"is too short for the sensor of {design.network.names(short)}, so readings will be missing or "
            f"late. Set it to at least {math.ceil(10 * max(needs_s)) / 10:g}."
        )
        project.warnings.append(str(project.problem("sensor.period_s", text)))
    return timing
