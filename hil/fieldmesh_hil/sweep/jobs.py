"""The two things that a worker does. Both take and return plain data, and leave nothing on its disk."""

import sqlite3
import statistics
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
    ids = set(run.design.network.ids)
    found: Figures = {}
    for name, value in run_figures(run).items():
        if name not in _NOT_MEASURES:
            found |= _columns(name, value, ids)
    return found


def _columns(name: str, value: Any, ids: set[str]) -> Figures:
    """One of the report's figures as single numbers, under names that do not depend on the network."""
    if value is None or isinstance(value, int | float):
        return {name: value}
    if isinstance(value, dict) and not ids.issuperset(value):
        return {
            column: number
            for part, inner in value.items()
            for column, number in _columns(f"{name}_{part}", inner, ids).items()
        }
    if isinstance(value, dict):
        value = list(value.values())
        if all(type(count) is int for count in value):  # a tally by node
            return {f"{name}_nodes": len(value)}
    if not isinstance(value, list):
        return {}
    if all(isinstance(member, int | str) for member in value):  # of nodes or users
        return {f"{name}_count": len(value)}
    if not all(number is None or isinstance(number, int | float) for number in value):
        return {}
    known = [number for number in value if number is not None]
    return {
        f"{name}_min": min(known, default=None),
        f"{name}_mean": statistics.fmean(known) if known else None,
    }
