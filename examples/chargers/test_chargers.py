"""Run with `pytest`, or `pytest --mesh=virtual`."""

import pytest

PILOT = 26


def test_the_chargers_share_the_supply(mesh):
    run = mesh("fieldmesh.toml").run(epochs=2)
    amps = 60 * run.pin(PILOT)
    assert amps[0] == pytest.approx([16, 6, 10, 6], abs=0.05)  # there is enough for all
    assert amps[1] == pytest.approx([12, 12, 12, 18], abs=0.05)  # the van has twice the weight
    assert run.logged["amps"] == pytest.approx(amps, abs=0.01)


def test_they_fall_back_to_a_safe_share_while_the_network_is_split(mesh):
    network = mesh("fieldmesh.toml", first=1)
    network.fault("partition", nodes=["bay1", "bay2"])
    run = network.run()
    assert not run.settled.any()
    assert 60 * run.pin(PILOT)[0] == pytest.approx([6, 6, 6, 6], abs=0.01)

    network.heal()
    network.feed([32, 32, 32, 32], epochs=3)
    run = network.run(epochs=3)
    assert run.settled[-1].all()
    assert 60 * run.pin(PILOT)[-1].sum() == pytest.approx(54, abs=0.05)


def test_the_supply_holds_while_the_others_do_without_a_charger(mesh):
    network = mesh("fieldmesh.toml", first=1)
    network.feed([32, 32, 32, 32], epochs=3)
    network.fault("partition", nodes=["bay1"])
    run = network.run(epochs=3)
    assert run.settled[-1].tolist() == [False, True, True, True]
    assert 60 * run.pin(PILOT)[-1].sum() == pytest.approx(60, abs=0.05)
    assert (60 * run.pin(PILOT).sum(axis=1) < 60.05).all()
