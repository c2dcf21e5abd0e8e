"""How well a de-mixer separates: against the truth where that is known, and blindly where it is not."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Floats, Ints

_MOST_DB = 120.0  # keeps a perfect or a void output finite


@dataclass(frozen=True, eq=False)
class Separation:
    """By source. SIR counts the other sources in an output against it; SINR counts noise too."""

    outputs: Ints  # the output that carries each source, or -1 if there are too few
    sir_db: Floats
    sinr_db: Floats

    @property
    def sir(self) -> float:
        return float(self.sir_db[self.outputs >= 0].mean())

    @property
    def sinr(self) -> float:
        return float(self.sinr_db[self.outputs >= 0].mean())


def _db(signal: Floats, rest: Floats) -> Floats:
    least = 10 ** (-_MOST_DB / 10)
    return np.asarray(10 * np.log10(np.clip(signal / np.maximum(rest, 1e-300 + least * signal), least, None)))


def score(demixer: Floats, mixing: Floats, noise: Floats) -> Separation:
    """`mixing` is for sources of unit variance, and `noise` is the covariance of the sensors' noise.

    Sources are matched to distinct outputs for the largest total SINR.
    """
    from scipy.optimize import linear_sum_assignment

    power = (demixer @ mixing) ** 2
    others = power @ (1 - np.eye(mixing.shape[1]))
    sir = _db(power, others)
    sinr = _db(power, others + ((demixer @ noise) * demixer).sum(axis=1, keepdims=True))
    rows, sources = linear_sum_assignment(sinr, maximize=True)
    outputs, figures = np.full(mixing.shape[1], -1), np.full((2, mixing.shape[1]), np.nan)
    outputs[sources], figures[:, sources] = rows, (sir[rows, sources], sinr[rows, sources])
    return Separation(outputs, figures[0], figures[1])


def explain(mixtures: Floats, sources: Floats) -> tuple[Floats, Floats]:
    """The mixing matrix and noise covariance that best explain centred mixtures by these sources."""
    sources = sources - sources.mean(axis=1, keepdims=True)
    sources = sources / np.maximum(sources.std(axis=1, keepdims=True), 1e-300)
    mixing = np.linalg.lstsq(sources @ sources.T, sources @ mixtures.T)[0].T
    rest = mixtures - mixing @ sources
    return mixing, rest @ rest.T / rest.shape[1]


def likely_sources(demixer: Floats, mixtures: Floats, count: int) -> Ints:
    """Without the truth, the `count` outputs that look most like different sources.

    Where there are more outputs than sources, some repeat a source and the rest hold noise or next to
    nothing. Mixing and noise both make an output less peaked, so the most peaked come first.
    """
    outputs = demixer @ mixtures
    size = np.maximum(outputs.std(axis=1), 1e-300)
    outputs = outputs / size[:, None]
    plainness = np.abs(outputs).mean(axis=1) + (size < size.max() / 30)
    alike = (outputs @ outputs.T / outputs.shape[1]) ** 2
    chosen: list[int] = []
    for _ in range(min(count, len(outputs))):
        repeats = alike[:, chosen].sum(axis=1)
        cost = plainness + np.where(repeats > 0.25, 1 + repeats, 0)
        cost[chosen] = np.inf
        chosen.append(int(cost.argmin()))
    return np.array(chosen)
