"""Run with `pytest`, or `pytest --mesh=virtual`."""

import pytest


def test_every_room_learns_the_highest_reading(mesh):
    run = mesh("fieldmesh.toml", single_precision=True).run(epochs=2)
    assert run.settled.all()
    assert run.estimates.ravel() == pytest.approx([5.6] * 3 + [9.2] * 3)
    assert run.values["alarm"].tolist() == [[0, 0, 0], [1, 1, 1]]


def test_no_room_vouches_for_its_answer_while_a_link_is_cut(mesh):
    network = mesh("fieldmesh.toml")
    network.fault("cut", link=["middle", "south"])
    assert not network.run().settled.any()
