"""Generated problems for average, regression and budget, each with an answer worked out apart from them."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from benchmarks.support.sites import write_settings
from benchmarks.support.stepper import BareTasks
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.provision.build import make_design
from fieldmesh.provision.configs import node_config
from fieldmesh.runs import Run
from fieldmesh.runs.export import export_csv
from fieldmesh.tasks.starters import write_csv
from fieldmesh_hil.emulator import engines
from fieldmesh_node import config, tasks


@dataclass
class Case:
    folder: Path
    answer: Callable  # (epoch, without=-1) -> (N, k), or (k,) if all nodes share it

    @cached_property
    def project(self):
        return load_project(self.folder)

    @cached_property
    def design(self):
        return make_design(self.project)

    def emulate(self, **options):
        path = self.folder / f"{len(list(self.folder.glob('*.run')))}.run"
        engines.emulate(self.project, self.design, path, **options)
        return Run(path)

    def miss(self, epoch):
        """The furthest that any settled result of a run's epoch is from the answer; infinite for NaN."""
        worst = 0.0
        for without in set(epoch.without[epoch.settled].tolist()):
            answer = self.answer(epoch.number, without)
            misses = np.abs(epoch.values[:, : answer.shape[-1]] - answer)
            misses[np.isnan(misses)] = np.inf
            worst = max(worst, misses[epoch.settled & (epoch.without == without)].max())
        return worst


def exported(run):
    """The exported table, as {(epoch, node, quantity): value}."""
    path = run.path.with_suffix(".csv")
    export_csv(run, path)
    with path.open() as file:
        return {(int(r["epoch"]), r["node"], r["quantity"]): float(r["value"]) for r in csv.DictReader(file)}


def site(folder, shape, task, network=None, readings=None, **columns):
    """A grid with unit spacing, in which node i has the id i and by default hears four others."""
    folder.mkdir(parents=True, exist_ok=True)
    ids = np.arange(shape[0] * shape[1])
    rows = zip(ids, ids % shape[0], ids // shape[0], *columns.values(), strict=True)
    write_csv(folder / "nodes.csv", ["id", "x", "y", *columns], rows)
    sensor = {}
    if readings is not None:
        rows = ([k, *("" if np.isnan(v) else v for v in row)] for k, row in enumerate(readings))
        write_csv(folder / "readings.csv", ["time", *ids], rows)
        sensor = {"replay": "readings.csv"}
    network = {"nodes": "nodes.csv", "range_m": 1.1} | (network or {})
    write_settings(folder, {"network": network, "sensor": sensor, "task": task})
    return folder


def _others(nodes, without):
    return np.arange(nodes) != without


def _edges(shape):
    ids = np.arange(shape[0] * shape[1]).reshape(shape[::-1])
    across, down = np.stack([ids[:, :-1], ids[:, 1:]], -1), np.stack([ids[1:], ids[:-1]], -1)
    return np.vstack([across.reshape(-1, 2), down.reshape(-1, 2)])


def average(folder, shape=(3, 3), seed=0, network=None, readings=None, **task):
    if readings is None:
        random = np.random.default_rng(seed)
        readings = random.normal(20, 2, (6, 1)) + random.normal(0, 2, (6, shape[0] * shape[1]))
        readings[1::2, 1::4] = np.nan
    readings = np.asarray(readings, np.float32).astype(float)

    def answer(epoch, without=-1):
        row = readings[epoch % len(readings)]
        return np.array([np.nanmean(row[_others(len(row), without)])])

    return Case(site(folder, shape, {"kind": "average"} | task, network, readings), answer)


def intel_lab(folder, data):
    """Five days of temperature from 52 motes, on their measured links."""
    folder.mkdir(parents=True, exist_ok=True)
    network = {"nodes": str(data / "nodes.csv"), "links": str(data / "links.csv")}
    network |= {"min_delivery": 0.2, "exclude": [5, 15]}
    sensor = {"replay": str(data / "temperature.csv")}
    write_settings(folder, {"network": network, "sensor": sensor, "task": {"kind": "average"}})
    with (data / "temperature.csv").open() as file:
        header, *lines = csv.reader(file)
    kept = [k for k, name in enumerate(header) if k and name not in ("5", "15")]
    return Case(
        folder,
        lambda epoch, _=-1: np.array([np.mean([float(lines[epoch][k]) for k in kept if lines[epoch][k]])]),
    )


def _samples(folder, random, nodes, size, rows, noise, epochs):
    """(epochs, nodes, rows, size + 1) of Gaussian features and targets, also written as data.csv."""
    features = random.normal(size=(epochs, nodes, rows, size))
    targets = features @ random.normal(size=(epochs, 1, size, 1))
    data = np.concatenate([features, targets + random.normal(0, noise, targets.shape)], axis=-1)
    lines = ([epoch, node, *data[epoch, node, row]] for epoch, node, row in np.ndindex(data.shape[:3]))
    write_csv(folder / "data.csv", ["epoch", "node", *(f"u{k}" for k in range(size)), "target"], lines)
    return data


def regression(folder, shape=(5, 5), seed=0, network=None, size=2, rows=1, noise=0.3, **task):
    """By default the thesis's (5.57), with noise so that the nodes disagree, and a second set of data."""
    site(folder, shape, {"kind": "regression", "data": "data.csv", "intercept": False} | task, network)
    data = _samples(folder, np.random.default_rng(seed), shape[0] * shape[1], size, rows, noise, 2)

    def answer(epoch, without=-1):
        kept = data[epoch % 2, _others(data.shape[1], without)].reshape(-1, size + 1)
        return np.linalg.lstsq(kept[:, :-1], kept[:, -1])[0]

    return Case(folder, answer)


def constrained(folder, shape=(3, 3), seed=0, network=None, size=3, **task):
    """Problem (5.1): each node has unknowns of its own, and each link one random exact constraint."""
    keys = {"kind": "regression", "data": "data.csv", "intercept": False, "constraints": "ties.csv"}
    site(folder, shape, keys | task, network)
    random, nodes, edges = np.random.default_rng(seed), shape[0] * shape[1], _edges(shape)
    data = _samples(folder, random, nodes, size, size + 2, 0.3, 2)
    ties = random.normal(size=(len(edges), 2 * size + 1))
    names = [f"{end}_u{k}" for end in ("from", "to") for k in range(size)]
    rows = ([*edge, *tie] for edge, tie in zip(edges, ties, strict=True))
    write_csv(folder / "ties.csv", ["from", "to", *names, "value"], rows)

    @cache
    def answer(epoch, without=-1):
        import cvxpy as cp

        x = cp.Variable((nodes, size))
        cost = sum(cp.sum_squares(own[:, :-1] @ x[i] - own[:, -1]) for i, own in enumerate(data[epoch % 2]))
        rules = [
            tie[:size] @ x[i] + tie[size:-1] @ x[j] == tie[-1]
            for (i, j), tie in zip(edges, ties, strict=True)
            if without not in (i, j)
        ]
        cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)
        return x.value

    return Case(folder, answer)


def offsets(folder, shape=(3, 3), seed=0, network=None, noise=0.05, **task):
    """Calibration: node 0 is the reference, and each link has a measured difference of offsets."""
    keys = {"kind": "regression", "data": "reference.csv", "target": "offset", "constraints": "pairs.csv"}
    site(folder, shape, keys | task, network)
    random, nodes, edges = np.random.default_rng(seed), shape[0] * shape[1], _edges(shape)
    incidence = np.eye(nodes)[edges[:, 0]] - np.eye(nodes)[edges[:, 1]]
    differences = incidence @ random.normal(0, 1.5, nodes) + random.normal(0, noise, len(edges))
    write_csv(folder / "reference.csv", ["node", "offset"], [[0, 0]])
    rows = ([*edge, difference, noise or ""] for edge, difference in zip(edges, differences, strict=True))
    write_csv(folder / "pairs.csv", ["from", "to", "difference", "noise"], rows)

    def answer(epoch, without=-1):
        kept = (edges != without).all(axis=1)
        return np.r_[0, np.linalg.lstsq(incidence[kept, 1:], differences[kept])[0]][:, None]

    return Case(folder, answer)


def budget(folder, shape=(5, 5), seed=0, network=None, share=0.5, **task):
    """Weights from 0.5 to 2, demands from 0.2 to 1, limits 0.05 and 0.6, and a share of the first demand."""
    random, nodes = np.random.default_rng(seed), shape[0] * shape[1]
    weight, demand = random.uniform(0.5, 2, nodes), random.uniform(0.2, 1, (3, nodes))
    total = share * demand[0].sum()
    keys = {"kind": "budget", "total": total, "min": 0.05, "max": 0.6}
    site(folder, shape, keys | task, network, demand, weight=weight)

    @cache
    def answer(epoch, without=-1):
        import cvxpy as cp

        x = cp.Variable(nodes)
        spent = _others(nodes, without).astype(float) @ x
        rules = [x >= 0.05, x <= 0.6, spent <= total if task.get("at_most") else spent == total]
        problem = cp.Problem(cp.Minimize(weight @ cp.square(x - demand[epoch % 3])), rules)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        return x.value[:, None]

    return Case(folder, answer)


def exchange_costs(seed, nodes, goods, rows):
    """(nodes, rows, goods + 1): each node's G and d, for the cost |G x - d|^2 / 2."""
    return np.random.default_rng(seed).normal(size=(nodes, rows, goods + 1))


def exchange(folder, shape=(3, 3), seed=0, network=None, goods=3, rows=6, total=0, **task):
    """The thesis's exchange problem (4.22)."""
    site(folder, shape, {"kind": "budget", "costs": "costs.csv", "total": total} | task, network)
    costs = exchange_costs(seed, shape[0] * shape[1], goods, rows)
    lines = ([node, *costs[node, row]] for node, row in np.ndindex(costs.shape[:2]))
    write_csv(folder / "costs.csv", ["node", *(f"g{k}" for k in range(goods)), "target"], lines)

    @cache
    def answer(epoch, without=-1):
        import cvxpy as cp

        x = cp.Variable((len(costs), goods))
        cost = sum(cp.sum_squares(own[:, :-1] @ x[i] - own[:, -1]) for i, own in enumerate(costs))
        spent = _others(len(costs), without).astype(float) @ x
        cp.Problem(cp.Minimize(cost), [spent == total]).solve(cp.CLARABEL)
        return x.value

    return Case(folder, answer)


class BareNodes(BareTasks):
    """A case's tasks, fed from its inputs, with ways to judge their answers."""

    def __init__(self, case, loss=0.0, seed=0):
        design, task = case.design, task_for(case.project)
        self.inputs, self.loss, self.random = (
            task.inputs(case.project, design),
            loss,
            np.random.default_rng(seed),
        )
        configs = [config.decode(node_config(design, task, i)) for i in range(len(design.network))]
        super().__init__(configs, lambda: self.random.random() >= self.loss)
        self.begin(0)

    def begin(self, epoch, without=-1, nodes=None):
        for i in self.tasks if nodes is None else nodes:
            reading = self.inputs.row(epoch)[i].astype("f")
            self.tasks[i].begin(epoch, None if np.isnan(reading).all() else reading.tolist(), without, 0)

    def reboot(self, node, epoch=0):
        self.tasks[node] = tasks.load(self.configs[node])
        self.begin(epoch, nodes=[node])

    def misses(self, answer):
        """(living nodes, k)."""
        values = np.array([task.result() for task in self.tasks.values()], float)[:, : answer.shape[-1]]
        return values - (answer if answer.ndim == 1 else answer[list(self.tasks)])

    def mse(self, answer):
        return (self.misses(answer) ** 2).sum(axis=1).mean()

    def rounds_to_mse(self, answer, goal=1e-10):
        return self._rounds_until(lambda: self.mse(answer) <= goal)

    def rounds_to_within(self, answer, goal=1e-4):
        return self._rounds_until(lambda: np.abs(self.misses(answer)).max() <= goal)

    def _rounds_until(self, good, limit=1000, stay=20):
        """The round from which `good()` holds, and goes on holding for `stay` more; infinity if none."""
        since = 0
        for done in range(1, limit + stay + 1):
            self.round()
            since = (since or done) if good() else 0
            if since and done - since >= stay:
                return since
        return np.inf


def recoveries(case, seed, loss=0.3):
    """The rounds back to MSE 1e-10 after each upset in turn, with no help from the kernel."""
    nodes, rounds = BareNodes(case, loss, seed), {}
    victim = int(nodes.random.integers(len(nodes.tasks)))
    nodes.rounds_to_mse(case.answer(0))
    nodes.reboot(victim)
    rounds["a reboot"] = nodes.rounds_to_mse(case.answer(0))
    nodes.begin(1)
    rounds["new data"] = nodes.rounds_to_mse(case.answer(1))
    # The others are at rest, so only new data gives them a reason to move, and to miss the dead node.
    nodes.kill(victim)
    nodes.begin(0)
    rounds["a death, by timeout"] = nodes.rounds_to_mse(case.answer(0, victim))
    nodes.begin(1, without=victim)
    rounds["a death, once agreed"] = nodes.rounds_to_mse(case.answer(1, victim))
    return rounds


def model_results(case, epoch=0):
    """The array model's first scored values after each round without loss, for ever."""
    task = task_for(case.project)
    model, readings = task.model(case.design), task.inputs(case.project, case.design).row(epoch)
    model.begin(epoch, readings)
    while True:
        model.step(np.ones(len(case.design.network.senders), bool))
        yield model.result()[:, : readings.shape[1] if case.design.kind == "budget" else None]
