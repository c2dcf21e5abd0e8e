"""The starter project: ten noisy gauges on one water table, with generated readings."""

from pathlib import Path

import numpy as np

from fieldmesh.tasks.starters import write_csv, write_readings

_PROJECT = """\
# Collaboration: ten noisy gauges watch one water level. Each mixes what its neighbours read, and one
# node fuses the mixtures into an estimate. The tables hold generated data; put yours in their place.
#
#   fieldmesh design . --export weights.h
#   fieldmesh emulate . --out first.run
#   fieldmesh report first.run --out first.html
version = 1

[network]
nodes = "nodes.csv"          # id,x,y in metres; optional: gain, offset, sensor_noise, channel_gain, energy
range_m = 16                 # who hears whom; or links = "links.csv", which `fieldmesh survey` measures
loss = 0.1                   # share of frames that you expect to lose

[sensor]
replay = "level.csv"         # gains, noise and the correlation in time are fitted to these readings
# period_s = 900             # time between readings; without it, epochs follow each other at once
# driver = "adc"             # on boards: a chip, or a file of your own; see docs/sensors.md
# pin = 34

[task]
kind = "collaboration"
fusion = "3"                 # the node that forms the estimate
steps = 4                    # epochs in a block; an estimate draws on all of its block so far
truth = "truth.csv"          # the true level, to check the predicted error; remove it if you have none
# senders = ["2", "4", "7", "9"]   # only these mix and send; by default all do
# channel = "analogue"       # emulates signals that add in the air, with noise, in place of exact packets
# channel_noise = 1.0        #   its variance
# energy = 0.1               #   each sender's budget for a block
# method = "ccp"             #   fast, convex, ccp, penalty-ccp or admm
# constant = true            # the same weights at every step

[board]
profile = "esp32"
"""


def write(folder: Path, rows: int = 120) -> None:
    random = np.random.default_rng(3)
    grid = np.array([(x, y) for y in range(2) for x in range(5)], float)
    positions = np.round(10 * grid + 2 + random.uniform(-0.6, 0.6, grid.shape), 1)
    ids = [str(number) for number in range(1, len(grid) + 1)]

    mean, deviation, correlation = 120.0, 5.0, 0.9
    change = random.normal(0, deviation, rows)
    for row in range(1, rows):
        change[row] = correlation * change[row - 1] + np.sqrt(1 - correlation**2) * change[row]
    # A fit cannot tell the quantity's level and unit from the average gauge's, so these average out.
    gains, offsets = random.permutation(np.linspace(0.6, 1.4, 10)), random.permutation(np.linspace(-3, 3, 10))
    noise = random.normal(0, random.uniform(1.5, 4, 10), (rows, 10))
    readings = mean + offsets + np.outer(change, gains) + noise
    readings[5, 1] = readings[rows // 3, -2] = np.nan

    (folder / "fieldmesh.toml").write_text(_PROJECT)
    places = [(name, *place) for name, place in zip(ids, positions, strict=True)]
    write_csv(folder / "nodes.csv", ["id", "x", "y"], places)
    write_readings(folder / "level.csv", ids, readings, step_s=900)
    write_readings(folder / "truth.csv", ["value"], mean + change[:, None], step_s=900)
