import itertools

import numpy as np
import pytest
from scipy import linalg

from fieldmesh.design.placement import choose_sensors, quorums
from fieldmesh.errors import ArgumentError, FieldmeshError
from support.layouts import affine, scattered


@pytest.mark.parametrize("allowed", [None, np.arange(25) % 2 == 0, list(range(5, 20))])
def test_each_sensor_is_the_greedy_choice(allowed):
    basis = np.random.default_rng(0).standard_normal((25, 4))
    span = linalg.orth(basis)
    nodes = np.arange(25) if allowed is None else np.arange(25)[allowed]
    expected = []
    for _ in range(9):
        costs = {n: (linalg.svdvals(span[[*expected, n]]) ** -2).sum() for n in nodes if n not in expected}
        expected.append(min(costs, key=costs.get))
    assert choose_sensors(basis, 9, allowed).tolist() == expected


def test_sensors_that_cannot_determine_the_field_are_refused():
    basis = affine(np.array([[0, 0], [1, 0], [2, 0], [1, 1]]))
    with pytest.raises(FieldmeshError, match="only 2 of"):
        choose_sensors(basis, 3, [0, 1, 2])
    with pytest.raises(ArgumentError, match="count"):
        choose_sensors(basis, 2)
    with pytest.raises(ArgumentError, match="allowed"):
        choose_sensors(basis, 3, [0, 1, 4])


def test_a_few_nodes_give_every_sound_subset():
    basis = affine(np.array([[0, 0], [1, 0], [2, 0], [0.5, 1], [1.5, 1]]))
    found = quorums(basis, np.ones(5, dtype=bool))
    assert sorted(tuple(each) for each in found) == sorted(
        set(itertools.combinations(range(5), 3)) - {(0, 1, 2)}
    )
    assert quorums(basis, np.arange(5) < 3) == quorums(basis, np.arange(5) < 2) == []


@pytest.mark.parametrize(("count", "most_uses"), [(24, 7), (60, 4), (10_000, 1)])
def test_quorums_are_sound_and_spread(count, most_uses):
    basis = affine(scattered(count))
    sensing = np.arange(count) % 4 != 0
    found = np.array(quorums(basis, sensing))
    assert len(np.unique(found, axis=0)) == 30 and sensing[found].all()
    assert np.linalg.cond(linalg.orth(basis)[found]).max() < 60
    assert np.bincount(found.ravel()).max() <= most_uses
    assert np.array_equal(found, quorums(basis, sensing))
