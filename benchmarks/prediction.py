"""How well the field task predicts a hidden station, beside its peers: `python -m benchmarks.prediction`.

Each method learns from the first half of a record. In rows of the second half, each station in turn is
hidden and predicted from the others. Fieldmesh's figures come from the nodes' own code, given the configs
that `design` writes. With a history, the peers are tuned on it and given each station's mean as well.
"""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from benchmarks.support import sites
from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent, data_path
from benchmarks.support.estimators import Estimators
from fieldmesh.project import load_project
from fieldmesh.provision import make_design

TRIED_ROWS = 100
AUTO = {"kind": "field", "method": "auto", "basis": "auto", "alarm": "auto", "cost": "huber"}
# Each network's folder, radio range, stations left out, and bounds on the error with and without a history.
NETWORKS = {
    "Molène, K": ("data/molene", 100_000, [], 0.80, 1.05),
    "Intel Lab, C": ("data/intel-lab", 15, [5, 18], 0.55, 0.85),
}


def project_of(folder, data, range_m, exclude, **task):
    network = {"nodes": str(data / "nodes.csv"), "range_m": range_m, "exclude": exclude}
    sensor = {"replay": str(data / "temperature.csv")}
    sites.write_settings(folder, {"network": network, "sensor": sensor, "task": AUTO | task})
    return load_project(folder)


def rms(misses):
    return float(np.sqrt(np.nanmean(np.square(misses))))


def thinned(rows):
    return rows[:: max(1, len(rows) // TRIED_ROWS)]


def inverse_distance(rows, distances, power):
    weights = np.where(np.eye(len(distances), dtype=bool), 0.0, np.maximum(distances, 1e-9) ** -power)
    return rows - np.nan_to_num(rows) @ weights / (np.isfinite(rows) @ weights)


def kriging(rows, covariance):
    """Ordinary kriging's miss at each station left out, by Dubrule's closed form (1983)."""
    misses = np.full(rows.shape, np.nan)
    for row, miss in zip(rows, misses, strict=True):
        present = np.isfinite(row)
        if present.sum() > 1:
            system = np.pad(covariance[np.ix_(present, present)], (0, 1), constant_values=1.0)
            system[-1, -1] = 0.0
            precision = np.linalg.inv(system)[:-1, :-1]
            miss[present] = precision @ row[present] / np.diag(precision)
    return misses


def scikit_covariance(places, rows, smoothness):
    """Of scikit-learn's Gaussian process, with a length for each axis, at the rows' greatest likelihood."""
    kernel = ConstantKernel() * Matern([1.0] * places.shape[1], (1e-2, 1e2), smoothness) + WhiteKernel(0.1)
    seen = np.isfinite(rows).mean(axis=0) > 0.5
    whole = rows[np.isfinite(rows[:, seen]).all(axis=1)][:, seen]
    with warnings.catch_warnings(action="ignore"):
        fitted = GaussianProcessRegressor(kernel).fit(places[seen], whole.T - whole.mean(axis=1))
    return fitted.kernel_(places)


def peers(positions, past, rows):
    """Each peer's error with the history and without."""
    distances = cdist(positions, positions)
    middle = np.median(distances[distances > 0])
    places, same = (positions - positions.mean(axis=0)) / middle, np.eye(len(positions))
    apart = past - np.nanmean(past, axis=1, keepdims=True)
    means = np.nansum(apart, axis=0) / np.maximum(np.isfinite(apart).sum(axis=0), 1)
    tuning = thinned(past) - means

    def best(method, options):
        chosen = min(options, key=lambda option: rms(method(tuning, option)))
        return rms(method(rows - means, chosen))

    def weighted(rows, power):
        return inverse_distance(rows, distances, power)

    shapes = (lambda d: np.exp(-d), lambda d: (1 + d) * np.exp(-d), lambda d: np.exp(-d * d))
    variograms = itertools.product(shapes, (0.1, 0.3, 1, 3), (0.003, 0.02, 0.1, 0.3))
    covariances = [shape(distances / middle / length) + nugget * same for shape, length, nugget in variograms]
    by_scikit = [scikit_covariance(places, tuning, smoothness) for smoothness in (0.5, 1.5, 2.5)]
    # With no history it fits each row by itself, and so has seen the station that is hidden.
    each_row = [kriging(row[None], scikit_covariance(places, row[None], 0.5)) for row in rows]

    def empirical(past, mix, nugget):
        rest = np.nan_to_num(past - np.nanmean(past, axis=1, keepdims=True))
        covariance = rest.T @ rest / len(rest)
        size = np.diag(covariance).mean()
        return (1 - mix) * covariance + size * (mix * np.exp(-distances / middle) + nugget * same)

    early, late = np.split(past - means, [2 * len(past) // 3])
    shrinkage = min(
        itertools.product((0, 0.1, 0.3, 0.6), (0.003, 0.02, 0.1)),
        key=lambda option: rms(kriging(thinned(late), empirical(early, *option))),
    )
    return {
        "Mean of the others": (best(weighted, [0]), rms(weighted(rows, 0))),
        "Inverse distance": (best(weighted, (1, 1.5, 2, 3, 4)), rms(weighted(rows, 2))),
        "Ordinary kriging": (
            best(kriging, covariances),
            rms(kriging(rows, shapes[0](distances / middle) + 0.05 * same)),
        ),
        "scikit-learn's Gaussian process": (best(kriging, by_scikit), rms(each_row)),
        "Kriging with the history's whole covariance": (
            rms(kriging(rows - means, empirical(past - means, *shrinkage))),
            np.nan,
        ),
    }


def measure(name, folder, bounds):
    relative, range_m, exclude, *most = NETWORKS[name]
    data = data_path(relative)
    if not data.exists():
        sys.exit(absent(data))
    project = project_of(folder, data, range_m, exclude)
    readings = project.readings.values
    half = len(readings) // 2
    past, rows = (part[np.isfinite(part).sum(axis=1) > 3] for part in (readings[:half], readings[half:]))
    rows = thinned(rows)

    def design(left_out=exclude, **task):
        return make_design(project_of(folder, data, range_m, left_out, **task))

    print(f"\n{name}: error with a history, and with none")
    for label, task in {"auto": {}, "plane": {"basis": "plane"}}.items():
        figures = []
        for learn_rows, bound in zip((half, 0), most, strict=True):
            estimates, deviations = Estimators(design(learn_rows=learn_rows, **task)).hidden(rows)
            misses = (rows - estimates)[np.isfinite(rows)]
            covered = np.mean(np.abs(misses) <= 2 * deviations[np.isfinite(rows)])
            figures.append(f"{rms(misses):.2f} ({covered:.0%} within two deviations)")
            if label == "auto":
                bounds.at_most(f"{name}: the error from {learn_rows} rows", rms(misses), bound)
                bounds.at_least(f"{name}: the share covered from {learn_rows} rows", covered, 0.85)
        print(f"  Fieldmesh, {label}: {', '.join(figures)}", flush=True)
    for label, errors in peers(project.nodes.positions, past, rows).items():
        print(f"  {label}: " + ", ".join(f"{error:.2f}" for error in errors if np.isfinite(error)))

    # For the alarms, every row counts, and the mote that fails is back.
    made = design([node for node in exclude if node != 18], learn_rows=half)
    rows = project_of(folder, data, range_m, [node for node in exclude if node != 18]).readings.values[half:]
    raised, healthy = Estimators(made).alarms(rows), np.array(made.network.ids) != "18"
    share = raised[:, healthy].sum() / np.isfinite(rows[:, healthy]).sum()
    print(f"  Readings of the healthy stations in alarm: {share:.3%}")
    bounds.at_most(f"{name}: the share of healthy readings in alarm", share, 0.002)
    if not healthy.all():
        failed = (rows[:, ~healthy] - np.nanmedian(rows, axis=1, keepdims=True))[:, 0] > 10
        caught = raised[failed][:, ~healthy].mean()
        print(f"  Mote 18 in alarm: {caught:.0%} of its {failed.sum()} readings over 10 C above the median")
        bounds.at_least("the share of mote 18's fault in alarm", caught, 0.9)


def main():
    with Bounds() as bounds, tempfile.TemporaryDirectory() as folder:
        for name in NETWORKS:
            measure(name, Path(folder), bounds)


if __name__ == "__main__":
    main()
