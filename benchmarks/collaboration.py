"""CPU time and distortion of each collaboration method, on the reference cases or on generated networks."""

import time
from typing import Any

import numpy as np

from benchmarks.support.data import data_path
from fieldmesh.design.collaboration import METHODS, CollaborationWeights, collaboration_weights

CASES = data_path("cases")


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


def main() -> None:
    if CASES.is_dir():
        runs = [
            (name, dict(np.load(CASES / f"collaboration-{name}.npz")), methods)
            for name, methods in (("small", METHODS), ("relays", METHODS[:3]), ("large", METHODS[:2]))
        ]
    else:
        print(f"No reference cases in {CASES}; using generated networks only.")
        runs = [("generated", generated(10, 3, 0.3), METHODS)]
    runs.append(("generated", generated(1000, 24, 0.06), METHODS[:1]))
    collaboration_weights(**generated(3, 2, 0.5), method="convex")  # imports are not timed
    print("case          N   K  links  method          CPU ms  x fast  over best  proven gap")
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


if __name__ == "__main__":
    main()
