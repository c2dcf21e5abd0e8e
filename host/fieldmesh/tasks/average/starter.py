"""The starter project: nine thermometers in a greenhouse, with generated readings and a few gaps."""

from pathlib import Path

import numpy as np

from fieldmesh.tasks.agreement.starter import NETWORK_SECTION, write_grid
from fieldmesh.tasks.starters import write_readings

_PROJECT = f"""\
# An average: every node learns the mean of the readings present, even if it has none itself.
# The tables hold generated data; put yours in their place.
{NETWORK_SECTION}
[sensor]
replay = "temperature.csv"   # a time column and one column per node, or rows of time,node,value
# missing = [-9999]          # values that mean no reading
# period_s = 300             # time between readings; without it, epochs follow each other at once
# driver = "sht3x"           # on boards: a chip, or a file of your own; see docs/sensors.md
# scl = 22
# sda = 21

[task]
kind = "average"
# tolerance = 0.01           # in the readings' unit; by default a thousandth of their spread
# cost = "huber"             # or "absolute", for the median: a faulty sensor is then outvoted
# method = "amm"             # relaxed (the default), amm, sync-amm-1, sync-amm-2 or bi-admm

[board]
profile = "esp32"
"""


def write(folder: Path, epochs: int = 24) -> None:
    (folder / "fieldmesh.toml").write_text(_PROJECT)
    ids, positions = write_grid(folder, 3, 3)
    day = np.arange(epochs)[:, None] / epochs * 2 * np.pi
    east = positions[:, 0] / positions[:, 0].max() - 0.5
    readings = 21 - 4 * np.cos(day) + 3 * np.sin(day) * east
    readings += np.random.default_rng(7).normal(0, 0.4, readings.shape)
    readings[5:9, 2] = readings[14, 6:] = np.nan
    write_readings(folder / "temperature.csv", ids, readings, step_s=86400 // epochs)
