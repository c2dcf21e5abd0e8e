"""What some epochs of a test's network gave."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytest

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.errors import ArgumentError
from fieldmesh.runs import Run
from fieldmesh.runs.score import summarise
from fieldmesh_hil.mixed.rig import index_of
from fieldmesh_node import record

_MARKS = {
    -1: "absent",
    record.SETTLED: "settled",
    record.MOVING: "moving",
    record.SILENCE: "silence",
    record.RUNAWAY: "runaway",
    record.LEFT_OUT: "left out",
    record.MISSED: "missed",
    record.UNDETERMINED: "undetermined",
    record.INEXACT: "inexact",
    record.MISFIT: "misfit",
}


class NetworkOutcome:
    """Arrays are (epochs, nodes), with NaN where no result came. Counters and airtime are (nodes,).

    With several quantities, `of` gives each one's outcome. Here the estimates and readings are then the
    first one's, and a result is settled only if all are.
    """

    def __init__(
        self,
        run: Run,
        epochs: range,
        pins: Sequence[Mapping[int, Mapping[int, float]] | None] = (),
        quantity: str = "",
    ) -> None:
        seen = run.parts[quantity] if quantity else run
        self._design = design = seen.design
        self._parts = {name: NetworkOutcome(run, epochs, pins, name) for name in seen.parts}
        held = seen.stretch(epochs)
        scores = [seen.score(epoch) for epoch in held]
        health = run.health_in(epochs)
        summary = summarise([(held, dict(enumerate(scores)))])
        self.epochs = list(epochs)
        self.nodes = design.network.ids
        self.error: float = math.inf if summary.error is None else summary.error
        self.wrong: int = summary.wrong
        self.values: dict[str, Floats] = {
            name: np.array([epoch.values[:, at] for epoch in held])
            for at, name in enumerate(design.blueprint.names)
        }
        self.estimates: Floats = self.values[design.blueprint.names[0]]
        self.central: Floats = np.array([score.central[:, 0] for score in scores])
        self.readings: Floats = np.array([epoch.readings[:, 0] for epoch in held])
        self.settled: Bools = np.array([epoch.settled for epoch in held])
        self.marks: Any = np.array(
            [[_MARKS.get(s, "doubted") for s in epoch.status.tolist()] for epoch in held]
        )
        everyone = summary.settled_epochs == len(epochs) and summary.settle_rounds is not None
        self.converge_rounds: float = (summary.settle_rounds or 0) if everyone else math.inf
        self.converge_s: float = self.converge_rounds * design.timing.round_us / 1e6
        self.counters: dict[str, Ints] = dict(health.counters)
        self.airtime_s: Floats = self.counters.pop("airtime_ms") / 1000
        self.logged: dict[str, Floats] = {}
        for row, number in enumerate(epochs):
            for node, values in run.logged(number).items():
                for name, value in values.items():
                    self.logged.setdefault(name, np.full(self.settled.shape, np.nan))[row, node] = value
        self.app_faults = [fault for fault in run.app_faults() if fault.epoch in epochs]
        self._pins = [[driven.get(number, {}) for number in epochs] for driven in pins if driven is not None]

    def pin(self, gpio: int) -> Floats:
        """What that pin was driven to once the app had returned: 0 or 1, its PWM's duty, or else NaN."""
        if not self._pins:
            pytest.skip("a board's pins cannot be seen through its serial port; have the app log them")
        return np.array([[driven.get(gpio, np.nan) for driven in node] for node in self._pins], float).T

    def of(self, quantity: str) -> "NetworkOutcome":
        """The outcome of one of several quantities."""
        if quantity not in self._parts:
            held = f"The network's are {', '.join(self._parts)}." if self._parts else "It is for several."
            raise ArgumentError(f"`of` finds no quantity {quantity!r}. {held}")
        return self._parts[quantity]

    def column(self, node: object) -> int:
        """Where a node is in the arrays."""
        return index_of(self._design, node)

    def estimate(self, node: object) -> float:
        """In the last of the epochs, marked or not."""
        return float(self.estimates[-1, self.column(node)])

    def mark(self, node: object) -> str:
        """In the last of the epochs: "settled", "absent", or why the node does not vouch for its estimate."""
        return str(self.marks[-1, self.column(node)])

    def __repr__(self) -> str:
        span = (
            f"epochs {self.epochs[0]} to {self.epochs[-1]}" if self.epochs[1:] else f"epoch {self.epochs[0]}"
        )
        return f"<{span}: error {self.error:.2g}, {self.settled.sum()} of {self.settled.size} settled>"
