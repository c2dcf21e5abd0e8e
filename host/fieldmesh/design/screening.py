"""Finds the readings in a history that come from a broken sensor, lest a model learn them as normal."""

import numpy as np

from fieldmesh.arrays import Bools, Floats

_FAR = 4  # times as far as the other nodes ever stray
_QUARTILES = 6  # times the lower quartile of Gaussian misses covers nearly all of them
_NEARLY = 0.9
_LASTING_ROWS = 5
_STUCK_ROWS = 6
_STUCK_MOTION = 4  # the others moved by this many times what usually sets a node apart from them
_ALONG_TIME = np.array([[0, 1, 0]] * 3)


def median(values: Floats, axis: int) -> Floats:
    """Of the entries that are not NaN, and NaN where there are none."""
    return quantile(values, 0.5, axis)


def quantile(values: Floats, share: float, axis: int) -> Floats:
    """As numpy's nanquantile, which is far slower and warns of empty slices."""
    last = np.maximum(np.isfinite(values).sum(axis=axis, keepdims=True) - 1, 0)
    ordered = np.sort(values, axis=axis)
    low, high = (
        np.take_along_axis(ordered, way(share * last).astype(int), axis) for way in (np.floor, np.ceil)
    )
    return np.asarray((low + (high - low) * (share * last % 1)).squeeze(axis))


def broken(history: Floats, least: float) -> Bools:
    """Readings that are stuck, or far from the node's usual place among the others.

    A steady offset is not among them, since a node's place can explain it. `least` is a distance that is
    never suspicious.
    """
    if np.isfinite(history).any(axis=0).sum() < 3:
        return np.zeros(history.shape, bool)
    usual = median(history - median(history, 1)[:, None], 0)
    levels = median(history - usual, 1)
    strays = np.abs(history - usual - levels[:, None])
    stuck = _stuck(history, levels, _STUCK_MOTION * max(float(median(median(strays, 0), 0)), least))
    strays = np.where(stuck, np.nan, history) - levels[:, None]
    strays = np.abs(strays - median(strays, 0))
    found = stuck | _far(strays, max(_of_most_nodes(quantile(strays, 0.99, 0)), least))
    # What is left of a sensor that was broken most of the time cannot be trusted either.
    present = np.isfinite(history)
    return np.asarray(found | (present & (2 * found.sum(axis=0) > present.sum(axis=0))))


def mispredicted(misses: Floats, least: float) -> Bools:
    """Readings that a model missed by far more than it ever misses those of the other nodes."""
    from scipy import ndimage  # slow to import, and not needed to read a run

    sizes = np.abs(misses - median(misses, 0))
    if np.isfinite(sizes).any(axis=0).sum() < 3:
        return np.zeros(misses.shape, bool)
    # A wrong reading also spoils the predictions of its neighbours, but by less.
    worst = sizes >= _NEARLY * np.fmax.reduce(sizes, axis=1)[:, None]
    reach = max(_of_most_nodes(quantile(sizes, 0.99, 0)), least)
    # A node may be hard to predict all the time. Its better rows tell that, unspoilt by a fault.
    sizes = sizes / np.fmax(reach, _QUARTILES * quantile(sizes, 0.25, 0))
    # A miss that lasts need only be half as large.
    lasting = ndimage.binary_erosion(worst & (sizes > _FAR / 2), np.ones((_LASTING_ROWS, 1)))
    return _far(np.where(worst, np.where(lasting, 2 * sizes, sizes), np.minimum(sizes, _FAR)), 1.0)


def _of_most_nodes(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, 0.75, method="lower")) if len(known) else 0.0


def _far(sizes: Floats, reach: float) -> Bools:
    """The stretches beyond `reach` that at some time go far beyond it, as a drift does."""
    from scipy import ndimage

    far = sizes > _FAR * reach
    return np.asarray(ndimage.binary_propagation(far, _ALONG_TIME, ~(sizes <= reach)) & np.isfinite(sizes))


def _stuck(history: Floats, levels: Floats, motion: float) -> Bools:
    """Runs of one value, over which the level moved by more than that, and than a sensor's steps hide."""
    found = np.zeros(history.shape, bool)
    steps = np.abs(np.diff(history, axis=0, prepend=np.nan))
    motion = float(
        np.fmax(motion, _STUCK_MOTION * median(quantile(np.where(steps > 0, steps, np.nan), 0, 0), 0))
    )
    for node in np.flatnonzero((steps == 0).any(axis=0)):
        rows = np.flatnonzero(np.isfinite(history[:, node]))
        starts = np.flatnonzero(np.diff(history[rows, node], prepend=np.inf))
        lengths = np.diff(starts, append=len(rows))
        moved = np.maximum.reduceat(levels[rows], starts) - np.minimum.reduceat(levels[rows], starts)
        found[rows, node] = np.repeat((lengths >= _STUCK_ROWS) & (moved > motion), lengths)
    return found
