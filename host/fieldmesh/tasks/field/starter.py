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
# driver = "sht3x"           # on boards: adc, sht3x or bme280, with its pins
# scl = 22
# sda = 21

[task]
kind = "field"
basis = "plane"              # constant, plane, quadratic, fourier, graph, learned, or a table
cost = "huber"               # squared, absolute, huber or sparse
width = 1.0                  # huber is quadratic up to this residual, in the readings' unit
alarm = 3.0                  # a residual beyond this raises the node's alarm
# method = "gather"          # floods the readings: quicker on small networks, and works on sparse ones

[board]
profile = "esp32"
"""


def write(folder: Path, columns: int = 4, rows: int = 3, epochs: int = 24, loss: float = 0.1) -> None:
    random = np.random.default_rng(7)
    grid = np.array([(x, y) for y in range(rows) for x in range(columns)], float)
    positions = np.round(6 * grid + 2 + random.uniform(-1.2, 1.2, grid.shape), 1)
    ids = [str(number) for number in range(1, len(grid) + 1)]

    # The sun warms one end of the hall and then the other.
    day = np.arange(epochs)[:, None] / epochs * 2 * np.pi
    east, north = (positions / positions.max(axis=0) - 0.5).T
    field = 20 - 3 * np.cos(day) + 4 * np.sin(day) * east + (1.5 - np.cos(day)) * north
    readings = field + random.normal(0, 0.15, field.shape)
    readings[:, columns + 2] += np.maximum(0, np.arange(epochs) / epochs - 0.5) * 24  # drifts from midday on
    readings[epochs // 4, 1] = readings[epochs // 3, -2] = np.nan

    (folder / "fieldmesh.toml").write_text(_PROJECT.format(loss=loss))
    write_csv(
        folder / "nodes.csv",
        ["id", "x", "y"],
        [(name, *place) for name, place in zip(ids, positions, strict=True)],
    )
    write_readings(folder / "temperature.csv", ids, readings, step_s=86400 // epochs)
