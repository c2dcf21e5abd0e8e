"""Checks any method's weights without the truth, against a solve that can tell whether it succeeded."""

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.separation import clip
from fieldmesh.design.separation.scores import explain, score
from fieldmesh_node.tasks.separation import evidence

STALLED = -1  # the mixtures can be separated, but not by these weights
REASONS = {
    evidence.FAINT: "fewer sources stand out than `sources` says",
    evidence.RESTLESS: "no weights fit better than others near them",
    evidence.GAUSSIAN: "outputs are too like Gaussian noise for this many samples",
    evidence.CHANGING: "the mixing or a sensor's gain changes over time",
    evidence.CROWDED: "the sensors carry more than the outputs explain",
    evidence.NOISY: "an output is mostly noise or spikes",
    evidence.NO_SPARE: "with no sensor to spare, a further source would go unnoticed",
    evidence.LONE: "only one sensor hears an output, so it may be that sensor's fault",
    STALLED: "the method ended short of separating them",
}
_LEAST_DB = 17
_MOST_SAMPLES = 20_000
_MOST_SENSORS = 200


def doubt(demixer: Floats, mixtures: Floats, sources: int) -> int:
    """0 if each row gives another of the sources; otherwise a key of REASONS. `mixtures` are centred."""
    length = mixtures.shape[1]
    mixtures = mixtures[:, np.sort(clip.instants(length, min(length, _MOST_SAMPLES)))]
    if len(mixtures) > _MOST_SENSORS:
        mixtures, demixer = mixtures[demixer.any(axis=0)], demixer[:, demixer.any(axis=0)]
    if len(demixer) < sources or not mixtures.size:
        return STALLED
    mixtures = mixtures - mixtures.mean(axis=1, keepdims=True)
    reference = clip.solve(mixtures, sources)
    if reference.doubt:
        return reference.doubt
    mixing, _ = explain(mixtures, reference.weights @ mixtures)
    if not score(demixer, mixing, np.zeros((len(mixing), len(mixing)))).sir_db.min() >= _LEAST_DB:
        return STALLED
    return 0
