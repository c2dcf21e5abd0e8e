"""Run with `pytest`, or `pytest --mesh=virtual`."""

import pytest

FAN, WARNING = 25, 2


def test_the_fan_follows_the_estimate_when_its_sensor_fails(mesh):
    run = mesh("fieldmesh.toml", first=1).run(epochs=3)
    desk = run.column("desk")
    assert run.pin(WARNING)[:, desk].tolist() == [0, 1, 1]  # sound, missing, and reading 12 C
    # The room around the desk is at 24.7, 25.7 and 26.7 C.
    assert run.pin(FAN)[:, desk] == pytest.approx([2.7 / 8, 3.7 / 8, 4.7 / 8], abs=0.02)
    assert run.logged["speed"] == pytest.approx(run.pin(FAN), abs=1e-4)


def test_a_node_with_no_sensor_and_no_neighbours_runs_its_fan_at_half_speed(mesh):
    network = mesh("fieldmesh.toml")
    network.fault("missing", node="desk")
    network.fault("deaf", node="desk")
    run = network.run()
    assert run.mark("desk") != "settled"
    assert run.pin(FAN)[0, run.column("desk")] == pytest.approx(0.5, abs=1e-4)
