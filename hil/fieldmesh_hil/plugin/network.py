"""A running network, as a test handles it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh_hil.emulator.faults import Fault, read_schedule
from fieldmesh_hil.emulator.station import Fed, Reading
from fieldmesh_hil.mixed.rig import index_of
from fieldmesh_hil.plugin.backend import Backend, Setup
from fieldmesh_hil.plugin.outcome import NetworkOutcome

__tracebackhide__ = True


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ArgumentError(f"{name} is {value!r}; give a whole number from {least} up.")
    return int(value)


class MeshNetwork:
    """Nodes are named by their ids, which may be given as numbers. `nodes` has the arrays' order."""

    def __init__(self, setup: Setup, backend: Backend, find: Callable[[str | Path], Path]) -> None:
        self.nodes = setup.design.network.ids
        self.seed = setup.seed
        self._setup, self._running, self._find = setup, backend, find

    def __repr__(self) -> str:
        return f"<network of {len(self.nodes)} nodes, seed {self.seed}>"

    @property
    def _backend(self) -> Backend:
        if self._running.closed:
            raise FieldmeshError("This network has ended: its test is over, or a later one has its boards.")
        return self._running

    @property
    def epoch(self) -> int:
        """The next epoch that `run` or `wait` will cover, as schedules count them."""
        return self._running.epoch

    def run(self, epochs: int = 1) -> NetworkOutcome:
        """Lets the next epochs pass, and returns what they gave."""
        backend = self._backend
        span = backend.run(whole_number("epochs", epochs, 1))
        return NetworkOutcome(backend.reader, span, [backend.pins(node) for node in range(len(self.nodes))])

    def wait(self, epochs: int = 1) -> None:
        """`run`, for epochs that are of no interest."""
        self._backend.run(whole_number("epochs", epochs, 1))

    def feed(self, readings: Any, epochs: int = 1) -> None:
        """Replaces readings in the next epochs: {node: value}, or a value for each node. None is none.

        With several quantities a value is a list of them, or a dict of those to replace.
        """
        if not isinstance(readings, Mapping):
            if not hasattr(readings, "__len__") or len(readings) != len(self.nodes):
                raise ArgumentError(
                    f"readings must be a dict by node, or have {len(self.nodes)} values, one a node."
                )
            readings = dict(zip(self.nodes, readings, strict=True))
        design = self._setup.design
        fed = {
            index_of(design, node): _fed(node, value, list(design.parts)) for node, value in readings.items()
        }
        for epoch in range(self.epoch, self.epoch + whole_number("epochs", epochs, 1)):
            for node, reading in fed.items():
                self._backend.feed(node, epoch, reading)

    def fault(self, kind: str, **keys: Any) -> Fault:
        """Starts a fault at once, or at `epoch` and `round`. The keys are those of a schedule file."""
        fault = Fault.of(kind, **keys)
        fault.indices(self._setup.design.network)
        fault.check_quantity(list(self._setup.design.parts))
        self._backend.add(fault)
        return fault

    def schedule(self, path: str | Path) -> list[Fault]:
        """Adds the faults of a schedule file."""
        faults = read_schedule(self._find(path), self._setup.design.network, list(self._setup.design.parts))
        for fault in faults:
            self._backend.add(fault)
        return faults

    def heal(self, fault: Fault | None = None) -> None:
        """Ends a fault, or all that are on. Those that are scheduled for later still come."""
        backend = self._backend
        if fault is not None and fault not in backend.active:
            raise ArgumentError(f"The fault {fault} is not on: it has ended, or has yet to start.")
        for each in list(backend.active) if fault is None else [fault]:
            backend.end(each)


def _fed(node: object, value: Any, quantities: list[str]) -> Fed:
    if not quantities or value is None:
        return _reading(node, value)
    if not isinstance(value, Mapping) and np.shape(value) == (len(quantities),):
        return _reading(node, value)
    if not isinstance(value, Mapping) or not all(name in quantities for name in value) or not value:
        raise ArgumentError(
            f"The reading of node {node} is {value!r}; give a value for each of {', '.join(quantities)}, "
            f"or a dict like {{{quantities[-1]!r}: 40}}."
        )
    values = _reading(node, list(value.values())) or [np.nan] * len(value)
    return {quantities.index(name): each for name, each in zip(value, values, strict=False)}


def _reading(node: object, value: Any) -> Reading:
    try:
        with np.errstate(over="ignore"):
            values: list[float] = np.asarray(value, np.float32).ravel().tolist()
    except (TypeError, ValueError):
        raise ArgumentError(f"The reading of node {node} is {value!r}; give numbers, or None.") from None
    return None if np.isnan(values).all() else values
