"""The whitened unknowns in which nodes work: coefficients = origin + colouring @ unknowns.

The colouring comes from the features alone, and the origin is only the target's usual level. So features
of any size and offset suit single precision, and no node is handed any part of the answer. One choice of
both is a frame. The first suits all the data, and a batch that it does not suit gets another.
"""

from dataclasses import dataclass, replace

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.tasks.agreement.node_rows import groups
from fieldmesh.tasks.regression.data import Data, level_and_spread
from fieldmesh.tasks.regression.settings import Settings

BY_FRAME = ("origin", "colouring", "ties", "levels", "variances")  # the arrays that hang on the frame
_DEPENDENT = 1e-9  # a singular value this small, among columns of equal length, is none
_SUITS = 2.0  # the factor by which a batch's features or targets may be larger or smaller than a frame's
_MOST_FLOATS = 3000  # that a node holds for all frames


@dataclass(eq=False)
class Frame:
    whitening: Floats  # makes the nodes' mean curvature the identity
    offset: float
    spread: float


def whitening(features: Floats, shares: int, ridge: Floats) -> tuple[Floats, Ints]:
    """For rows that so many nodes and batches share. Also the features that depend on each other.

    `ridge` is one node's part of the penalty on each coefficient.
    """
    features = features / np.sqrt(shares)
    if ridge.any():
        features = np.vstack([features, np.diag(np.sqrt(ridge))])
    lengths = np.linalg.norm(features, axis=0)
    lengths[lengths == 0] = 1.0
    _, found, turn = np.linalg.svd(np.linalg.qr(features / lengths, mode="r"))
    values = np.pad(found, (0, len(turn) - len(found)))
    absent = values < _DEPENDENT
    matrix = (turn.T / np.where(absent, 1.0, values)) @ turn / lengths[:, None]
    return matrix, np.flatnonzero(np.abs(turn[absent]).max(axis=0, initial=0) > 1e-6)


def choose(
    data: Data, first: Frame, settings: Settings, ridge: Floats, nodes: int, floats: int
) -> tuple[list[Frame], Ints]:
    """The frames, and each batch's index among them. A node needs so many `floats` for a frame."""
    if data.table is None or data.batches == 1:
        return [first], np.zeros(1, int)
    own = []
    for rows in groups(data.table.batches):
        matrix, dependent = whitening(data.features[rows], nodes, ridge)
        offset, spread = level_and_spread(data.table.targets[rows], nodes, settings)
        # Rows that fix no model by themselves say nothing about how to whiten it.
        own.append(Frame(first.whitening if len(dependent) else matrix, offset, spread or first.spread))
    factor, rows_each = _SUITS, len(data.features) / data.batches / nodes
    while True:
        frames, chosen = [first], []
        for wanted in own:
            fits = (k for k in (0, len(frames) - 1) if _mismatch(frames[k], wanted, rows_each) <= factor)
            chosen.append(next(fits, len(frames)))
            frames += [wanted] * (chosen[-1] == len(frames))
        if len(frames) * floats <= max(_MOST_FLOATS, 2 * floats):
            return frames, np.array(chosen)
        factor *= 1.5


def _mismatch(frame: Frame, wanted: Frame, rows_each: float) -> float:
    stretches = np.linalg.svd(np.linalg.solve(wanted.whitening, frame.whitening), compute_uv=False)
    distance = np.hypot(wanted.spread, (wanted.offset - frame.offset) * np.sqrt(rows_each))
    return float(
        max(stretches[0], 1 / stretches[-1], distance / frame.spread / 2, frame.spread / wanted.spread)
    )


def in_epoch(blueprint: Blueprint, epoch: int) -> Blueprint:
    """The blueprint as if the frame of that epoch were its only one."""
    arrays = blueprint.arrays
    if "frames" not in arrays:
        return blueprint
    frame = arrays["frames"][epoch % len(arrays["frames"])]
    own = {name: arrays[f"{name}_by_frame"][frame] for name in BY_FRAME if name in arrays}
    scalars = {"spread": float(arrays["spreads"][frame]), "offset": float(own["origin"][0])}
    return replace(blueprint, arrays=arrays | own, scalars=blueprint.scalars | scalars)


def of_all_frames(blueprint: Blueprint, name: str) -> Floats:
    """One of BY_FRAME, with a first axis for the frames."""
    return np.asarray(blueprint.arrays.get(f"{name}_by_frame", blueprint.arrays[name][None]))
