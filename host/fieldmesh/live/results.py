"""A node's result as the page and MQTT give it: its quantities by their exported names, with their units."""

import math
from dataclasses import dataclass

from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.runs.export import value_text
from fieldmesh_node import record

BATTERY = "battery"
UNITS = {"temperature": "°C", "humidity": "%", "pressure": "hPa", "co2": "ppm", "voltage": "V"}
_MEASURES = ("reading", "estimate", "unsettled")  # these are values of the quantity measured
_DIFFERENCES = ("anomaly", "deviation")  # and these, differences of such values


@dataclass(frozen=True)
class Result:
    node: int
    epoch: int
    time: str
    status: int
    values: dict[str, float]  # finite ones only

    @property
    def settled(self) -> bool:
        return self.status == record.SETTLED

    @property
    def alarmed(self) -> bool:
        return any(value > 0 and is_alarm(name) for name, value in self.values.items())


def battery_volts(design: Design, epoch: Epoch, node: int) -> float | None:
    """The voltage of a node's battery, if the run holds it."""
    return None if epoch.volts is None or math.isnan(epoch.volts[node]) else float(epoch.volts[node])


def quantities_of(design: Design, task: HostTask, epoch: Epoch, node: int) -> dict[str, float]:
    """What the node itself reported, named as `export --all` names it. A value may be NaN."""
    found = dict([*task.quantities(design, epoch, node), *task.extra_quantities(design, epoch, node)])
    volts = battery_volts(design, epoch, node)
    return found if volts is None else found | {BATTERY: volts}


def result_of(design: Design, task: HostTask, epoch: Epoch, node: int) -> Result:
    named = quantities_of(design, task, epoch, node)
    values = {name: float(value_text(design, value)) for name, value in named.items() if math.isfinite(value)}
    return Result(node, epoch.number, epoch.time, int(epoch.status[node]), values)


def is_alarm(name: str) -> bool:
    return name.partition(":")[0] == "alarm"


def is_unsettled(name: str) -> bool:
    return name.startswith("unsettled")


def is_difference(name: str) -> bool:
    return name.partition(":")[0] in _DIFFERENCES


def measured(name: str, sensed: str | None) -> str | None:
    """The key in UNITS of a name such as `estimate:humidity`. `sensed` is meant where a name gives none."""
    role, _, quantity = name.partition(":")
    if name == BATTERY:
        return "voltage"
    quantity = (quantity or sensed or "") if role in (*_MEASURES, *_DIFFERENCES) else name
    return quantity if quantity in UNITS else None
