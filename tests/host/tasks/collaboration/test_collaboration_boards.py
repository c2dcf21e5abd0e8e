"""Collaboration deployed to virtual boards, and collected over one cable."""

import numpy as np
import pytest

from benchmarks.support import sites
from fieldmesh.tasks.starters import write_csv, write_readings
from support import boards

IDS = ["well", "yard", "barn", "house"]  # in a line, so the first is three hops from the fusion node
GAINS, NOISE = np.array([1.0, 0.6, 1.3, 0.8]), np.array([0.5, 1.0, 2.0, 0.8])
STEPS, MEAN, VARIANCE, CORRELATION = 2, 120.0, 9.0, 0.8
LEVELS = MEAN + np.array([1.0, 2.5, 0.5, -1.5, -2.0, 0.0])
READINGS = np.round(np.outer(LEVELS, GAINS) + np.random.default_rng(1).normal(size=(6, 4)) * NOISE**0.5, 2)


def given_all_readings(rows):
    """The mean and covariance of a block's quantities. Exact packets should lose nothing against these."""
    steps = np.arange(len(rows))
    prior = VARIANCE * CORRELATION ** abs(steps[:, None] - steps)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(len(rows)) * (GAINS**2 / NOISE).sum())
    return MEAN + covariance @ ((rows - MEAN * GAINS) @ (GAINS / NOISE)), covariance


def test_the_fusion_board_finds_the_best_estimate_of_a_whole_block(tmp_path, program):
    program("micropython")
    table = zip(IDS, range(4), [0] * 4, GAINS, NOISE, strict=True)
    write_csv(tmp_path / "nodes.csv", ["id", "x", "y", "gain", "sensor_noise"], table)
    write_readings(tmp_path / "level.csv", IDS, READINGS, 60)
    task = {"kind": "collaboration", "fusion": "house", "steps": STEPS}
    task |= {"mean": MEAN, "variance": VARIANCE, "correlation": CORRELATION}
    # Processes on a busy machine miss frames, so the design allows for that.
    network = {"nodes": "nodes.csv", "range_m": 1.5, "loss": 0.2}
    sites.write_settings(tmp_path, {"network": network, "sensor": {"replay": "level.csv"}, "task": task})

    with boards.run_on_boards(tmp_path, epochs=2 * STEPS) as run:
        names = run.design.blueprint.names
        settled = {
            epoch.number: dict(zip(names, epoch.values[-1], strict=True))
            for epoch in run.epochs()
            if epoch.settled[-1]
        }
        assert run.summary.wrong == 0

    assert any(number % STEPS == STEPS - 1 for number in settled), "no block came whole"
    for number, result in settled.items():
        row, step = number % len(READINGS), number % STEPS
        estimates, covariance = given_all_readings(READINGS[row - step : row + 1])
        assert result["estimate"] == pytest.approx(estimates[-1], abs=2e-3)
        assert result["deviation"] ** 2 == pytest.approx(covariance[-1, -1], rel=1e-3)
        if step == STEPS - 1:
            assert result["revised 1 back"] == pytest.approx(estimates[0], abs=2e-3)
            assert result["distortion"] == pytest.approx(covariance.trace(), rel=1e-3)
