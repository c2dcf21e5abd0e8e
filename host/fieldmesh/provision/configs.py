"""Writes one node's config from a design."""

from dataclasses import asdict
from pathlib import PurePath
from typing import Any

import numpy as np

from fieldmesh.contract import Design, HostTask
from fieldmesh.errors import FieldmeshError
from fieldmesh.provision.app import app_settings
from fieldmesh_node import config

_HOST_ONLY = ("slot_count", "standby", "gap_us")
_BEACONS_HEARD, _MOST_TURNS = 2, 6  # by any node in a turn, on average
_LONGEST_WAIT_US = 100_000_000
_SMALL_CODES = {"int8": "b", "uint8": "B", "int16": "h", "uint16": "H"}


def require_firmware(design: Design) -> None:
    if not design.blueprint.firmware:
        raise FieldmeshError(
            f"This method of the task {design.kind} has no firmware. Emulate it with --engine model, or "
            f"{design.blueprint.facts.get('On boards', 'remove method under [task]')}."
        )


def _result_rounds(design: Design, node: int) -> int:
    """The slots that go by while a node makes and logs its result, and reads the frames that have waited."""
    costs, timing = design.costs(node), design.timing
    busy_us = costs.finish_us + costs.relaying_round_us(len(design.network.neighbours(node)))
    return min(busy_us // timing.round_us, timing.finish_rounds)


def _beacon_turns(design: Design, node: int) -> int:
    """Clocks then part by a slot or so, which only flooding shrugs off. Sleepers search for every beacon."""
    if design.power or not design.timing.floods or len(design.network) == 1:
        return 1
    fewest = int(design.network.degrees[design.network.neighbours(node)].min())
    interval_us = design.timing.round_us * design.timing.beacon_rounds
    return max(1, min(fewest // _BEACONS_HEARD, _MOST_TURNS, _LONGEST_WAIT_US // interval_us))


def node_config(design: Design, task: HostTask, node: int) -> bytes:
    """The stored config of node number `node`. The network key is not in it."""
    require_firmware(design)
    network, blueprint = design.network, design.blueprint
    links, neighbours = network.links_of(node), network.neighbours(node)
    both_ways = network.link_delivery[links] * network.link_delivery[network.reverse[links]]
    staleness = network.link_staleness[links]
    firmware = blueprint.firmware
    values: dict[str, Any] = {
        "design": design.id,
        "node": node,
        "name": network.ids[node],
        "task": f"user:{PurePath(firmware).stem}" if design.firmware_source else firmware,
        **{name: value for name, value in asdict(design.timing).items() if name not in _HOST_ONLY},
        "slot_us": design.timing.slot_us(int(design.slots[node])),
        "beacon_turns": _beacon_turns(design, node),
        "staleness": staleness.mean() if len(staleness) else 0.0,
        "board": design.board(node),
        "neighbours": neighbours.astype(np.uint16),
        "costs": np.minimum(np.rint(4 / both_ways), 255).astype(np.uint8),
        "spare": np.array([other in design.spare for other in (*neighbours, node)], np.uint8),
        "spare_below": max(design.spare, default=-1) + 1,
        "stretch": blueprint.stretch_eighths,
    }
    if design.timing.tail_rounds:
        values["result_rounds"] = _result_rounds(design, node)
    if power := design.power_of(node):
        values["power"] = power
    if design.app:
        values["app"] = app_settings(design, task, node)
    values |= {f"task.{name}": value for name, value in task.node_params(design, node).items()}
    scalars, arrays = {}, {}
    for name, value in values.items():
        if isinstance(value, np.ndarray) and value.ndim:
            code = _SMALL_CODES.get(value.dtype.name, "f" if value.dtype.kind == "f" else "i")
            arrays[name] = code, value.astype("<" + code).tobytes()
        else:
            scalars[name] = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return config.encode(scalars, arrays)
