"""The central answer of the field task: the best fit to the readings within the span of a basis."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.bases import checked_basis, orthonormal
from fieldmesh.errors import ArgumentError

_COSTS = ("squared", "absolute", "huber")
_UNDETERMINED = 1e-9  # least singular value of the rows that have readings, in an orthonormal basis
_FLAT = 1e-13  # curvature below this is rounding
_ROUNDING = 64 * np.finfo(float).eps
_NEWTON_STEPS = 500
_NARROWING = 0.1
_TAME_DEVIATIONS = 10
_ENDLESS = 1e9  # widths


def central_fit(
    basis: Any,
    readings: Any,
    cost: str,
    width: float | None = None,
    noise: Any = None,
    start: Any = None,
    ridge: Any = None,
) -> Floats | None:
    """The field x in the span of `basis` with the least sum of rho((y_i - x_i) / s_i) over the readings y.

    NaN is no reading, and the result is None if the others do not determine the field. `cost` names rho:
    "squared", "absolute", or "huber", which is quadratic up to `width`. s is `noise` over its median.
    Of several minimisers, as an even median has, the one nearest to the field `start` is returned.
    `ridge` adds, for each column of `basis`, half its entry times the square of that coefficient.
    """
    columns = checked_basis(basis)
    count = len(columns)
    if ridge is not None and cost == "absolute":
        raise ArgumentError("ridge needs the squared or the huber cost")
    # A ridge is a reading of 0 for each coefficient, whose cost is quadratic without end.
    penalty = columns[:0] if ridge is None else np.diag(np.sqrt(ridge))[np.asarray(ridge) > 0]
    span = orthonormal(np.vstack([columns, penalty]))
    span, penalty, rank = span[:count], span[count:], span.shape[1]
    values = _per_node(readings, count, "readings")
    if cost not in _COSTS:
        raise ArgumentError(f"cost must be one of {', '.join(_COSTS)}, not {cost!r}")
    if cost == "huber" and not (isinstance(width, int | float | np.number) and 0 < float(width) < np.inf):
        raise ArgumentError(f"width must be a positive number for the huber cost, not {width!r}")
    scale = np.ones(count) if noise is None else _per_node(noise, count, "noise")
    if not np.all(np.isfinite(scale) & (scale > 0)):
        raise ArgumentError("noise must be a positive number for every node")
    wanted = None if start is None else _per_node(start, count, "start")

    present = np.isfinite(values)
    holding = np.vstack([span[present], penalty])
    if len(holding) < rank or np.linalg.svd(holding, compute_uv=False)[-1] < _UNDETERMINED:
        return None
    scale = scale[present] / np.median(scale)
    rows, triangle = np.linalg.qr(np.vstack([span[present] / scale[:, None], penalty]))
    to_field = span @ np.linalg.inv(triangle)
    targets = np.append(values[present] / scale, np.zeros(len(penalty)))
    fit = rows.T @ targets
    if cost != "squared":
        # A wild reading would put the least squares fit so far off that the others round to nothing.
        middle = np.median(values[present])
        reach = _TAME_DEVIATIONS * np.median(np.abs(values[present] - middle))
        fit = rows[: len(scale)].T @ (values[present].clip(middle - reach, middle + reach) / scale)
        if cost == "huber" and width is not None:
            widths = np.where(np.arange(len(rows)) < len(scale), width, _ENDLESS * width)
            fit, corner = _huber(rows, targets, widths, fit), float(width)
            slopes = np.clip((targets - rows @ fit) / widths, -1, 1)
        else:
            (fit, slopes), corner = _absolute(rows, targets, fit), 0.0
        if wanted is not None and np.isfinite(wanted).any():
            offset = np.where(np.isfinite(wanted), wanted - to_field @ fit, 0.0)
            fit = fit + _slide(rows, targets - rows @ fit, slopes, corner, to_field, offset)
    return np.asarray(to_field @ fit)


def _huber(rows: Floats, targets: Floats, width: Floats, fit: Floats) -> Floats:
    """Newton's method with an exact line search. The cost is piecewise quadratic, so it ends exactly."""
    for _ in range(_NEWTON_STEPS):
        residuals = targets - rows @ fit
        descent = rows.T @ residuals.clip(-width, width)
        inside = np.abs(residuals) <= width
        curvatures, axes = np.linalg.eigh(rows[inside].T @ rows[inside])
        along = axes.T @ descent
        flat = curvatures < _FLAT
        # Where too few residuals are inside to curve the cost, go downhill until another one enters.
        sliding = np.abs(along[flat]).max(initial=0.0) > 1e-11 * width.min()
        step = axes @ (along * flat if sliding else along * ~flat / np.maximum(curvatures, _FLAT))
        change = rows @ step
        if not sliding:
            after = residuals - change
            kept = np.where(inside, np.abs(after) <= width, after * np.sign(residuals) >= width)
            if kept.all() or np.abs(step).max() <= _ROUNDING * np.abs(fit).max():
                return np.asarray(fit + step)
        fit = fit + _line_minimum(residuals, change, width) * step
    return fit


def _line_minimum(residuals: Floats, change: Floats, width: Floats) -> float:
    """The t > 0 that minimises the Huber cost of residuals - t change."""
    moving = np.abs(change) > _ROUNDING * np.abs(change).max()
    residuals, change, width = residuals[moving], change[moving], width[moving]
    kinks = np.concatenate([(residuals - width) / change, (residuals + width) / change])
    kinks = np.concatenate([[0.0], np.sort(kinks[kinks > 0])])

    def fall(index: int) -> float:
        return float(change @ np.minimum(np.maximum(residuals - kinks[index] * change, -width), width))

    low, high = 0, len(kinks) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fall(middle) > 0 else (low, middle)
    before, after = fall(low), fall(high)
    share = min(max(before / (before - after), 0.0), 1.0) if before > after else 0.0
    return float(kinks[low] + share * (kinks[high] - kinks[low]))


def _absolute(rows: Floats, targets: Floats, fit: Floats) -> tuple[Floats, Floats]:
    """The least absolute fit and the slope of the cost at each residual (Madsen and Nielsen, 1993).

    Once a Huber fit is narrow enough, the residuals inside its width are those that the answer zeroes.
    """
    residuals = targets - rows @ fit
    slopes = np.zeros(len(targets))
    if not residuals.any():
        return fit, slopes
    typical = np.quantile(np.abs(residuals[residuals != 0]), 0.5, method="lower")
    width = _NARROWING * float(max(min(typical, np.abs(fit).max() or typical), 1e-6 * np.abs(fit).max()))
    while width > _ROUNDING * np.abs(fit).max():
        fit = _huber(rows, targets, np.full(len(rows), width), fit)
        residuals = targets - rows @ fit
        slopes = np.clip(residuals / width, -1, 1)
        inside = np.abs(slopes) < 1
        step = np.linalg.lstsq(rows[inside], residuals[inside], rcond=_FLAT**0.5)[0]
        after = residuals - rows @ step
        if np.where(inside, np.abs(after), -slopes * after).max() <= _ROUNDING * np.abs(fit).max():
            return fit + step, slopes
        # The Huber fit moves along this line as it narrows, for as long as the same residuals are inside.
        fit = fit + (1 - _NARROWING) * step
        width *= _NARROWING
    return fit, slopes


def _slide(
    rows: Floats, residuals: Floats, slopes: Floats, corner: float, to_field: Floats, offset: Floats
) -> Floats:
    """The step that changes the field most nearly by `offset` at no cost.

    A step is free if it moves only residuals on the straight part of the cost, and none past the `corner`.
    """
    straight = np.abs(slopes) > 1 - 1e-7
    curvatures, axes = np.linalg.eigh(rows[~straight].T @ rows[~straight])
    free = axes[:, curvatures < _FLAT]
    if not free.size:
        return np.zeros(rows.shape[1])
    from scipy.optimize import nnls  # slow to import, and seldom needed

    moves, triangle = np.linalg.qr(to_field @ free)
    free = free @ np.linalg.inv(triangle)
    ideal = moves.T @ offset
    signs = np.sign(slopes[straight])
    limits = signs[:, None] * (rows[straight] @ free)
    room = np.maximum(signs * residuals[straight] - corner, 0.0)
    size = np.linalg.norm(ideal)
    excess = limits @ ideal - room
    if excess.max() > _ROUNDING * size:
        # The least correction d with limits d >= excess (Lawson and Hanson's least distance problem).
        system = np.vstack([limits.T, excess / size - _ROUNDING])
        unit = np.eye(len(system))[-1]
        misfit = system @ nnls(system, unit)[0] - unit
        ideal = ideal + size * misfit[:-1] / misfit[-1]
    return np.asarray(free @ ideal)


def _per_node(values: Any, count: int, name: str) -> Floats:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} must be an array of numbers: {error}") from None
    if numbers.shape != (count,):
        raise ArgumentError(
            f"{name} must have one number for each of {count} nodes, not shape {numbers.shape}"
        )
    return numbers
