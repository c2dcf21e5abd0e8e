"""The starter project: a hall of twelve sensors with generated temperatures, one of which fails."""

from pathlib import Path

import numpy as np

from fieldmesh.tasks.starters import write_csv, write_readings

_PROJECT = """\
# A field: every node estimates the temperature at its own place from all the readings, and raises
# an alarm when its own sensor disagrees. The tables hold generated data; put yours in their place.
#
#   fieldmesh design .
#   fieldmesh emulate . --out first.run
#   fieldmesh report first.run --out first.html
version = 1

[network]
nodes = "nodes.csv"          # id,x,y in metres; optional columns: mac, board, sensor, noise
range_m = 15                 # who hears whom; or links = "links.csv", from `fieldmesh survey`
loss = {loss}                   # share of frames that you expect to lose
# burst = 10                 # mean length of an outage, in rounds
# exclude = ["3"]            # nodes to leave out

[sensor]
replay = "temperature.csv"   # a time column and one column per node, or rows of time,node,value
quantity = "temperature"     # gives the live page and Home Assistant their unit
# missing = [-9999]          # values that mean no reading
# period_s = 300             # time between readings; without it, epochs follow each other at once
# driver = "sht3x"           # on boards: a chip, or a file of your own; see docs/sensors.md
# scl = 22
# sda = 21

[task]
kind = "field"
basis = "auto"               # the model that best predicts your readings; or constant, plane, learned, ...
alarm = "auto"               # thresholds from the history; or a residual, in the readings' unit
method = "auto"              # gather or sums, whichever costs less on this network
cost = "huber"               # outvotes a wrong sensor; or squared, absolute, sparse
# learn_rows = 48            # learn from the first rows only
# learn_from = "week.run"    # learn from a collected run instead of the table

[board]
profile = "esp32"

# [power]                    # for boards on batteries; it needs period_s under [sensor]
# sleep = "auto"
# battery_mah = 2500
"""


def write(folder: Path, columns: int = 4, rows: int = 3, epochs: int = 72, loss: float = 0.1) -> None:
    random = np.random.default_rng(7)
    grid = np.array([(x, y) for y in range(rows) for x in range(columns)], float)
    positions = np.round(6 * grid + 2 + random.uniform(-1.2, 1.2, grid.shape), 1)
    ids = [str(number) for number in range(1, len(grid) + 1)]

    # A patch of sun crosses the hall by day, a door in one corner lets the night in, and no day is the same.
    hour = np.arange(epochs)[:, None]
    day = hour / 24 * 2 * np.pi
    east, north = (positions / positions.max(axis=0)).T
    sunny = np.maximum(0, -np.cos(day)) ** 0.5 * random.uniform(0.7, 1.2, epochs // 24 + 1)[hour // 24]
    sun = 4 * sunny * np.exp(-((east - 0.5 - 0.35 * np.sin(day)) ** 2 + (north - 0.9) ** 2) / 0.12)
    door = (1.8 + np.cos(day)) * np.exp(-((east - 1) ** 2 + (north - 0.1) ** 2) / 0.15)
    field = 20 - 2 * np.cos(day) + sun - door
    readings = field + random.normal(0, 0.15, len(grid)) + random.normal(0, 0.1, field.shape)
    # One sensor drifts from the first midday, until it is replaced at midnight.
    readings[:, columns + 2] += 1.5 * np.maximum(0, hour[:, 0] - 12) * (hour[:, 0] < 24)
    readings[epochs // 4, 1] = readings[epochs // 3, -2] = np.nan

    (folder / "fieldmesh.toml").write_text(_PROJECT.format(loss=loss))
    write_csv(
        folder / "nodes.csv",
        ["id", "x", "y"],
        [(name, *place) for name, place in zip(ids, positions, strict=True)],
    )
    write_readings(folder / "temperature.csv", ids, readings, step_s=3600)
