"""What the reports of these tasks share."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Epoch
from fieldmesh.runs import Run

COLOURS = ("#2563eb", "#d97706", "#059669", "#9333ea", "#dc2626", "#0891b2")
GREY = "#8b93a1"
_SHOWN_EPOCHS = 1500


class History(NamedTuple):
    """The epochs that a chart over time shows, and how."""

    epochs: list[Epoch]  # evenly spaced, ending with the last
    when: list[Any]  # dates if every epoch has a later one than the last, otherwise numbers
    title: str  # of that axis
    mode: str  # of a line through them

    @classmethod
    def of(cls, run: Run) -> Self:
        stride = max(1, -(-len(run.numbers) // _SHOWN_EPOCHS))
        epochs = [run.epoch(number) for number in run.numbers[::-stride][::-1]]
        times, mode = [epoch.time for epoch in epochs], "lines+markers" if len(epochs) <= 100 else "lines"
        if all(time[:4].isdigit() and time[4:5] == "-" for time in times) and times == sorted(set(times)):
            return cls(epochs, times, "time", mode)
        return cls(epochs, [epoch.number for epoch in epochs], "epoch", mode)


def latest_settled(run: Run) -> Epoch | None:
    return next((epoch for epoch in map(run.epoch, reversed(run.numbers)) if epoch.settled.any()), None)


def agreed(epoch: Epoch) -> Floats:
    """The median of the settled results; NaN if there is none."""
    if not epoch.settled.any():
        return np.full(epoch.values.shape[1], np.nan)
    median: Floats = np.median(epoch.values[epoch.settled], axis=0)
    return median


def plot(traces: Sequence[Any], x_title: str, y_title: str, **layout: Any) -> Any:
    from plotly.graph_objects import Figure

    return Figure(traces).update_layout(xaxis_title=x_title, yaxis_title=y_title, **layout)
