"""Speech mixtures for the separation benchmarks; generated sources where the reference data is absent."""

from functools import cache

import numpy as np

from benchmarks.support.data import data_path
from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.separation import clip, online, scores
from fieldmesh.tables.wav import read_wav

SPEECH = data_path("data/speech")
NOISE = 0.02
LENGTH = 96_000
GRID = np.array([(x, y) for y in range(5) for x in range(5)])
DISTANCE = np.linalg.norm(GRID[:, None] - GRID, axis=2)
ORIGIN = "speech" if SPEECH.is_dir() else "generated sources"


@cache
def speakers() -> Floats:
    if SPEECH.is_dir():
        sources = np.array([read_wav(path)[1][:, 0] for path in sorted(SPEECH.glob("*.wav"))])
    else:
        random = np.random.default_rng(0)
        sources = random.laplace(size=(6, LENGTH)) * random.random((6, LENGTH))
    return (sources - sources.mean(axis=1, keepdims=True)) / sources.std(axis=1, keepdims=True)


def within(reach: float) -> Bools:
    return (DISTANCE > 0) & (reach >= DISTANCE)


def grid_case(seed: int, samples: int, noise: float = NOISE, spread: bool = True) -> tuple[Floats, Floats]:
    """The thesis's set-up: 25 sensors, 4 sources, a standard normal mixing matrix. Also gives that matrix."""
    random = np.random.default_rng(seed)
    mixing, chosen = random.normal(size=(25, 4)), random.permutation(6)[:4]
    sources = speakers()[chosen][:, clip.instants(LENGTH, samples) if spread else np.arange(samples)]
    mixtures = mixing @ sources + random.normal(0, noise**0.5, (25, samples))
    return mixtures * online.LEVEL / mixtures.std(), mixing


def judged(demixer: Floats, mixtures: Floats, mixing: Floats, noise: float = NOISE) -> scores.Separation:
    """Scores the outputs that `export` would pick, without the truth."""
    chosen = demixer[scores.likely_sources(demixer, mixtures[:, :5000], mixing.shape[1])]
    return scores.score(chosen, mixing, noise * np.eye(len(mixing)))


def saving(rule: online.Scheme1, linked: Bools, samples: int) -> tuple[float, float]:
    """The shares of messages and of transmit power that were not spent, by (6.56) in free space."""
    power = DISTANCE**2
    return 1 - rule.sent.sum() / (samples * linked.sum()), 1 - (rule.sent * power).sum() / (
        samples * power[linked].sum()
    )
