"""The two things that a worker does. Both take and return plain data, and leave nothing on its disk."""

import sqlite3
import tempfile
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.errors import FieldmeshError
from fieldmesh.provision.build import make_design
from fieldmesh.report.figures import run_figures
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.sweep.bundle import Bundle

Figures = dict[str, float | None]

_NOT_MEASURES = ("version", "reasons", "frames", "advice")


@dataclass(frozen=True)
class Emulation:
    """What all points of a sweep have in common."""

    engine: str
    first: int
    epochs: int | None
    faults: tuple[Fault, ...]
    release: str


@dataclass(frozen=True)
class Refusal:
    """Fieldmesh's own verdict on a point, which another try would not change."""

    reason: str


def design(bundle: Bundle, overrides: dict[str, Any], how: Emulation) -> bytes | Refusal:
    _check_release(how)
    try:
        with bundle.unpacked(overrides) as project:
            return make_design(project).to_bytes()
    except FieldmeshError as error:
        return Refusal(str(error))


def measure(
    bundle: Bundle, overrides: dict[str, Any], how: Emulation, designed: bytes, seed: int
) -> Figures | Refusal:
    _check_release(how)
    try:
        with bundle.unpacked(overrides) as project, tempfile.TemporaryDirectory() as folder:
            made, task = Design.from_bytes(designed, "the sweep"), task_for(project)
            inputs, epochs, path = engines.replayed(project, made, task), how.epochs, Path(folder, "run")
            if epochs and inputs.times is not None:  # as in `emulate`, dated rows do not start over
                epochs = min(epochs, len(inputs.values) - how.first)
            for fault in how.faults:
                fault.indices(made.network)
            engines.emulate(
                project,
                made,
                path,
                engine=how.engine,
                seed=seed,
                first=how.first,
                epochs=epochs,
                faults=how.faults,
                inputs=inputs,
            )
            with Run(path, task) as run:
                return _figures(run)
    except FieldmeshError as error:
        # A full disk says nothing about the point, and must not be stored as its result.
        if isinstance(error.__cause__, OSError | sqlite3.Error):
            raise
        return Refusal(str(error))


def _check_release(how: Emulation) -> None:
    if version("fieldmesh") != how.release:
        raise FieldmeshError(
            f"A worker has Fieldmesh {version('fieldmesh')}. Install {how.release} on every worker."
        )


def _figures(run: Run) -> Figures:
    """The report's figures that are single numbers. A tally by node becomes a count of those nodes."""
    ids, found = set(run.design.network.ids), {}
    for name, value in run_figures(run).items():
        if name in _NOT_MEASURES:
            continue
        if value is None or isinstance(value, int | float):
            found[name] = value
        elif isinstance(value, dict) and all(node in ids and type(n) is int for node, n in value.items()):
            found[f"{name}_nodes"] = len(value)
    return found
