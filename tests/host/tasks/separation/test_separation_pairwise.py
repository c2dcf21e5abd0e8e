"""The thesis's Algorithms 10 to 12 on the firmware."""

import numpy as np
import pytest

from fieldmesh.contract.lookup import task_for
from fieldmesh.provision import node_config
from fieldmesh.tasks.separation.quality import recovered_from
from fieldmesh_hil.emulator.narrow import NarrowFirmware
from fieldmesh_node import record
from support.mixtures import designed, emulated, sir_db, write_project
from support.projects import refusal
from support.stepping import run_kernels


def design_of(folder, number, **keys):
    keys = {"blocks": 100, "network": {"loss": 0.1}, **keys}
    return designed(write_project(folder, method=f"algorithm{number}", **keys))


@pytest.mark.parametrize("number", [10, 11, 12])
def test_the_kernels_separate_under_loss_here_and_on_micropython(program, tmp_path, number):
    blocks = 500 if number == 10 else 100  # its nodes start equally strong, which slows it
    project, design = design_of(tmp_path, number, blocks=blocks)
    with emulated(project, design) as run:
        assert (run.summary.settled, run.summary.wrong) == (4, 0)
        assert sir_db(recovered_from(run).weights) > 20
        values, rounds = run.epoch(0).values, run.summary.settle_rounds
    stated = float(design.blueprint.facts["Sample rate"].split()[2])
    assert stated <= blocks * 50 / (rounds * design.timing.round_us / 1e6) < 2 * stated

    configs = [node_config(design, task_for(project), node) for node in range(4)]
    records = run_kernels(program, tmp_path, configs, design.blueprint.arrays["clips"].tolist(), 1, 0.1)
    results = {each.node: each for each in records if each.kind == record.RESULT}
    assert [results[node].status for node in range(4)] == [record.SETTLED] * 4
    assert np.array([results[node].values for node in range(4)]) == pytest.approx(values, abs=0.01)


def test_single_precision_gives_the_same_weights(tmp_path):
    def narrow(emulator):
        firmware = NarrowFirmware()
        kernel, config = (firmware.module(f"fieldmesh_node.{name}") for name in ("node", "config"))
        for station, stored in zip(emulator.stations, emulator.configs, strict=True):
            station.boot = lambda *rest, stored=stored: kernel.Node(
                config.decode(stored), emulator.key, *rest
            )

    with emulated(*design_of(tmp_path, 11), prepare=narrow) as run:
        assert (run.summary.settled, run.summary.wrong) == (4, 0)


def test_algorithm_12_counts_the_messages_that_it_does_without(tmp_path):
    mixing = np.array([[1, 0], [0, 1], [0.002, 0.002], [1, 0]])
    project, design = design_of(tmp_path, 12, mixing=mixing, noise=0, batch=1, blocks=200, network={})
    counts = []
    for engine in ("firmware", "model"):
        with emulated(project, design, engine=engine) as run:
            counts.append(run.task.figures(run)["messages_per_sample"])
    assert counts[0] == pytest.approx(counts[1], rel=0.02) and counts[0] < 11


def test_without_blocks_the_refusal_names_that_key(tmp_path):
    project, design = designed(write_project(tmp_path, method="algorithm11", samples=200))
    assert "blocks = 600" in refusal(lambda: emulated(project, design))
