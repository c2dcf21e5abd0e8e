from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh_node import plan

NODES = st.integers(-1, plan.MAX_SPARE_NODES - 1)
LEVELS = st.integers(0, plan.MAX_LEVEL)


def config(**changes):
    usual = {"rounds": 800, "stretch": [], "period_rounds": 0, "idle_rounds": 10, "staleness": 0.0}
    return SimpleNamespace(**usual | {"levels": 3, "spare_below": 5} | changes)


def test_the_numbers_that_frames_and_stored_runs_hold():
    assert [plan.make(-1, 0), plan.make(-1, 7), plan.make(0, 0), plan.make(4, 2)] == [0, 7, 8, 42]


@given(NODES, LEVELS)
def test_a_plan_fits_16_bits_and_gives_its_parts_back(without, level):
    made = plan.make(without, level)
    assert 0 <= made < 2**16
    assert (plan.without(made), plan.level(made)) == (without, level)


@given(st.lists(st.tuples(NODES, LEVELS), min_size=1, max_size=6))
def test_the_largest_of_each_part_wins_in_any_order_and_with_repeats(proposals):
    merged = 0
    for proposal in [*proposals, *reversed(proposals)]:
        merged = plan.merge(merged, plan.make(*proposal))
    assert (plan.without(merged), plan.level(merged)) == tuple(map(max, zip(*proposals, strict=True)))


@pytest.mark.parametrize(
    ("without", "level", "possible"), [(-1, 0, True), (4, 3, True), (5, 0, False), (-1, 4, False)]
)
def test_a_plan_is_possible_only_within_the_design(without, level, possible):
    assert plan.is_possible(config(), plan.make(without, level)) == possible


def test_each_level_costs_a_little_over_root_two_times_the_rounds():
    rounds = [plan.rounds(config(), plan.make(-1, level)) for level in range(plan.MAX_LEVEL + 1)]
    assert rounds[0] == 800
    for level, count in enumerate(rounds[1:], 1):
        assert 2**0.5 < (count / 800) ** (1 / level) <= 1.501


def test_doing_without_a_node_stretches_the_rounds_by_its_eighths():
    stretched = config(stretch=[8, 20])
    assert [plan.rounds(stretched, plan.make(node, 0)) for node in (-1, 0, 1)] == [800, 800, 2000]
    assert plan.rounds(stretched, plan.make(1, 1)) == 2.5 * plan.rounds(stretched, plan.make(-1, 1))
    assert plan.rounds(config(), plan.make(1, 0)) == 800


def test_rounds_leave_room_for_the_idle_ones_and_fit_16_bits():
    assert plan.rounds(config(period_rounds=1000), plan.make(-1, 3)) == 990
    assert plan.rounds(config(rounds=60_000), plan.make(-1, 1)) == 65_535


@pytest.mark.parametrize(
    ("designed", "measured", "level"),
    [(0, 0, 0), (0, 0.5, 0), (0, 0.6, 1), (0, 3, 1), (0, 3.1, 2), (0, 1e9, 3), (6, 8, 0), (6, 8.1, 1)],
)
def test_a_quarter_more_staleness_is_let_pass_and_each_level_doubles_it(designed, measured, level):
    assert plan.level_for(config(staleness=designed), measured) == level
