"""CPU time and distortion of each collaboration method, on the reference cases or on generated networks."""

import time
from typing import Any

import numpy as np

from benchmarks.support.bounds import Bounds
from benchmarks.support.data import absent, data_path
from fieldmesh.design.collaboration import METHODS, CollaborationWeights, collaboration_weights

CASES = data_path("cases")
# By method: the most that it may end above the optimum.
MOST_EXCESS = {"fast": 5e-10, "convex": 5e-8, "ccp": 2e-3, "penalty-ccp": 1e-2, "admm": 1e-2}
# The case with plenty of energy is harder for every method.
MOST_EXCESS_RELAYS = MOST_EXCESS | {"fast": 3e-8, "convex": 2e-7, "ccp": 0.1}
# By case: the widest gap that `fast` may prove.
WIDEST_GAP = {"small": 5e-10, "large": 5e-9, "scale": 5e-9}
# By case: how many times faster than `convex` the method `fast` must be.
LEAST_LEAD = {"small": 5, "relays": 1, "large": 60}


def generated(sensors: int, times: int, radius: float) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    places, steps = rng.random((sensors, 2)), np.arange(times)
    return {
        "adjacency": np.linalg.norm(places[:, None] - places, axis=2) <= radius,
        "observation_gains": rng.uniform(0.1, 1, (times, sensors)),
        "channel_gains": rng.uniform(0.1, 1, (times, sensors)),
        "prior": np.exp(-0.5 * abs(steps[:, None] - steps)),
        "sensor_noise": 1.0,
        "channel_noise": 1.0,
        "energy": 1 / sensors,
    }


def timed(case: dict[str, Any], method: str) -> tuple[CollaborationWeights, float]:
    """The mean over as many calls as fill a third of a second."""
    calls, start = 0, time.process_time()
    while True:
        result = collaboration_weights(**case, method=method)
        calls += 1
        if (elapsed := time.process_time() - start) > 0.3:
            return result, elapsed / calls


def main(bounds: Bounds) -> None:
    if CASES.is_dir():
        runs = [
            (name, dict(np.load(CASES / f"collaboration-{name}.npz")), methods)
            for name, methods in (("small", METHODS), ("relays", METHODS[:3]), ("large", METHODS[:2]))
        ]
    else:
        print(absent(CASES), "Using generated networks only.")
        runs = [("generated", generated(10, 3, 0.3), METHODS)]
    runs.append(("scale", generated(1000, 24, 0.06), METHODS[:1]))
    collaboration_weights(**generated(3, 2, 0.5), method="convex")  # imports are not timed
    print("case          N   K  links  method          CPU ms  x fast  over best  proven gap")
    fast_s = []
    for name, case, methods in runs:
        best = case.pop("best_distortion", None)
        times, sensors = case["observation_gains"].shape
        timings = [timed(case, method) for method in methods]
        for result, seconds in timings:
            excess = "" if best is None else f"{result.distortion / best - 1:.1e}"
            print(
                f"{name:10}{sensors:5}{times:4}{case['adjacency'].sum():7}  {result.method:12}"
                f"{1000 * seconds:10.1f}{seconds / timings[0][1]:8.0f}{excess:>11}{result.gap:12.1e}"
            )
            title = f"{name}, {result.method}"
            if best is not None:
                most = (MOST_EXCESS_RELAYS if name == "relays" else MOST_EXCESS)[result.method]
                bounds.at_most(f"{title}: the excess", result.distortion / best - 1, most)
                if result.method != "fast":
                    bounds.at_most(f"{title}: the proven gap", result.gap, most)
            if result.method == "fast":
                bounds.at_most(f"{title}: the proven gap", result.gap, WIDEST_GAP.get(name, 1e-7))
            if result.method == "convex":
                bounds.at_least(
                    f"{title}: the time over fast's", seconds / timings[0][1], LEAST_LEAD.get(name, 1)
                )
        fast_s.append(timings[0][1])
    bounds.at_most("the time for 1000 sensors over that for 10", fast_s[-1] / fast_s[0], 2500)


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds)
