"""Precoders deployed to virtual boards: what comes out must give the designed powers at the users."""

import numpy as np
import pytest

from benchmarks.support import sites
from fieldmesh.design import precoders
from fieldmesh.design.precoding import hexagonal_layout
from support import boards

CHANNELS = hexagonal_layout(3, 2, seed=1).channels
LIMIT, BLOCK = 1e-4, 8
# Orthogonal over one block, so that a user's antennas can tell the streams apart by correlating.
PILOTS = np.exp(2j * np.pi * np.outer(np.arange(BLOCK), np.arange(6)) / BLOCK)

# Logs what the radio was handed, in place of what the task says it computed.
FRONT_END = """
from fieldmesh_node.tasks import precoding

class Task(precoding.Task):
    def begin(self, *arguments):
        super().begin(*arguments)
        self.on_air = [0.0] * (2 * self.block * self.antennas)

    def transmit(self, samples):
        self.on_air = list(samples)

    def result(self):
        return self.on_air
"""


def test_the_boards_output_gives_the_designed_signal_and_leakage(tmp_path, program):
    program("micropython")
    np.savez(tmp_path / "scene.npz", channels=CHANNELS, symbols=PILOTS)
    (tmp_path / "nodes.csv").write_text("id\nnorth\neast\nwest\n")
    (tmp_path / "radio.py").write_text(FRONT_END)
    task = {"kind": "precoding", "channels": "scene.npz", "symbols": "scene.npz", "front_end": "radio.py"}
    task |= {"power": 1.0, "leakage_limit": LIMIT, "noise": 5e-4, "block": BLOCK}
    sites.write_settings(tmp_path, {"network": {"nodes": "nodes.csv", "loss": 0.1}, "task": task})

    with boards.run_on_boards(tmp_path, epochs=2) as run:
        epoch = next(epoch for epoch in run.epochs() if epoch.settled.all())
        assert run.error < 1e-5
        assert run.task.figures(run)["received_power_error"] < 1e-5

    samples = epoch.values.view(complex).reshape(3, BLOCK, 4)
    at_antennas = np.einsum("qjra,qta->qjrt", CHANNELS, samples)
    received = (np.abs(at_antennas @ PILOTS.conj() / BLOCK) ** 2).sum(axis=2)  # [transmitter, at, stream]
    signal = np.einsum("qii->qi", received)
    leakage = received.sum(axis=0).T * (1 - np.eye(6))

    designed = precoders(CHANNELS, 1.0, LIMIT)
    assert signal == pytest.approx(designed.signal, rel=1e-4, abs=1e-6 * LIMIT)
    assert leakage == pytest.approx(designed.leakage, rel=1e-4, abs=1e-6 * LIMIT)
    assert leakage.max() == pytest.approx(LIMIT, rel=1e-4)
    assert (np.abs(samples) ** 2).sum(axis=2).mean(axis=1) == pytest.approx(designed.power, rel=1e-4)
