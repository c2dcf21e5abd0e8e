"""The error that the fusion node predicted, against the error it made."""

import math
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration.model import DISTORTION, ESTIMATE, REVISED, Estimator
from fieldmesh.tasks.collaboration.params import scalars_of
from fieldmesh_node import record

_BATCHES = 20  # neighbouring blocks err alike, so the standard error comes from means of longer stretches
_FEWEST_BLOCKS = 20  # below this, a standard error says too little


@dataclass(frozen=True, eq=False)
class FusedResults:
    """The fusion node's results."""

    epochs: Ints
    times: list[str]
    values: Floats
    settled: Bools
    misfit: Bools  # marked, because the readings contradict the model
    truth: Floats  # of a block's steps, latest first, for each epoch; NaN where unknown


def fused_results_of(run: Run) -> FusedResults:
    blueprint = run.design.blueprint
    fusion, steps, truth = (
        scalars_of(blueprint)["fusion"],
        scalars_of(blueprint)["steps"],
        blueprint.arrays["truth"],
    )
    rows = [(e.number, e.time, e.values[fusion].copy(), e.status[fusion]) for e in run.epochs()]
    rows = [row for row in rows if row[3] >= 0]
    epochs = np.array([row[0] for row in rows], int)
    live = run.about.get("source") == "boards" and any(b["sensor"] for b in run.design.boards.values())
    if live or not len(truth):  # the table of true values belongs to the replayed readings
        truth = np.array([np.nan])
    return FusedResults(
        epochs,
        [row[1] for row in rows],
        np.reshape([row[2] for row in rows], (len(rows), len(blueprint.names))),
        np.array([row[3] == 0 for row in rows], bool),
        np.array([row[3] == record.MISFIT for row in rows], bool),
        truth[(epochs[:, None] - np.arange(steps)) % len(truth)],
    )


@dataclass(frozen=True)
class Accuracy:
    """Distortions: squared errors summed over a block, and averaged over the blocks."""

    blocks: int
    designed: float  # with nothing missing
    predicted: float | None  # by the fusion node, from what reached it
    observed: float | None
    standard_error: float | None  # of observed - predicted

    @property
    def agrees(self) -> bool | None:
        if self.observed is None or self.predicted is None or self.standard_error is None:
            return None
        if not self.observed:
            return False
        # On a log scale. A few huge errors widen the standard error enough to excuse any plain difference.
        return abs(math.log(self.observed / self.predicted)) <= 3 * self.standard_error / self.observed


def accuracy_of(run: Run, history: FusedResults) -> Accuracy:
    """Blocks that lost packets count too, since the prediction allows for that. Those with a misfit don't."""
    estimator = Estimator(run.design.blueprint)
    designed = float(estimator.designed()[0].trace())
    blocks, steps = np.divmod(history.epochs, estimator.steps)
    ends = (steps == estimator.steps - 1) & ~np.isin(blocks, blocks[history.misfit])
    values = history.values[ends]
    predicted = values[:, DISTORTION]
    estimates = np.column_stack([values[:, ESTIMATE], values[:, REVISED : REVISED + estimator.steps - 1]])
    observed = ((estimates - history.truth[ends]) ** 2).sum(axis=1)
    known = np.isfinite(observed)
    if not known.any():
        return Accuracy(len(values), designed, float(predicted.mean()) if len(values) else None, None, None)
    predicted, observed, error = predicted[known], observed[known], None
    if len(observed) >= _FEWEST_BLOCKS:
        means = [batch.mean() for batch in np.array_split(observed - predicted, _BATCHES)]
        error = float(np.std(means, ddof=1) / math.sqrt(_BATCHES))
    return Accuracy(len(observed), designed, float(predicted.mean()), float(observed.mean()), error)


def verdict(accuracy: Accuracy, steps: int, channel: str) -> tuple[str, bool]:
    over = "over real packets" if channel == "packets" else "over an emulation of an analogue channel"
    if accuracy.predicted is None:
        return f"No block of {steps} epochs was finished, so the error is not known yet.", True
    text = f"The fusion node predicts an error of {math.sqrt(accuracy.predicted / steps):.3g} rms {over}"
    if accuracy.observed is None:
        return text + ". With no table of true values, that cannot be checked.", True
    text += f"; against the true values it is {math.sqrt(accuracy.observed / steps):.3g}"
    if accuracy.agrees is None:
        return text + f". It takes {_FEWEST_BLOCKS * steps} epochs to tell whether they agree.", True
    if accuracy.agrees:
        return text + ". They agree within Monte Carlo error.", True
    return text + ". Chance does not explain that: the readings do not follow the design's model.", False
