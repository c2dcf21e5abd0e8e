"""What the fusion node may put up with from sound sensors, learnt from their history."""

import math

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design.collaboration.fitting import FEWEST_READINGS
from fieldmesh.project import Project
from fieldmesh.tasks.collaboration.params import CheckScalars
from fieldmesh.tasks.collaboration.sensing import Sensing
from fieldmesh.tasks.collaboration.settings import Settings

_NEVER = 0x10000  # more epochs than a node counts
_CHANCE = 1e-4  # that a run of repeated readings is taken for a fault and is none
_MOST_ROWS = 5000
_FROZEN_SENSORS = 4
# On the running mean square: noise that is fresh in each epoch averages out in it, and noise that lasts
# may reach what a single reading may.
_FRESH_LIMIT, _LASTING_LIMIT = 6.0, 16.0


def check_scalars(project: Project, settings: Settings, sensing: Sensing) -> CheckScalars:
    fit, sensed = sensing.fit, sensing.gains.any(axis=0)
    lasting = fit.persistence if fit else 0.0
    independent_rows = max(1.0, sensing.fitted_rows * (1 - lasting) / (1 + lasting))
    # Gains are fitted against the quantity as the sensors themselves give it, noise and all.
    information = sensing.variance * (sensing.gains[0] ** 2 / sensing.sensor_noise).sum()
    tick = 1e-3 * math.sqrt(sensing.sensor_noise.min())
    echo_limit = frozen_limit = echo_crowd = _NEVER
    distinct = sensed & (originals(sensing) == np.arange(len(sensing.offsets)))
    frozen_sensors = max(2, min(int(distinct.sum()) - 1, _FROZEN_SENSORS))
    if project.readings is not None and (sensing.gains == sensing.gains[0]).all():
        history = project.readings.values[: settings.learn_rows][-_MOST_ROWS:, distinct]
        if len(history) >= FEWEST_READINGS:
            echo_limit, frozen_limit, echo_crowd = _repeat_limits(history, tick, frozen_sensors)
    return CheckScalars(
        gain_slack=(1 + 1 / information) ** 2 / independent_rows if sensing.gains_fitted else 0.0,
        shared_error=fit.shared_error / fit.variance if fit else 0.0,
        drift_limit=_FRESH_LIMIT + (_LASTING_LIMIT - _FRESH_LIMIT) * lasting**2,
        persistence=lasting,
        echo_limit=echo_limit,
        frozen_limit=frozen_limit,
        frozen_sensors=frozen_sensors,
        echo_crowd=echo_crowd,
        tick=tick,
        sensors_fitted=int(sensed.sum()),
    )


def originals(sensing: Sensing) -> Ints:
    """Per node: the one that it copied throughout the history, or else itself."""
    found = np.arange(len(sensing.offsets))
    for first, *others in sensing.fit.copies if sensing.fit else ():
        found[others] = first
    return found


def _repeat_limits(history: Floats, tick: float, frozen_sensors: int) -> tuple[int, int, int]:
    """Coarse sensors repeat themselves and each other by nature, so the limits follow what was usual."""
    repeats = history[1:] == history[:-1]
    ranks = np.argsort(history[1:], axis=1)
    twice = np.zeros_like(repeats)
    with np.errstate(invalid="ignore"):
        close = np.diff(np.take_along_axis(history[1:], ranks, axis=1), axis=1) < tick
    np.put_along_axis(twice, ranks[:, 1:], close, axis=1)
    echoes = repeats | twice
    # The middle sensor stands for all, since the history may hold a faulty one.
    echo_limit = np.median([_unlikely_run(column, 1 / len(echoes)) for column in echoes.T])
    frozen = echoes.sum(axis=1) >= np.maximum(np.isfinite(history[1:]).sum(axis=1) - 1, frozen_sensors)
    usual = echoes if frozen.all() else echoes[~frozen]
    share = float(np.median(usual.mean(axis=0) + 1 / len(usual)))
    return (
        max(3, math.ceil(echo_limit)),
        _unlikely_run(frozen, share**frozen_sensors),
        _unlikely_crowd(echoes),
    )


def _unlikely_crowd(echoes: Bools) -> int:
    """How many sensors must echo in one epoch to be out of keeping with this record."""
    counts = echoes.sum(axis=1)
    mean = (counts.sum() + 1) / len(counts)
    crowd = max(2, 2 * int(counts.max()))
    # The chance of so many is below this term of the Poisson series, without its factor exp(-mean).
    while crowd * math.log(mean) - math.lgamma(crowd + 1) > math.log(2 * _CHANCE):
        crowd += 1
    return min(crowd, _NEVER)


def _unlikely_run(happened: Bools, least_share: float) -> int:
    """How many times in a row something must happen to be out of keeping with this record of it."""
    runs = np.sort(np.diff(np.flatnonzero(np.concatenate([[True], ~happened, [True]]))) - 1)
    if len(runs) > 1 and runs[-1] > 2 * runs[-2] + 2:  # one run that stands out was a fault itself
        runs = runs[:-1]
    share = max(runs.sum() / (runs.sum() + max(len(runs) - 1, 0) or 1), least_share)
    if share >= 1:
        return _NEVER
    return min(max(math.ceil(math.log(_CHANCE) / math.log(share)), 2 * int(runs[-1])), _NEVER)
