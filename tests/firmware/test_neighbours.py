from array import array
from random import Random

import pytest

from fieldmesh_node.neighbours import CALMEST, Neighbours


def table(*nodes):
    return Neighbours(array("H", nodes))


def test_a_node_is_found_by_its_place():
    assert table(7, 2, 40).index == {7: 0, 2: 1, 40: 2}


def test_an_epoch_starts_afresh_and_a_node_left_out_holds_nobody_back():
    neighbours = table(7, 2)
    neighbours.last[0], neighbours.heard[0], neighbours.calm[0] = 9, 5, 3
    neighbours.outage(0, 4)
    neighbours.begin(without=2, rounds=100)
    assert (neighbours.heard, neighbours.calm) == ([0, 0], [0, CALMEST])
    assert (neighbours.silent(0), neighbours.staleness(10)) == ([0, 1], 0)
    neighbours.begin(without=-1, rounds=100)
    assert neighbours.calm == [0, 0]


def test_a_neighbour_heard_in_the_round_named_is_not_silent():
    neighbours = table(7, 2, 40)
    neighbours.last[:2] = 4, 5
    assert [neighbours.silent(since) for since in (4, 5, 6)] == [[2], [0, 2], [0, 1, 2]]


def test_the_end_of_an_outage_ends_loneliness():
    neighbours = table(7)
    neighbours.lonely = True
    neighbours.outage(0, 1)
    assert not neighbours.lonely


@pytest.mark.parametrize("seed", range(10))
def test_staleness_is_the_mean_square_of_the_rounds_unheard(seed):
    random, neighbours, rounds, squares = Random(seed), table(1, 2, 3), 200, []
    for j in range(3):
        loss, age = random.random(), 0
        for round in range(rounds):
            if round < rounds - 1 and random.random() < loss:
                age += 1
            elif age:
                neighbours.outage(j, age)
                age = 0
            squares.append(age**2)
    assert neighbours.staleness(rounds) == pytest.approx(sum(squares) / len(squares), rel=1e-5)


def test_no_neighbours_or_no_rounds_give_no_staleness():
    assert table().staleness(10) == table(1).staleness(0) == 0
