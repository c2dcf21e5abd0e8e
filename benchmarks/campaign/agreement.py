"""The tasks average, regression and budget, each judged by what its user would do with the result."""

import numpy as np

from benchmarks.campaign import solvers
from benchmarks.campaign.data import DataFault
from benchmarks.campaign.site import ReadingSite, Site, covered, pick, random_radio, readings_for
from benchmarks.support import agreement, fits
from fieldmesh.tasks.starters import write_csv
from fieldmesh_hil.emulator.faults import SENSOR_KINDS

_SHAPES = ((2, 2), (4, 1), (3, 2))


def _method(random, cost="squared"):
    if cost in ("absolute", "huber", "lasso"):
        method = pick(random, relaxed=2, amm=1)
    else:
        method = pick(random, **{"relaxed": 10, "amm": 5, "bi-admm": 1, "sync-amm-1": 1, "sync-amm-2": 1})
    active = 0.6 if not method.startswith("sync") and random.random() < 0.1 else None
    return {"cost": cost, "method": method, "active": active}


def _radio(random, method):
    """For a grid with unit spacing. The synchronous methods are made for links that lose nothing."""
    lossless = {"loss": 0, "burst": None} if method.startswith("sync") else {}
    return random_radio(random) | {"range_m": float(random.choice([1.1, 1.5]))} | lossless


class Average(ReadingSite):
    def __init__(self, folder, random):
        super().__init__(folder, random)
        cost = pick(random, squared=6, huber=1, absolute=1)
        width = {"width": 4.0} if cost == "huber" else {}
        self.write(random, {"kind": "average", **_method(random, cost), **width})

    def is_right(self, epoch, node):
        readings = readings_for(epoch, node)
        readings = readings[np.isfinite(readings)]
        if not len(readings):
            return False
        if self.keys["cost"] == "huber":
            ones = np.ones((len(readings), 1))  # of many equally good answers, only the middle one is right
            answer = solvers.huber_range(ones, readings, self.keys["width"], np.zeros(1), ones[0]).mean()
        else:
            answer = np.median(readings) if self.keys["cost"] == "absolute" else readings.mean()
        return abs(epoch.values[node, 0] - answer) <= self.design.blueprint.tolerance


def _regression_keys(random):
    cost = pick(random, squared=6, huber=1, ridge=1, lasso=1)
    more = {"huber": {"width": 4.0}, "squared": {}}.get(cost, {"penalty": 2.0})
    return {"kind": "regression", **_method(random, cost), **more}


def _misprediction(keys, features, targets, coefficients):
    """The root mean square, over all rows, by which a model's predictions miss the best model's.

    The first feature is the intercept's. A target of NaN takes no part in the fit.
    """
    present = np.isfinite(targets)
    centred = features - np.r_[0, features[:, 1:].mean(axis=0)]
    penalties = keys.get("penalty", 0) * (np.arange(features.shape[1]) > 0)
    if not present.any():
        return np.inf
    if keys["cost"] == "lasso":
        best = solvers.lasso(centred[present], targets[present], penalties)
    else:
        scales = np.abs(centred).max(axis=0)
        problem = centred[present] / scales, targets[present], keys.get("width", np.inf)
        best = solvers.huber(*problem, penalties / scales**2) / scales
    return np.sqrt(np.mean((features @ coefficients - centred @ best) ** 2))


class PlaneRegression(ReadingSite):
    """Each node's reading, against its position."""

    def __init__(self, folder, random):
        super().__init__(folder, random)
        self.write(random, _regression_keys(random), shapes=((3, 2),))

    def is_right(self, epoch, node):
        features, targets = fits.plane(self.positions), readings_for(epoch, node)
        miss = _misprediction(self.keys, features, targets, epoch.values[node])
        return miss <= self.design.blueprint.tolerance


class TableRegression(Site):
    """A day's trend in each epoch, from four rows a node. Time is in days, or else Unix time."""

    unfit = ("stuck", "drift")  # a node's reading is a summary of its rows

    def __init__(self, folder, random):
        super().__init__(folder, random)
        self.keys = _regression_keys(random) | {"data": "data.csv"}
        shape = _SHAPES[random.integers(len(_SHAPES))]
        nodes = shape[0] * shape[1]
        days = np.arange(self.epochs)[:, None, None] + random.random((self.epochs, 4, nodes))
        targets = random.choice([0, 20, 1000]) + random.normal(0, 2) * days + random.normal(0, 1, days.shape)
        if random.random() < 0.6:
            self.flaw = DataFault.drawn(random, nodes, random.integers(1, 4 * self.epochs))
            targets = self.flaw.applied(targets.reshape(-1, nodes)).reshape(days.shape)
        self.times, self.targets = 1.78e9 + 86400 * days if random.random() < 0.5 else days, targets
        agreement.site(folder, shape, self.keys, _radio(random, self.keys["method"]))
        rows = ([at[0], at[2], self.times[at], targets[at]] for at in np.ndindex(days.shape))
        write_csv(folder / "data.csv", ["epoch", "node", "t", "target"], rows)

    def is_right(self, epoch, node):
        targets = self.targets[epoch.number]
        used = covered(epoch, node) & np.isfinite(epoch.readings).any(axis=1)
        features = fits.plane(self.times[epoch.number].ravel())
        miss = _misprediction(
            self.keys, features, np.where(used, targets, np.nan).ravel(), epoch.values[node]
        )
        # The default tolerance of a batch that is unlike the others follows its own targets.
        return miss <= max(self.design.blueprint.tolerance, 1e-3 * targets.std())


class _Solved(Site):
    """A problem with no readings, and its answer from cvxpy or numpy."""

    unfit = SENSOR_KINDS

    def pose(self, random, problem, method, **sizes):
        self.keys = {"problem": problem.__name__, "method": method}
        shape, seed = _SHAPES[random.integers(len(_SHAPES))], random.integers(1 << 30)
        network = _radio(random, method)
        self.case = problem(self.folder, shape, seed, network, method=method, tolerance=2e-3, **sizes)

    def is_right(self, epoch, node):
        answer = self.case.answer(epoch.number % 2, int(epoch.without[node]))[node]
        return np.abs(epoch.values[node, : len(answer)] - answer).max() <= self.design.blueprint.tolerance


class ConstrainedRegression(_Solved):
    def __init__(self, folder, random):
        super().__init__(folder, random)
        problem, sizes = (
            (agreement.offsets, {}) if random.random() < 0.5 else (agreement.constrained, {"size": 2})
        )
        self.pose(random, problem, pick(random, relaxed=2, amm=1), **sizes)


class Exchange(_Solved):
    def __init__(self, folder, random):
        super().__init__(folder, random)
        self.pose(random, agreement.exchange, pick(random, **{"relaxed": 1, "ddbi-admm": 1}), goods=2)


class Shares(ReadingSite):
    unit = 0.1

    def __init__(self, folder, random):
        super().__init__(folder, random)
        task = {
            "kind": "budget",
            "method": pick(random, **{"relaxed": 1, "ddbi-admm": 1}),
            "active": 0.6 if random.random() < 0.1 else None,
            "total": round(random.uniform(1, 2.3), 2),
            "at_most": bool(random.random() < 0.5),
            "min": 0.05,
            "max": [0.6, 2.0, None][random.integers(3)],
        }
        self.write(random, task, weight=lambda nodes: random.uniform(0.5, 2, nodes))

    def readings(self, random, rows):
        return np.round(random.uniform(0.1, 0.9, (rows, len(self.positions))), 3)

    def is_right(self, epoch, node):
        keys, sharing = self.keys, covered(epoch, node)
        demand = np.where(np.isnan(epoch.readings[:, 0]), keys["min"], epoch.readings[:, 0])
        limits = keys["min"], keys["max"] or np.inf, keys["total"], keys["at_most"]
        best = np.full(len(sharing), np.nan)
        best[sharing] = solvers.shares(demand[sharing], self.columns["weight"][sharing], *limits)
        return abs(epoch.values[node, 0] - best[node]) <= self.design.blueprint.tolerance
