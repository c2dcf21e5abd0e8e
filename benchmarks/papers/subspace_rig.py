"""Runs the subspace paper's networks as Fieldmesh projects, and holds the rival methods."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import networkx
import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract.lookup import task_named
from fieldmesh.project import Project, load_project
from fieldmesh.provision import Design
from fieldmesh.provision.build import make_design
from fieldmesh.runs import Run
from fieldmesh.tasks import Epoch
from fieldmesh.tasks.starters import write_csv, write_readings
from fieldmesh_hil.emulator.engines import emulate

Estimates = Iterator[Floats]  # every node's, round after round

_STAY_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Site:
    links: Bools
    basis: Floats
    readings: Floats  # (rows, N)

    @contextmanager
    def project(self, loss: float = 0.0, **task: Any) -> Iterator[Project]:
        ids = [f"n{node}" for node in range(len(self.links))]
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            columns = ["id", *(f"u{k}" for k in range(self.basis.shape[1]))]
            write_csv(folder / "basis.csv", columns, zip(ids, *self.basis.T.tolist(), strict=True))
            write_csv(folder / "nodes.csv", ["id"], zip(ids))
            pairs = [(ids[one], ids[other], 1.0) for one, other in np.argwhere(self.links)]
            write_csv(folder / "links.csv", ["from", "to", "delivery"], pairs)
            write_readings(folder / "readings.csv", ids, self.readings, step_s=300, digits=9)
            (folder / "fieldmesh.toml").write_text(
                f'[network]\nnodes = "nodes.csv"\nlinks = "links.csv"\nloss = {loss}\n'
                '[sensor]\nreplay = "readings.csv"\n'
                '[task]\nkind = "field"\nbasis = "basis.csv"\nstandby = false\n'
            )
            yield load_project(folder, {f"task.{key}": value for key, value in task.items()})

    def design(self, **task: Any) -> Design:
        with self.project(**task) as project:
            return make_design(project)

    def emulate(self, engine: str, **settings: Any) -> list[Epoch]:
        with self.project(**settings) as project:
            emulate(project, make_design(project), project.folder / "run", engine=engine)
            with Run(project.folder / "run") as run:
                return list(run.epochs())

    def estimates(self, design: Design, **scalars: Any) -> Estimates:
        """The engine model's recursion on the first row, without loss.

        `scalars` changes the step or the paper's method, and saves designing the same weights again.
        """
        blueprint = replace(design.blueprint, scalars=design.blueprint.scalars | scalars)
        model = task_named("field").model(replace(design, blueprint=blueprint))
        model.begin(0, self.readings[0][:, None])
        heard = np.ones(len(design.network.senders), bool)
        while True:
            model.step(heard)
            yield model.result()[:, 0]


def small_world(nodes: int, degree: int, rewiring: float, seed: int) -> Bools:
    graph = networkx.connected_watts_strogatz_graph(nodes, degree, rewiring, seed=seed)
    links: Bools = networkx.to_numpy_array(graph) > 0
    return links


def nearest(distances: Floats, count: int) -> Bools:
    """Two nodes are linked if either is among the other's `count` nearest."""
    order = np.argsort(distances + np.diag(np.full(len(distances), np.inf)), axis=1, kind="stable")
    links = np.zeros(distances.shape, bool)
    np.put_along_axis(links, order[:, :count], True, axis=1)
    return links | links.T


def nmse(estimate: Floats, truth: Floats) -> float:
    miss = estimate - truth
    return float(miss @ miss / (truth @ truth))


def curve(estimates: Estimates, truth: Floats, rounds: int, goal: float = 0.0) -> Floats:
    """NMSE by round, until it is at `goal` to stay, or blows up. A dip of an oscillation does not count."""
    errors, arrived = [], 0
    for estimate in estimates:
        errors.append(nmse(estimate, truth))
        arrived = arrived + 1 if errors[-1] <= goal else 0
        if arrived > _STAY_ROUNDS:
            return np.array(errors[:-_STAY_ROUNDS])
        if not errors[-1] < 1e6 or (len(errors) >= rounds and not arrived):
            break
    return np.array(errors)


def quickest(
    method: Callable[[float], Estimates], steps: Iterable[float], truth: Floats, rounds: int, goal: float
) -> Floats:
    """The curve of the step that reaches `goal` first or, if none does, comes closest."""
    best = np.array([np.inf])
    for step in steps:
        errors = curve(method(step), truth, len(best) if best[-1] <= goal else rounds, goal)
        if errors[-1] <= max(goal, best[-1]) and (best[-1] > goal or len(errors) < len(best)):
            best = errors
    return best


def atc_diffusion(links: Bools, basis: Floats, samples: Floats, step: float) -> Estimates:
    """Adapt, then combine with Metropolis weights. Each node holds and sends all the coefficients."""
    degrees, sensing = links.sum(axis=1), np.isfinite(samples)
    weights = links / (1 + np.maximum.outer(degrees, degrees))
    weights += np.diag(1 - weights.sum(axis=1))
    coefficients, estimate = np.zeros(basis.shape), np.zeros(len(basis))
    while True:
        coefficients = weights @ (
            coefficients + step * np.where(sensing, samples - estimate, 0)[:, None] * basis
        )
        estimate = (basis * coefficients).sum(axis=1)
        yield estimate


def consensus_admm(links: Bools, basis: Floats, samples: Floats, penalty: float) -> Estimates:
    """Decentralised ADMM on the coefficients, which each node sends once a round."""
    adjacency, degrees = links.astype(float), links.sum(axis=1)[:, None]
    seen = basis * np.isfinite(samples)[:, None]
    ridge = 2 * penalty * degrees[:, :, None] * np.eye(basis.shape[1])
    inverses = np.linalg.inv(seen[:, :, None] * seen[:, None, :] + ridge)
    evidence = seen * np.nan_to_num(samples)[:, None]
    coefficients, duals = np.zeros((2, *basis.shape))
    while True:
        pull = evidence - duals + penalty * (degrees * coefficients + adjacency @ coefficients)
        coefficients = np.einsum("nij,nj->ni", inverses, pull)
        duals += penalty * (degrees * coefficients - adjacency @ coefficients)
        yield (basis * coefficients).sum(axis=1)
