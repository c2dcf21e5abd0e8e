"""The starter project: nine heaters on one supply, with generated demands that exceed it at night."""

from pathlib import Path

import numpy as np

from fieldmesh.tasks.agreement.starter import NETWORK_SECTION, write_grid
from fieldmesh.tasks.starters import write_readings

_PROJECT = f"""\
# A budget: nine heaters share 6 kW, and each node finds its own share. Falling short of its demand costs a
# node weight / 2 times the square of the shortfall, and the shares make the sum of these costs least.
# nodes.csv gives each node's weight, min and max. The tables hold generated data; put yours in their place.
{NETWORK_SECTION}
[sensor]
replay = "demand.csv"        # what each node wants; or a driver, or a fixed column demand in nodes.csv
# period_s = 300             # time between readings; without it, epochs follow each other at once

[task]
kind = "budget"
total = 6000
at_most = true               # without this, the shares add up to the total even if less is wanted
# min = 0                    # limits for nodes that have none in nodes.csv
# max = 1500
# method = "ddbi-admm"       # in place of the default, relaxed

[board]
profile = "esp32"
"""


def write(folder: Path, epochs: int = 24) -> None:
    (folder / "fieldmesh.toml").write_text(_PROJECT)
    weight = [1, 1, 2, 1, 4, 0.5, 1, 2, 0.5]
    low = [200, 200, 300, 200, 400, 100, 450, 300, 100]
    high = [1500, 1500, 1500, 1000, 900, 1000, 1500, 1500, 1000]
    ids, _ = write_grid(folder, 3, 3, weight=weight, min=low, max=high)
    random = np.random.default_rng(7)
    cold = 1 + 0.4 * np.cos((np.arange(epochs)[:, None] - 2) / epochs * 2 * np.pi)
    demand = cold * random.uniform(500, 1100, len(ids)) + random.normal(0, 30, (epochs, len(ids)))
    write_readings(folder / "demand.csv", ids, demand, step_s=86400 // epochs, digits=0)
