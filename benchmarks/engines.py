"""Both engines beside tvopt: speed, error under loss, and how they scale.

    python -m benchmarks.engines [scale] [speed] [error]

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

from benchmarks.support.bounds import Bounds
from benchmarks.support.networks import site
from fieldmesh.design import subspace_weights
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines

MEAN = 'basis = "constant"\nweights = "metropolis"\nstandby = false\n'
REPEATS = 5
PENALTIES = (0.1, 0.3, 1.0)  # tvopt's ADMM gets the best of these
RELAXATION = 0.75


def ours(project, design, engine, epochs=2):
    """Node-rounds per CPU second, and the run."""
    path = project.folder / "bench.run"
    began = time.process_time()
    engines.emulate(project, design, path, engine=engine, epochs=epochs, overwrite=True)
    return len(design.network) * design.timing.rounds * epochs / (time.process_time() - began), path


def theirs(project, design, solver, rounds, penalty=0.3):
    """Node-rounds per CPU second, and the estimates, for the same graph, readings and loss.

    tvopt gets the help that our nodes take: the same offset off its readings, and memory of the last packet.
    """
    from tvopt import costs, distributed_solvers, networks

    class HoldingNetwork(networks.LossyNetwork):
        def receive(self, receiver, sender, default=0, destructive=False):
            return self.buffer.get((receiver, sender), default)

    adjacency, offset = design.network.adjacency, design.blueprint.scalars["offset"]
    readings = project.readings.values[0].astype(float) - offset
    weights = subspace_weights(adjacency, np.ones((len(readings), 1)), "metropolis").weights.toarray()
    problem = {
        "network": HoldingNetwork(adjacency.toarray().astype(float), design.network.loss, weights),
        "f": costs.SeparableCost([costs.Quadratic_1D(1, -reading) for reading in readings]),
    }
    began = time.process_time()
    if solver == "admm":
        estimates, _ = distributed_solvers.admm(problem, penalty, RELAXATION, num_iter=rounds)
    else:
        estimates = distributed_solvers.pg_extra(problem, 0.1, num_iter=rounds)
    return len(readings) * rounds / (time.process_time() - began), offset + np.ravel(estimates)


def speed(root, bounds):
    print(f"\n{'Node-rounds per CPU second, 10% loss':38}{'ours':>12}{'EXTRA':>10}{'ADMM':>10}{'ratio':>8}")
    for engine, nodes, rounds, their_rounds, least in [
        ("firmware", 54, 300, 300, 0.5),
        ("model", 1000, 2000, 20, 100),
    ]:
        made = site(root / engine, nodes, f"{MEAN}rounds = {rounds}", 0.1)
        rates = [
            [ours(*made, engine)[0], *(theirs(*made, name, their_rounds)[0] for name in ("extra", "admm"))]
            for _ in range(REPEATS)
        ]
        mine, extra, admm = np.max(rates, axis=0)  # other work on the computer only ever slows a run
        ratio, title = mine / max(extra, admm), f"{engine} engine, {nodes} nodes"
        print(f"{title:38}{mine:12,.0f}{extra:10,.0f}{admm:10,.0f}{ratio:8.2f}")
        bounds.at_least(f"the speed of the {title}, over tvopt's best,", ratio, least)


def error(root, bounds):
    print(f"\n{'Relative error, 54 nodes':38}{'ours':>12}{'ADMM':>10}{'rounds':>8}")
    for loss in (0.0, 0.1, 0.3):
        project, design = site(root / "error", 54, MEAN, loss)
        rounds, mean = design.timing.rounds, project.readings.values[0].astype(float).mean()
        with Run(ours(project, design, "firmware", 1)[1]) as run:
            estimates = [run.epoch(0).values[:, 0]]
        estimates += [theirs(project, design, "admm", rounds, penalty)[1] for penalty in PENALTIES]
        mine, *peer = np.sqrt(np.mean((np.array(estimates, float) - mean) ** 2, axis=1)) / mean
        print(f"{f'{loss:.0%} loss':38}{mine:12.1e}{min(peer):10.1e}{rounds:8}")
        bounds.at_most(f"our error at {loss:.0%} loss", mine, 1e-6)
        bounds.at_most(f"tvopt's error at {loss:.0%} loss, if it is set up fairly,", min(peer), 1e-6)


def one_size(root, engine, nodes, rounds, epochs):
    made = site(root / "scale", nodes, f"{MEAN}rounds = {rounds}", 0.1)
    rate = ours(*made, engine, epochs)[0]
    return 1e6 / rate, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def scale(root, bounds):
    print(f"\n{'Scale, each in a new process':38}{'us per node-round':>22}{'peak MB':>16}")
    sizes = [("firmware", 100, 200, 2), ("firmware", 100, 200, 20), ("firmware", 1000, 200, 2)]
    sizes += [("model", 1000, 1000, 2), ("model", 1000, 1000, 20), ("model", 10_000, 1000, 2)]
    smallest = {}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for engine, nodes, rounds, epochs in sizes:
            each, peak = pool.submit(one_size, root, engine, nodes, rounds, epochs).result()
            title = f"{engine}, {nodes} nodes, {epochs} epochs"
            print(f"{title:38}{each:22.2f}{peak:16.0f}")
            growth = each / smallest.setdefault(engine, each)
            bounds.at_most(f"{title}: a node-round's time, over the smallest run's,", growth, 4)
            bounds.at_most(f"{title}: peak MB", peak, 300)


if __name__ == "__main__":
    sys.path.append(str(Path(sys.prefix) / "peers"))
    parts = {part.__name__: part for part in (scale, speed, error)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {min(unknown)}. Choose from {', '.join(parts)}.")
    with tempfile.TemporaryDirectory() as folder, Bounds() as bounds:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder), bounds)
