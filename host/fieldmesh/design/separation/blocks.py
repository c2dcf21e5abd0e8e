"""The block forms of schemes 1 and 2 on whole arrays. Each returns W as it stands after every stage."""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design.separation import online
from fieldmesh_node.tasks.separation.blocks import COUNTS, TOP
from fieldmesh_node.tasks.separation.scheme1 import SOFTNESS


def _rounded(values: Floats) -> Floats:
    return np.asarray(np.rint(np.clip(values * COUNTS, -TOP, TOP)) / COUNTS)


def as_sent(clips: Floats, gain: Floats, block: int) -> Floats:
    """(blocks, sensors, block): centred, scaled and rounded as on the air. A row with a gap becomes zero."""
    clips = np.where(np.isfinite(clips).all(axis=1, keepdims=True), clips, 0.0)
    scaled = _rounded((clips - clips.mean(axis=1, keepdims=True)) * gain[:, None])
    return scaled.reshape(len(clips), -1, block).swapaxes(0, 1)


def scheme1(sent: Floats, linked: Bools, blocks: int, step: float, halving: float) -> Floats:
    """A first stage makes the first outputs, so there is one more stage than there are blocks."""
    w = np.eye(len(linked))
    history = [w, w]
    for k in range(blocks):
        y = _rounded(w @ sent[k % len(sent)])
        w = w - step / (1 + k / halving) * linked * (y / (SOFTNESS + np.abs(y)) @ y.T) / y.shape[1]
        history.append(w)
    return np.array(history)


def pairwise(sent: Floats, rule: online.Scheme1, blocks: int, step: float, halving: float) -> Floats:
    """Algorithms 10 to 12, in the stages of `scheme1`. The rule is left holding its count of messages."""
    history = [rule.matrix, rule.matrix]
    for k in range(blocks):
        y = _rounded(rule.matrix @ sent[k % len(sent)])
        rule.update(y, step / (1 + k / halving) / y.shape[1])
        history.append(rule.matrix)
    return np.array(history)


def scheme2(sent: Floats, start: Floats, blocks: int, step: float, halving: float) -> Floats:
    w, history = start, [start]
    for k in range(blocks):
        y = w @ sent[k % len(sent)]
        bracket = np.eye(len(w)) - y / (1 + np.abs(y)) @ y.T / y.shape[1]
        w = w + step / (1 + k / halving) / max(1.0, np.abs(bracket).max()) * bracket @ w
        history.append(w)
    return np.array(history)
