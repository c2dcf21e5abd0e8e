"""Gains, noise and time correlation, estimated from a table of readings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design import checks
from fieldmesh.design.collaboration import dependence
from fieldmesh.errors import ArgumentError

FEWEST_READINGS = 10
# A fit can explain one sensor entirely by theta, and the weights would then trust that sensor alone.
_SMALLEST_NOISE_SHARE = 1e-4
_LARGEST_CORRELATION = 0.9999  # keeps the prior positive definite
_FAULT_DEVIATIONS = 8  # a reading so far from what the others say is left out of the fit
_STEP_DEVIATIONS = 4  # and so are all after such a step; a ramp looks like one of 3.5


@dataclass(frozen=True, eq=False)
class SensorModel:
    """Sensor n reads `offsets[n] + gains[n] * theta` plus noise of variance `sensor_noise[n]`.

    The gains' magnitudes average one, so theta has the readings' unit. A sensor with too few readings, or one
    that never changes, has a gain of zero and so gets no weight. The noise of twins is raised to what
    independent sensors would need to be worth as little.
    """

    offsets: Floats
    gains: Floats
    sensor_noise: Floats
    variance: float  # of theta
    correlation: float  # of theta, from one row to the next
    twins: tuple[tuple[int, ...], ...] = ()  # groups of sensors that err alike
    shared_error: float = 0.0  # the variance that any estimate of theta has on top, as errors are related
    persistence: float = 0.0  # the correlation of a typical sensor's noise from one row to the next
    copies: tuple[tuple[int, ...], ...] = ()  # those twins whose readings are equal

    def observation_gains(self, times: int) -> Floats:
        return np.tile(self.gains, (checks.count("times", times), 1))

    def prior(self, times: int) -> Floats:
        steps = np.arange(checks.count("times", times))
        return np.asarray(self.variance * self.correlation ** np.abs(steps[:, None] - steps))


def fit_sensor_model(readings: ArrayLike) -> SensorModel:
    """Fit one common signal to `readings` (equally spaced rows, one column a sensor, NaN for gaps)."""
    try:
        table = np.array(readings, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError("readings must be a table of numbers, with NaN for a missing one.") from None
    present = ~np.isnan(table)
    table = checks.real_array("readings", np.where(present, table, 0), ("rows", "N"))
    copies = dependence.copies(table, present, FEWEST_READINGS)
    for _, *others in copies:
        present[:, others] = False
    for _ in range(3):
        model = _fit(table, present)
        theta, residuals = _explained(model, table, present)
        lasting = float(np.clip(np.median(dependence.persistence(residuals[:, model.gains != 0])), 0, 0.99))
        worth = (1 - lasting) / (1 + lasting)  # of a row, in independent rows
        faulty = _faulty(residuals, theta, worth)
        if not faulty.any() or ((present & ~faulty).sum(axis=0) >= FEWEST_READINGS).sum() < 2:
            break
        present &= ~faulty
    model = _fit(table, present, independent_rows=worth * len(table))
    sensed = model.gains != 0
    residuals = _explained(model, table, present)[1][:, sensed]
    model = replace(
        model,
        shared_error=dependence.shared_error(residuals, model.gains[sensed], model.sensor_noise[sensed]),
        persistence=lasting,
    )
    return _with_copies(model, copies)


def _with_copies(model: SensorModel, copies: list[tuple[int, ...]]) -> SensorModel:
    """Copies share the weight of one sensor, so that each is in use and shows if the other goes wrong."""
    offsets, gains, noise = model.offsets.copy(), model.gains.copy(), model.sensor_noise.copy()
    for group in map(list, copies):
        first = group[0]
        offsets[group], gains[group], noise[group] = offsets[first], gains[first], noise[first] * len(group)
    unit = float(np.abs(gains[gains != 0]).mean())
    return replace(
        model,
        offsets=offsets,
        gains=gains / unit,
        sensor_noise=noise,
        variance=model.variance * unit**2,
        shared_error=model.shared_error * unit**2,
        twins=(*copies, *model.twins),
        copies=tuple(copies),
    )


def _explained(model: SensorModel, table: Floats, present: Bools) -> tuple[Floats, Floats]:
    """Each row's best estimate of theta, and each reading less what that explains, or NaN."""
    centred, pull = (table - model.offsets) * present, model.gains / model.sensor_noise
    information = present @ (pull * model.gains)
    theta = centred @ pull / np.where(information > 0, information, 1)
    return theta, np.where(present & (model.gains != 0), centred - np.outer(theta, model.gains), np.nan)


def _faulty(residuals: Floats, theta: Floats, worth: float) -> Bools:
    """Spikes and steps of single sensors, which would bend the fit. A sensor is taken to start out sound."""
    faulty = np.zeros(residuals.shape, bool)
    for n, column in enumerate(residuals.T):
        rows = np.flatnonzero(~np.isnan(column))
        known = column[rows]
        if len(known):
            start = np.median(known[: max(FEWEST_READINGS, len(known) // 5)])
            deviation = 1.48 * np.median(np.abs(known - np.median(known)))
            faulty[:, n] = np.abs(column - start) > _FAULT_DEVIATIONS / worth**0.5 * (deviation or np.inf)
            faulty[rows[_step_at(known, theta[rows], _STEP_DEVIATIONS / worth**0.5) :], n] = True
    # If many stray at once, and that in more than a few rows, it is how these sensors are.
    few = faulty.sum(axis=1) <= np.maximum(1, np.isfinite(residuals).sum(axis=1) // 4)
    return np.asarray(faulty & (few | ((~few).sum() <= 1 + len(few) // 50))[:, None])


def _step_at(residuals: Floats, theta: Floats, deviations: float) -> int:
    """Where a sensor's residuals step by so many of their deviations, or else their number.

    If theta moves slowly, a wrong gain has hidden part of the step. So the gain is fitted anew with it.
    """
    count = len(residuals)
    before = np.arange(FEWEST_READINGS, count - FEWEST_READINGS + 1)
    if not len(before):
        return count
    course = (theta - theta.mean()) / (np.linalg.norm(theta - theta.mean()) or 1)
    left = residuals - residuals.mean() - course * (course @ residuals)
    # The squared length of each possible step, less what an offset and a gain explain of it.
    lengths = np.maximum(before * (count - before) / count - np.cumsum(course)[before - 1] ** 2, 1.0)
    steps = np.cumsum(left)[before - 1] / lengths
    at = (lengths * steps**2).argmax()
    variance = (left @ left - lengths[at] * steps[at] ** 2) / count
    return int(before[at]) if steps[at] ** 2 > deviations**2 * variance > 0 else count


def _fit(table: Floats, present: Bools, independent_rows: float = 0) -> SensorModel:
    """Twins are sought if it is known how many independent rows the table is worth."""
    counts = present.sum(axis=0)
    offsets = (table * present).sum(axis=0) / np.maximum(counts, 1)
    centred = (table - offsets) * present
    spread = np.sqrt((centred**2).sum(axis=0) / np.maximum(counts, 1))
    usable = (counts >= FEWEST_READINGS) & (spread > 1e-12 * np.abs(offsets))
    if usable.sum() < 2:
        raise ArgumentError(
            f"readings must have two or more sensors that vary, differ and have {FEWEST_READINGS} readings "
            f"each, to tell signal from noise, but {usable.sum()} of the {len(usable)} do."
        )
    standard, present = centred[:, usable] / spread[usable], present[:, usable]
    shifts, loadings, noise_shares = _one_factor(standard, present)
    standard = (standard - shifts) * present
    groups: list[Ints] = []
    if independent_rows:
        groups, loadings, noise_shares = dependence.twins(
            standard, present, loadings, noise_shares, independent_rows
        )
    noise_shares = np.maximum(noise_shares, _least_noise(loadings, noise_shares, counts[usable]))
    correlation = _correlation(standard, present, loadings, noise_shares)

    gains, noise = np.zeros(len(usable)), np.zeros(len(usable))
    offsets[usable] += shifts * spread[usable]
    gains[usable], noise[usable] = loadings * spread[usable], noise_shares * spread[usable] ** 2
    noise[~usable] = noise.max()
    deviation = float(np.abs(gains[usable]).mean())
    twins = tuple(tuple(np.flatnonzero(usable)[group].tolist()) for group in groups)
    gains /= np.copysign(deviation, gains.sum())
    return SensorModel(offsets, gains, noise, deviation**2, correlation, twins)


def _least_noise(loadings: Floats, noise: Floats, counts: Ints) -> Floats:
    """A sensor is measured against the others, so few rows cannot show that it is far more precise than they.

    Nor can they show which of two is the noisy one, unless the rest are good enough to judge.
    """
    information: Floats = np.maximum(loadings**2 / noise, 1e-12)
    second, first = np.sort(information)[-2:]
    best_other: Floats = np.full(len(information), first)
    best_other[information.argmax()] = second
    rest = 1 + np.maximum(information.sum() - information - best_other, 0)
    unsure = np.minimum(1.5 / np.sqrt(best_other * rest * counts), (1 / information + 1 / best_other) / 2)
    return np.asarray(loadings**2 * np.maximum(unsure, np.sqrt(2 / counts) / (best_other + rest)))


def _one_factor(table: Floats, present: Bools) -> tuple[Floats, Floats, Floats]:
    """Factor analysis by expectation maximisation, which uses rows with gaps as far as they go."""
    seen, counts = present.astype(float), present.sum(axis=0)
    _, strengths, directions = np.linalg.svd(table, full_matrices=False)
    loadings = directions[0] * strengths[0] / np.sqrt(len(table))
    shifts, noise = np.zeros(len(counts)), np.full(len(counts), 0.5)
    squares = (table**2).sum(axis=0)
    for _ in range(500):
        uncertainty = 1 / (1 + seen @ (loadings**2 / noise))
        factor = uncertainty * (table @ (loadings / noise) - seen @ (shifts * loadings / noise))
        # Holding the factor at mean zero and variance one saves thousands of iterations when noise is small.
        factor -= factor.mean()
        power = np.mean(factor**2 + uncertainty)
        factor, uncertainty = factor / np.sqrt(power), uncertainty / power
        mean, cross = factor @ seen / counts, factor @ table / counts
        previous = noise
        loadings = cross / ((factor**2 + uncertainty) @ seen / counts - mean**2)
        shifts = -loadings * mean
        noise = np.maximum(squares / counts - loadings * cross, _SMALLEST_NOISE_SHARE)
        if np.abs(noise / previous - 1).max() < 1e-7:
            break
    return shifts, loadings, noise


def _correlation(table: Floats, present: Bools, loadings: Floats, noise: Floats) -> float:
    """From products of different sensors only: a sensor's product with itself carries its own noise."""

    def covariance(lag: int) -> float:
        def across(values: Floats) -> float:
            early, late = values[: len(values) - lag], values[lag:]
            return float(early.sum(axis=1) @ late.sum(axis=1) - np.vdot(early, late))

        expected = across(present * loadings**2 / noise)
        return across(table * loadings / noise) / expected if expected > 1e-9 else 0.0

    variance = covariance(0)
    correlation = covariance(1) / variance if variance > 0 else 0.0
    # Noisy rows cannot show that theta all but stands still, and a filter that believed it would lag.
    largest = 1 - np.sqrt(2 / len(table)) / (1 + (loadings**2 / noise).sum())
    return float(np.sign(correlation) * min(abs(correlation), largest, _LARGEST_CORRELATION))
