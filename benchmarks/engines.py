"""Both engines beside tvopt's EXTRA: speed, error under loss, and how they scale.

tvopt is copyleft and no dependency: `make bench` installs it apart, in .venv/peers.
Our times cover all of `emulate` after the design: boot, frames, records and writing the run.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.support.networks import site
from fieldmesh.design import subspace_weights
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines

MEAN = 'basis = "constant"\nweights = "metropolis"\nstandby = false\n'
REPEATS = 5


def ours(project, design, engine, epochs=2):
    """Node-rounds per CPU second, and the run."""
    path = project.folder / "bench.run"
    began = time.process_time()
    engines.emulate(project, design, path, engine=engine, epochs=epochs, overwrite=True)
    return len(design.network) * design.timing.rounds * epochs / (time.process_time() - began), path


def theirs(project, design, rounds):
    """Node-rounds per CPU second, and the relative error, for the same graph, readings and loss."""
    sys.path.append(str(Path(sys.prefix) / "peers"))
    from tvopt import costs, distributed_solvers, networks

    adjacency, readings = design.network.adjacency, project.readings.values[0]
    weights = subspace_weights(adjacency, np.ones((len(readings), 1)), "metropolis").weights.toarray()
    network = networks.LossyNetwork(adjacency.toarray().astype(float), design.network.loss, weights)
    cost = costs.SeparableCost([costs.Quadratic_1D(1, -reading) for reading in readings])
    began = time.process_time()
    estimates = distributed_solvers.pg_extra({"f": cost, "network": network}, 0.1, num_iter=rounds)
    speed = len(readings) * rounds / (time.process_time() - began)
    return speed, float(np.sqrt(np.mean((np.ravel(estimates) - readings.mean()) ** 2)) / readings.mean())


def speed(root):
    print(f"{'Node-rounds per CPU second, 10% loss':38}{'ours':>12}{'tvopt':>10}{'ratio':>8}{'target':>8}")
    for engine, nodes, rounds, their_rounds, target in [
        ("firmware", 54, 300, 300, 0.5),
        ("model", 1000, 2000, 20, 100),
    ]:
        made = site(root / engine, nodes, f"{MEAN}rounds = {rounds}", 0.1)
        pairs = [(ours(*made, engine)[0], theirs(*made, their_rounds)[0]) for _ in range(REPEATS)]
        mine, peer = np.median(pairs, axis=0)
        print(f"{f'{engine} engine, {nodes} nodes':38}{mine:12,.0f}{peer:10,.0f}{mine / peer:8.2f}{target:8}")


def error(root):
    print(f"\n{'Relative error, 54 nodes':38}{'ours':>12}{'tvopt':>10}{'rounds':>8}")
    for loss in (0.0, 0.1, 0.3):
        project, design = site(root / "error", 54, MEAN, loss)
        with Run(ours(project, design, "firmware", 1)[1]) as run:
            mean = project.readings.values[0].mean()
            mine = np.sqrt(np.mean((run.epoch(0).values[:, 0] - mean) ** 2)) / mean
        rounds = design.timing.rounds
        print(f"{f'{loss:.0%} loss':38}{mine:12.1e}{theirs(project, design, rounds)[1]:10.1e}{rounds:8}")


def one_size(root, engine, nodes, rounds, epochs):
    made = site(root / "scale", nodes, f"{MEAN}rounds = {rounds}", 0.1)
    rate = ours(*made, engine, epochs)[0]
    return 1e6 / rate, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def scale(root):
    print(f"\n{'Scale, each in a new process':38}{'us per node-round':>22}{'peak MB':>16}")
    sizes = [("firmware", 100, 200, 2), ("firmware", 100, 200, 20), ("firmware", 1000, 200, 2)]
    sizes += [("model", 1000, 1000, 2), ("model", 1000, 1000, 20), ("model", 10_000, 1000, 2)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for engine, nodes, rounds, epochs in sizes:
            each, peak = pool.submit(one_size, root, engine, nodes, rounds, epochs).result()
            print(f"{f'{engine}, {nodes} nodes, {epochs} epochs':38}{each:22.2f}{peak:16.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (scale, speed, error):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(folder))
