"""The starter project: nine rooms learn what drives their heating, each from its own few generated rows."""

from pathlib import Path

import numpy as np

from fieldmesh.tasks.agreement.starter import NETWORK_SECTION, write_grid
from fieldmesh.tasks.starters import write_csv

_PROJECT = f"""\
# A regression: each room logs two samples a day, too few to fit a model of its own. Together the nodes
# find the least-squares model of all rows. The tables hold generated data; put yours in their place.
{NETWORK_SECTION}
[task]
kind = "regression"
data = "samples.csv"         # a column node, the features and the target
target = "heating_w"
features = ["outside_c", "people"]   # by default, all other columns
batch = "day"                # one fit for each value of this column; without it, one fit of all rows
# intercept = false
# cost = "huber"             # so that faulty rows hardly count; or "ridge" or "lasso", with a penalty
# constraints = "pairs.csv"  # from,to,difference: each node then has coefficients of its own
# method = "amm"             # relaxed (the default), amm, sync-amm-1, sync-amm-2 or bi-admm

# To fit live readings instead, remove data, target and batch, list columns of nodes.csv as the features,
# such as ["x", "y"], and name a sensor:
# [sensor]
# driver = "sht3x"           # or replay = "temperature.csv"
# scl = 22
# sda = 21

[board]
profile = "esp32"
"""


def write(folder: Path, days: int = 10) -> None:
    (folder / "fieldmesh.toml").write_text(_PROJECT)
    ids, _ = write_grid(folder, 3, 3)
    random, rows = np.random.default_rng(7), []
    for day in range(days):
        for node in np.repeat(ids, 2):
            outside, people = round(random.uniform(-6, 14), 1), int(random.integers(0, 6))
            # A window is left open from the sixth day on.
            watts = 1400 - (45 + 12 * (day >= 5)) * outside - 80 * people + random.normal(0, 25)
            rows.append((f"2026-02-{day + 1:02}", node, outside, people, round(watts)))
    write_csv(folder / "samples.csv", ["day", "node", "outside_c", "people", "heating_w"], rows)
