"""Generated mixtures with a fault in the data, and a score against their truth that is its own code."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from fieldmesh.arrays import Floats

FAULTS = (
    "none", "units", "copy", "constant", "noise only", "spike", "step", "drift", "gain change",
    "mixing change", "mixing drift", "gaussian", "slow gaussian", "one more source", "one source fewer",
    "noisy",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Case:
    mixtures: Floats  # (sensors, time)
    parts: Floats  # (true sources, sensors, time): what each source puts into each sensor
    asked: int  # the number of sources that the project states

    def sir_db(self, demixer: Floats) -> float:
        """The worst output's SIR over the whole recording, for the best match of outputs to sources.

        An output for which no source is left has none.
        """
        if len(demixer) > len(self.parts):
            return -np.inf
        power = (demixer @ self.parts).var(axis=2).T + 1e-300
        ratio = 10 * np.log10(power / (power @ (1 - np.eye(len(self.parts))) + 1e-300))
        outputs = range(len(demixer))
        matches = itertools.permutations(range(len(self.parts)), len(demixer))
        return float(max(ratio[outputs, sources].min() for sources in matches))


def _source(random: np.random.Generator, kind: str, length: int) -> Floats:
    if kind == "bursts":
        source = random.laplace(size=length) * random.random(length)
    elif kind == "laplace":
        source = random.laplace(size=length)
    elif kind == "tone":
        source = np.sin(np.arange(length) * random.uniform(0.1, 2) + random.uniform(0, 6))
    elif kind == "slow gaussian":
        source = lfilter([1], [1, -1 + 10 ** random.uniform(-3, -1)], random.normal(size=length))
    else:
        source = random.normal(size=length)
    return np.asarray((source - source.mean()) / source.std())


def case(
    fault: str, seed: int, sensors: int = 4, sources: int = 2, length: int = 4000, flat: bool = True
) -> Case:
    """A random mixing, with noise of variance 0.02. Without `flat`, no source is a tone."""
    random, time = np.random.default_rng(seed), np.arange(length) / length
    count = sources + (fault == "one more source")
    kinds = random.choice(["bursts", "laplace", "tone"][: 2 + flat], count)
    signals = np.array([_source(random, fault if "gaussian" in fault else kind, length) for kind in kinds])
    mixing, other = random.normal(size=(2, count, sensors, 1))
    later, hit = time > random.uniform(0.2, 0.8), random.integers(sensors)
    share = {"mixing change": later, "mixing drift": time}.get(fault, 0 * time)
    parts = (mixing + share * (other - mixing)) * signals[:, None]
    rest = random.normal(0, 0.7 if fault == "noisy" else 0.02**0.5, (sensors, length))
    gain, size = np.ones((sensors, length)), 10 ** random.uniform(0, 2)
    if fault == "units":
        gain *= 10 ** random.uniform(-4, 4, (sensors, 1))
        rest += random.uniform(-1000, 1000, (sensors, 1))
    elif fault == "copy":
        parts[:, hit], rest[hit], gain[hit] = parts[:, hit - 1], rest[hit - 1], size
    elif fault in ("constant", "noise only"):
        parts[:, hit], rest[hit] = 0, 3 + (fault == "noise only") * size * rest[hit]
    elif fault == "spike":
        rest[hit, random.integers(length, size=3)] += 10 * size
    elif fault in ("step", "drift"):
        rest[hit] += size * (later if fault == "step" else time)
    elif fault == "gain change":
        gain[hit, later] = 1 + size
    return Case(gain * (parts.sum(axis=0) + rest), gain * parts, sources + (fault == "one source fewer"))
