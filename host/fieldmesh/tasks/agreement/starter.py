"""What the starter projects of these tasks share."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.tasks.starters import write_csv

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
