"""Speed and quality of the precoder methods. CPU time on one thread; about a minute.

    python -m benchmarks.precoding [unlimited] [large] [limited]

Uses the reference cases (docs/data.md) where they are present, and generated channels otherwise.
"""

import sys
import time
from typing import Any

import numpy as np

from benchmarks.support.bounds import Bounds
from benchmarks.support.data import data_path
from fieldmesh.design.precoding import Precoding, hexagonal_layout, precoders

CASES = data_path("cases")
LIMIT_W, NOISE_W = 1e-4, 5e-4
GENERATED = {"small": (3, 2, 0.0), "seven": (7, 3, 0.0), "sparse": (7, 3, 3e-4)}
METHODS: dict[str, dict[str, Any]] = {
    "cvxpy": {"method": "cvxpy"},
    "central": {},
    "central, randomisation": {"recovery": "randomisation"},
    "distributed": {"method": "distributed"},
    "distributed, equal shares": {"method": "distributed", "shares": "equal"},
    "distributed, linear step": {"method": "distributed", "step": "linear"},
}
REPEATS = 3  # for both sides of a published ratio, of which each keeps its quickest
# By case: the most that `central` and `cvxpy` may fall short of the optimum, the same for the other methods,
# and how many times faster than `cvxpy` `central` must be.
LIMITS = {"small": (5e-4, 0.005, 3), "seven": (5e-4, 0.015, 6), "sparse": (0.02, 0.04, 3)}


def timed(repeats: int = 1, **arguments: Any) -> tuple[Precoding, float]:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = precoders(**arguments)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def load(name: str) -> tuple[str, dict[str, Any], float]:
    path = CASES / f"precoding-{name}.npz"
    if path.exists():
        case = dict(np.load(path))
        return name, case, float(case.pop("optimum"))
    sites, users_per_site, alpha = GENERATED[name]
    layout = hexagonal_layout(sites, users_per_site)
    case = {"channels": layout.channels, "power": 1.0, "leakage_limit": LIMIT_W, "alpha": alpha}
    return f"{name} (generated)", case | {"graph": layout.nearest(3)}, precoders(**case).upper_bound


def unlimited(bounds: Bounds) -> None:
    print(f"{'case':20}{'method':28}{'of optimum':>11}{'gap':>9}{'steps':>7}{'seconds':>9}{'speed-up':>10}")
    precoders(np.ones((1, 1, 1, 2)), 1.0, 1.0, method="cvxpy")  # imports are not what is measured
    for name in GENERATED:
        title, case, optimum = load(name)
        runs = {
            key: timed(REPEATS if key in ("central", "cvxpy") else 1, **case, **more)
            for key, more in METHODS.items()
        }
        exact, inexact, faster = LIMITS[name]
        bounds.at_least(
            f"{title}: central's speed over cvxpy's", runs["cvxpy"][1] / runs["central"][1], faster
        )
        bounds.at_most(f"{title}: distributed's steps", runs["distributed"][0].history.step[-1], 1000)
        bounds.at_most(
            f"{title}: distributed's time over cvxpy's", runs["distributed"][1] / runs["cvxpy"][1], 2
        )
        for key, (result, seconds) in runs.items():
            print(
                f"{title:20}{key:28}{result.objective / optimum:11.4f}{result.gap:9.0e}"
                f"{result.history.step[-1]:7}{seconds:9.2f}{runs['cvxpy'][1] / seconds:10.1f}"
            )
            most = exact if key in ("central", "cvxpy") else inexact
            bounds.at_most(f"{title}: the shortfall of {key}", 1 - result.objective / optimum, most)


def large(bounds: Bounds) -> None:
    layout = hexagonal_layout(19)
    case = {"channels": layout.channels, "power": 1.0, "leakage_limit": LIMIT_W, "graph": layout.nearest(3)}
    seven_s = timed(REPEATS, **load("seven")[1])[1]
    for method in ("central", "distributed"):
        result, seconds = timed(**case, method=method)
        steps = result.history.step[-1]
        print(f"{'19 sites, generated':20}{method:28}{'':11}{result.gap:9.0e}{steps:7}{seconds:9.2f}")
        bounds.at_most(f"19 sites: {method}'s time over central's at 7 sites", seconds / seven_s, 300)


def limited(bounds: Bounds) -> None:
    print("\nLimited fronthaul on generated channels: lowest and highest over the draws")
    print(f"{'sites':>5}{'users':>6}{'bit/s/Hz':>9}{'draws':>6}{'central/bound':>15}", end="")
    print(f"{'distributed/central':>21}{'frozen/central':>16}{'cvxpy/central':>15}")
    for sites, users_per_site, draws in ((3, 2, 4), (7, 3, 2)):
        for capacity in (1.0, 2.0, 3.0) if sites == 3 else (1.0, 2.0):
            ratios = []
            for seed in range(20, 20 + draws):
                layout = hexagonal_layout(sites, users_per_site, seed=seed)
                case: dict[str, Any] = {"channels": layout.channels, "power": 1.0, "leakage_limit": LIMIT_W}
                case |= {"graph": layout.nearest(2), "noise": NOISE_W, "fronthaul": capacity}
                central = precoders(**case)
                others = [
                    precoders(**case, method="distributed").objective,
                    precoders(**case, method="distributed", interference="frozen").objective,
                    precoders(**case, method="cvxpy").objective if sites == 3 else np.nan,  # minutes at 7
                ]
                ratios.append([1.0 - central.gap, *(other / central.objective for other in others)])
            lowest, title = np.min(ratios, axis=0), f"{sites} sites at {capacity:g} bit/s/Hz"
            least = 0.75 if sites == 7 else 0.98 if capacity == 1 else 0.85
            bounds.at_least(f"{title}: central over its bound", lowest[0], least)
            bounds.at_least(f"{title}: distributed over central", lowest[1], 0.99)
            bounds.at_least(f"{title}: frozen over central", lowest[2], 0.2)
            spans = [
                "-" if np.isnan(column).any() else f"{column.min():.3f}-{column.max():.3f}"
                for column in np.transpose(ratios)
            ]
            print(
                f"{sites:5}{sites * users_per_site:6}{capacity:9.0f}{draws:6}"
                f"{spans[0]:>15}{spans[1]:>21}{spans[2]:>16}{spans[3]:>15}"
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (unlimited, large, limited)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {min(unknown)}. Choose from {', '.join(parts)}.")
    with Bounds() as bounds:
        for name in sys.argv[1:] or parts:
            parts[name](bounds)
