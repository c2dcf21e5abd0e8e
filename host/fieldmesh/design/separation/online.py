"""Algorithms 8 to 14: rules that learn from one sample at a time, or from the sum over a small batch.

Samples should be centred and have an RMS near LEVEL over all sensors, since the steps assume it.
"""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.separation.clip import levels
from fieldmesh.design.separation.consensus import Consensus
from fieldmesh_node.tasks.separation.pairwise import FAINT_OUTPUT, FAINT_WEIGHT, SPARSITY, STEEPNESS

LEVEL = 2.0
_SPREAD = 4.0
_RUNAWAY = 1e6


def gains(samples: Floats, linked: Bools | None = None, algorithm: int = 0) -> Floats:
    """Per sensor: what levels its signal, whatever its unit, and brings them all to an RMS of LEVEL.

    Give `linked` for scheme 1. Where all nodes are linked, it is slow to settle which of two equally strong
    ones takes a source, so their levels are set apart. On a sparse graph that would do harm, and
    Algorithm 10 does best on signals whose noise is as equal as it can be made.
    """
    spread = _SPREAD if linked is not None and linked.sum() == len(linked) * (len(linked) - 1) else 1.0
    samples = np.nan_to_num(samples - samples[:, :1])
    samples -= samples.mean(axis=1, keepdims=True)
    apart = spread ** -(np.arange(len(samples)) * 0.618 % 1)
    scales = levels(samples, 1e-4) if algorithm == 10 else levels(samples) * apart
    return np.asarray(scales * LEVEL / np.sqrt((scales**2 * samples.var(axis=1)).mean()))


def _bracket(y: Floats, likelihood: bool = False) -> Floats:
    """phi(y) y' less its diagonal, summed over the batch: the thesis's -F. `y` may be one per node."""
    common = (np.sign(y) if likelihood else np.tanh(STEEPNESS * y)) @ y.swapaxes(-1, -2)
    each = np.arange(y.shape[-2])
    common[..., each, each] = 0
    return np.asarray(common)


class LearningRule:
    """`matrix` is what it learns: the de-mixer, or with `likelihood` the mixing matrix."""

    def __init__(self, start: Floats, likelihood: bool = False) -> None:
        self.matrix, self.likelihood = start.astype(float), likelihood

    def learn(self, b: Floats, step: float) -> None:
        """Takes in a batch (sensors, samples)."""
        raise NotImplementedError

    def demixer(self) -> Floats:
        return np.linalg.pinv(self.matrix) if self.likelihood else self.matrix

    def ran_away(self) -> bool:
        return not np.abs(self.matrix).max() < _RUNAWAY


class Central(LearningRule):
    """Algorithm 8 with `likelihood`, otherwise Algorithm 9."""

    def learn(self, b: Floats, step: float) -> None:
        matrix = self.matrix
        if self.likelihood:
            self.matrix = matrix + step * matrix @ _bracket(np.linalg.lstsq(matrix, b)[0], True)
        else:
            self.matrix = matrix - step * _bracket(matrix @ b) @ matrix


class Scheme1(LearningRule):
    """Algorithms 10, 11 and 12. `sent[m, i]` counts the messages from node i to node m."""

    def __init__(self, linked: Bools, algorithm: int) -> None:
        super().__init__(np.eye(len(linked)))
        self._linked, self._algorithm = linked, algorithm
        self._pattern = linked | np.eye(len(linked), dtype=bool)
        self.sent = np.zeros(linked.shape)

    def learn(self, b: Floats, step: float, whole: Bools | None = None) -> None:
        """A node that is not `whole` has missed an input, and so has no output."""
        y = self.matrix @ b
        self.update(y if whole is None else whole[:, None] * y, step, whole)

    def update(self, y: Floats, step: float, whole: Bools | None = None) -> None:
        """Moves the weights by a batch of outputs."""
        w, batch = self.matrix, y.shape[1]
        bracket = _bracket(y)
        if self._algorithm == 10:
            change = self._pattern * (bracket @ w)
            change = change if whole is None else change * whole
        else:
            change = self._linked * bracket
        if self._algorithm == 12:
            # Node i stays silent toward m while its output and its weight for m are both faint.
            faint = np.abs(y) < FAINT_OUTPUT
            faint = faint if whole is None else faint & whole[:, None]
            unused = self._linked & (np.abs(w) < FAINT_WEIGHT)
            change = change - unused * _bracket_of_faint(y, faint)
            self.sent -= unused * faint.sum(axis=1)
            w = np.where(unused & faint.all(axis=1), 0, w)
            change = change + SPARSITY * batch * self._linked * np.sign(w)
        self.sent += batch * self._linked
        self.matrix = w - step * change


def _bracket_of_faint(y: Floats, faint: Bools) -> Floats:
    """The part of the bracket that comes from faint outputs, which count as zero when they are not sent."""
    return np.asarray(np.tanh(STEEPNESS * y) @ (y * faint).T)


class Scheme2(LearningRule):
    """Algorithm 13 with `likelihood`, otherwise Algorithm 14.

    For each batch: `ask`, then rounds of `consensus.step`, then `learn`.
    """

    def __init__(self, start: Floats, likelihood: bool, consensus: Consensus) -> None:
        super().__init__(start, likelihood)
        self.consensus = consensus

    def ask(self, b: Floats) -> None:
        if self.likelihood:
            self.consensus.begin(self.matrix[:, :, None] * b[:, None, :], self.matrix)
        else:
            self.consensus.begin(len(b) * self.matrix.T[:, :, None] * b[:, None, :], None)

    def learn(self, b: Floats, step: float) -> None:
        """Each node moves its own row or column, by its own copy of the sources."""
        brackets = _bracket(self.consensus.y, self.likelihood)
        if self.likelihood:
            self.matrix = self.matrix + step * np.einsum("np,npq->nq", self.matrix, brackets)
        else:
            self.matrix = self.matrix - step * np.einsum("npq,qn->pn", brackets, self.matrix)


def run(rule: LearningRule, samples: Floats, steps: Floats) -> LearningRule:
    """Takes `Central` or `Scheme1` through the samples without loss, in one batch for each step."""
    for b, step in zip(np.split(samples, len(steps), axis=1), steps, strict=True):
        rule.learn(b, step)
        if rule.ran_away():
            break
    return rule


def start_for(samples: Floats, outputs: int) -> Floats:
    """Random orthonormal rows that lean toward the strong directions of the samples.

    The natural gradient never leaves the row space of its start, and a wholly random one may all but miss
    a source.
    """
    directions = np.random.default_rng(0).normal(size=(len(samples), outputs))
    return np.linalg.qr(np.cov(samples) @ directions)[0].T


def usual_pace(algorithm: int, batch: int) -> tuple[float, int]:
    """The first step, kept stable for a sum over the batch, and the samples after which it has halved."""
    first, halving = (3e-3, 10_000) if algorithm in (8, 13) else (1e-3, 3000)
    return min(first, 0.1 / batch), halving


def usual_steps(algorithm: int, samples: int, batch: int) -> Floats:
    """A falling step for each batch."""
    first, halving = usual_pace(algorithm, batch)
    return np.asarray(first / (1 + np.arange(samples // batch) * batch / halving))
