"""Generated networks for the benchmarks: nodes on a shaken grid, about ten neighbours each."""

import math
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.tasks.starters import write_csv, write_readings


def site(
    folder: Path, nodes: int, task: str, loss: float, epochs: int = 2, sensor: str = "", degree: int = 10
):
    """Writes a project whose [task] section is `task`, and returns it with its design."""
    random = np.random.default_rng(nodes)
    side = math.ceil(math.sqrt(nodes))
    positions = 10 * (np.column_stack(divmod(np.arange(nodes), side)) + random.uniform(-0.3, 0.3, (nodes, 2)))
    distances = np.sort(KDTree(positions).query(positions, min(nodes, 3 * degree))[0][:, 1:], axis=None)
    range_m = distances[min(degree * nodes, len(distances)) - 1] + 1e-6
    ids = [str(node) for node in range(nodes)]
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(folder / "nodes.csv", ["id", "x", "y"], zip(ids, *positions.T, strict=True))
    write_readings(folder / "readings.csv", ids, 20 + random.normal(0, 2, (epochs, nodes)), 300)
    (folder / "fieldmesh.toml").write_text(
        f'[network]\nnodes = "nodes.csv"\nrange_m = {range_m}\nloss = {loss}\n'
        f'[sensor]\nreplay = "readings.csv"\n{sensor}\n[task]\nkind = "field"\n{task}\n'
    )
    project = load_project(folder)
    return project, make_design(project)
