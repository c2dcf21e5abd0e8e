"""What the host's halves of average, regression and budget share: samples, starters and plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.profiles import usual_range
from fieldmesh.project import Project
from fieldmesh.tasks.base import Epoch
from fieldmesh.tasks.starters import write_csv
from fieldmesh_node.tasks.agreement import UNKNOWN

if TYPE_CHECKING:
    from fieldmesh.runs import Run

COLOURS = ("#2563eb", "#d97706", "#059669", "#9333ea", "#dc2626", "#0891b2")
GREY = "#8b93a1"
_SCREENED_READINGS = 1_000_000  # rows times nodes that are searched for hard cases
_SHOWN_EPOCHS = 1500

NETWORK_SECTION = """\
#
#   fieldmesh design .
#   fieldmesh emulate . --out first.run
#   fieldmesh report first.run --out first.html
version = 1

[network]
nodes = "nodes.csv"          # id,x,y in metres; optional columns: mac, board
range_m = 10                 # who hears whom; or links = "links.csv", which `fieldmesh survey` measures
loss = 0.1                   # share of frames that you expect to lose
# burst = 10                 # mean length of an outage, in rounds
# exclude = ["3"]            # nodes to leave out
"""


def write_grid(folder: Path, columns: int, rows: int, **extra: Sequence[object]) -> tuple[list[str], Floats]:
    """A starter's node table: a rough grid, 6 m apart. Returns the ids and positions."""
    grid = np.array([(x, y) for y in range(rows) for x in range(columns)], float)
    positions = np.round(6 * grid + 2 + np.random.default_rng(3).uniform(-1.2, 1.2, grid.shape), 1)
    ids = [str(number) for number in range(1, len(grid) + 1)]
    write_csv(
        folder / "nodes.csv", ["id", "x", "y", *extra], zip(ids, *positions.T, *extra.values(), strict=True)
    )
    return ids, positions


def past_readings(project: Project) -> Floats:
    """(rows, N): rows of the project's readings that hold any, evenly spaced if there are very many."""
    if project.readings is None:
        return np.zeros((0, len(project.nodes)))
    values = project.readings.values
    values = values[:: max(1, -(-values.size // _SCREENED_READINGS))]
    values = np.where(np.abs(values) < UNKNOWN, values, np.nan)
    return values[np.isfinite(values).any(axis=1)]


def typical_and_spread(project: Project, rows: Floats) -> tuple[float, float]:
    """From the project file, else from the readings, else from what the sensor usually measures."""
    sensor = project.settings.sensor
    typical, spread = usual_range(sensor) if sensor.driver else (0.0, 1.0)
    if len(rows):
        low, typical, high = np.nanquantile(rows, [0.16, 0.5, 0.84])
        spread = (high - low) / 2 or float(np.nanstd(rows)) or abs(typical) / 100 or 1.0
    typical = typical if sensor.typical is None else sensor.typical
    return float(np.float32(typical)), float(np.float32(sensor.spread or spread))


def hardest(rows: Floats, *measures: Floats) -> list[Floats]:
    """For each measure the row that has most of it, without repeats."""
    return [rows[k] for k in dict.fromkeys(int(np.argmax(m)) for m in measures)] if len(rows) else []


def resolution(size: float) -> float:
    """The tolerance that a result of this size allows in single precision."""
    return 2 * float(np.spacing(np.float32(size)))


def shown_epochs(run: "Run") -> list[Epoch]:
    """Evenly spaced, ending with the last."""
    stride = max(1, -(-len(run.numbers) // _SHOWN_EPOCHS))
    return [run.epoch(number) for number in run.numbers[::-stride][::-1]]


def latest_settled(run: "Run") -> Epoch | None:
    return next((epoch for epoch in map(run.epoch, reversed(run.numbers)) if epoch.settled.any()), None)


def agreed(epoch: Epoch) -> Floats:
    """The median of the settled results; NaN if there is none."""
    if not epoch.settled.any():
        return np.full(epoch.values.shape[1], np.nan)
    median: Floats = np.median(epoch.values[epoch.settled], axis=0)
    return median


def time_axis(epochs: Sequence[Epoch]) -> tuple[list[Any], str]:
    """Dates if every epoch has a later one than the last, otherwise numbers; and the axis's title."""
    times = [epoch.time for epoch in epochs]
    if all(time[:4].isdigit() and time[4:5] == "-" for time in times) and times == sorted(set(times)):
        return times, "time"
    return [epoch.number for epoch in epochs], "epoch"


def plot(traces: Sequence[Any], x_title: str, y_title: str, **layout: Any) -> Any:
    from plotly.graph_objects import Figure

    return Figure(traces).update_layout(xaxis_title=x_title, yaxis_title=y_title, **layout)
