"""Readings from a user's own sensors, where those need no hardware."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Inputs
from fieldmesh.contract.own_code import failure
from fieldmesh.project import Project
from fieldmesh_hil.emulator.board_modules import BoardModules, NeedsBoard
from fieldmesh_node import sensors
from fieldmesh_node.sensors import own

_USUAL_EPOCHS = 20  # of a run whose length is not given
_KEPT_ROWS = 64


class _NoHardware(BaseException):
    """Passes the firmware's handlers, for which any exception is just a missing reading."""


class _Node:
    def __init__(self, design: Design, node: int) -> None:
        settings = design.board(node)["sensor"]
        self.modules = modules = BoardModules(design.code, node)
        self._file = f"{settings['module']}.py"

        class Driver(own.Driver):
            def _import(self, name: str) -> Any:
                return modules.load(name)

            def _now(self) -> Any:
                return 0

            def _call(self, what: str, function: Any) -> Any:
                def call() -> Any:
                    try:
                        return function()
                    except NeedsBoard as error:
                        raise _NoHardware(f"{self._file} imports {error.name}, which needs a board") from None

                return super()._call(what, call)

            def measure(self, epoch: int) -> dict[str, float]:
                if self.conversion_ms:
                    self.start()
                    modules.now_s += self.conversion_ms / 1000
                return super().measure(epoch)

        try:
            modules.load(settings["module"])
        except NeedsBoard:
            pass  # the driver says so
        except (Exception, SystemExit) as error:
            raise failure(self._file, "importing it", error) from error
        self.sensor = sensors.Sensor(Driver, settings)


@dataclass(frozen=True, eq=False)
class _Sensed(Inputs):
    """Its rows are read as they are asked for, and never start over. `values` gives only their shape."""

    sense: Callable[[int], Floats] | None = None

    def row(self, epoch: int) -> Floats:
        assert self.sense
        return self.sense(epoch)


def own_readings(project: Project, design: Design) -> Inputs | None:
    """None unless some node has a sensor of the user's own. Raises if any sensor needs a board."""
    settings = [design.board(node)["sensor"] or {} for node in range(len(design.network))]
    if not any("module" in each for each in settings):
        return None
    width = max(len(sensors.listed(each.get("quantity"))) for each in settings)
    nodes: dict[int, _Node] = {}
    rows: dict[int, Floats] = {}
    told: set[str] = set()

    def sense(epoch: int) -> Floats:
        if epoch not in rows:
            rows[epoch] = np.full((len(settings), width), np.nan)
            if len(rows) > _KEPT_ROWS:
                del rows[next(iter(rows))]
            for index, node in nodes.items():
                node.modules.now_s = max(node.modules.now_s, epoch * design.timing.epoch_s)
                rows[epoch][index] = node.sensor.read(epoch) or np.nan
                if (fault := node.sensor.fault) and fault not in told and len(told) < 5:
                    told.add(fault)
                    name = design.network.ids[index]
                    project.warnings.append(f"Node {name} lacks a reading in epoch {epoch}: {fault}.")
        return rows[epoch]

    def guarded(work: Callable[[int], Any], number: int) -> Any:
        try:
            return work(number)
        except _NoHardware as error:
            raise project.problem(
                "sensor.replay",
                f"there are no readings to emulate: {error}. Name a table of them here, or run the project "
                "on `fieldmesh virtual`.",
            ) from None

    def open_node(node: int) -> None:
        if "module" in settings[node]:
            nodes[node] = _Node(design, node)
        elif settings[node]["driver"] != "none":
            raise _NoHardware(
                f"the {settings[node]['driver']} of {design.network.names([node])} needs a board"
            )

    for node in range(len(settings)):
        guarded(open_node, node)
    shape = np.full((_USUAL_EPOCHS, len(settings), width), np.nan)
    return _Sensed(shape, sense=lambda epoch: guarded(sense, epoch))
