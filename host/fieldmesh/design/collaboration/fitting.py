"""Gains, noise and time correlation, estimated from a table of readings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fieldmesh.arrays import Bools, Floats
from fieldmesh.design import checks
from fieldmesh.errors import ArgumentError

FEWEST_READINGS = 10
# A fit can explain one sensor entirely by theta, and the weights would then trust that sensor alone.
_SMALLEST_NOISE_SHARE = 1e-4
_LARGEST_CORRELATION = 0.9999  # keeps the prior positive definite


@dataclass(frozen=True, eq=False)
class SensorModel:
    """Sensor n reads `offsets[n] + gains[n] * theta` plus noise of variance `sensor_noise[n]`.

    The gains' magnitudes average one, so theta has the readings' unit. A sensor with too few readings, or one
    that never changes, has a gain of zero and so gets no weight.
    """

    offsets: Floats
    gains: Floats
    sensor_noise: Floats
    variance: float  # of theta
    correlation: float  # of theta, from one row to the next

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
    counts = present.sum(axis=0)
    offsets = table.sum(axis=0) / np.maximum(counts, 1)
    centred = (table - offsets) * present
    spread = np.sqrt((centred**2).sum(axis=0) / np.maximum(counts, 1))
    usable = (counts >= FEWEST_READINGS) & (spread > 1e-12 * np.abs(offsets))
    if usable.sum() < 2:
        raise ArgumentError(
            f"readings must have two or more sensors that vary and have {FEWEST_READINGS} readings each, to "
            f"tell signal from noise, but {usable.sum()} of the {len(usable)} do."
        )
    standard, present = centred[:, usable] / spread[usable], present[:, usable]
    shifts, loadings, noise_shares = _one_factor(standard, present)
    correlation = _correlation((standard - shifts) * present, present, loadings, noise_shares)

    gains, noise = np.zeros(len(usable)), np.zeros(len(usable))
    offsets[usable] += shifts * spread[usable]
    gains[usable], noise[usable] = loadings * spread[usable], noise_shares * spread[usable] ** 2
    noise[~usable] = noise.max()
    deviation = float(np.abs(gains[usable]).mean())
    return SensorModel(offsets, gains / np.copysign(deviation, gains.sum()), noise, deviation**2, correlation)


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
    return float(np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION))
