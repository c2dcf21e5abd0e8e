"""Tries a user's own task for a few rounds, so that its mistakes show before anything is run or flashed."""

import contextlib
import io
import re

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Epoch, HostTask, Inputs
from fieldmesh.contract.board_code import imported_modules
from fieldmesh.contract.own_node import load_node_half
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.sensors import usual_range
from fieldmesh.provision.configs import node_config
from fieldmesh_node import config, frame

_ROUNDS = 3
_MOST_NODES = 50
# Code that needs more than these may work on a board and fail here, or drive hardware.
_PORTABLE = {"fieldmesh_node", "array", "cmath", "collections", "heapq", "json", "math", "random", "struct"}
_MICROPYTHON_ONLY = re.compile(r"\bconst\(|@micropython\.|except ImportError|\bopen\(")


def rehearse(project: Project, design: Design, task: HostTask) -> list[str]:
    """Raises for a breach of the contract. Returns warnings of what fails only when a reading is missing."""
    readings = np.array(some_inputs(project, design, task).row(0), np.float32).astype(float)
    values = np.full((len(readings), len(design.blueprint.names)), np.nan)
    portable = design.firmware_source and is_portable(design.firmware_source)
    warnings = []
    with contextlib.redirect_stdout(io.StringIO()):
        if portable:
            _run_nodes(design, task, readings, values)
        zeros = np.zeros(len(readings), int)
        task.central(design, Epoch(0, "", zeros == 0, readings, values, zeros, zeros - 1, zeros + 1), -1)
        if portable:
            try:
                _run_nodes(design, task, np.vstack([readings[:1] * np.nan, readings[1:]]), values)
            except FieldmeshError as error:
                warnings.append(f"{error} It fails so when a sensor gives nothing, and `reading` is None.")
    return warnings


def is_portable(source: str) -> bool:
    return imported_modules(source) <= _PORTABLE and not _MICROPYTHON_ONLY.search(source)


def some_inputs(project: Project, design: Design, task: HostTask) -> Inputs:
    """The project's own, or else one row of likely readings."""
    inputs = task.inputs(project, design)
    if inputs is not None and len(inputs.values):
        return inputs
    typical, spread = usual_range(project) or (1.0, 0.5)
    return Inputs(typical + spread * np.linspace(-0.5, 0.5, len(design.network))[None, :, None])


def _run_nodes(design: Design, task: HostTask, readings: Floats, values: Floats) -> None:
    """With no kernels and no loss. Fills in the results in `values`."""
    assert design.firmware_source
    module = load_node_half(design.blueprint.firmware, design.firmware_source, design.blueprint)
    nodes = range(min(len(design.network), _MOST_NODES))
    halves = [module.Task(config.decode(node_config(design, task, node))) for node in nodes]
    for half, reading in zip(halves, readings, strict=False):
        half.begin(0, None if np.isnan(reading).all() else reading.tolist(), -1, 0)
    for _ in range(min(_ROUNDS, design.timing.rounds)):
        frames = [bytearray(frame.MAX_SIZE) for _ in nodes]
        sizes = [half.send(each, frame.HEADER_SIZE) for half, each in zip(halves, frames, strict=True)]
        for node, half in enumerate(halves):
            for place, other in enumerate(design.network.neighbours(node).tolist()):
                if other in nodes:
                    half.hear(place, bytes(frames[other]), frame.HEADER_SIZE, sizes[other])
            half.step()
    for node, half in enumerate(halves):
        half.doubt()
        values[node] = half.result()
