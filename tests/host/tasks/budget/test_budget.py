import numpy as np
import pytest

from benchmarks.support import agreement
from benchmarks.support.agreement import BareNodes, Case, site
from fieldmesh_hil.emulator.faults import Fault
from support.projects import refusal


@pytest.mark.parametrize("method", ["relaxed", "ddbi-admm"])
@pytest.mark.parametrize(("loss", "seed"), [(0.0, 0), (0.5, 1)])
def test_25_nodes_reach_cvxpys_answer_in_120_rounds(tmp_path, method, loss, seed):
    case = agreement.budget(tmp_path, seed=seed, network={"loss": loss}, method=method)
    assert BareNodes(case, loss, seed).rounds_to_within(case.answer(0), 1e-4) <= 120


def test_a_share_is_published_only_once_it_has_settled(tmp_path):
    with agreement.budget(tmp_path, (3, 3), rounds=5).emulate(epochs=1) as run:
        assert run.summary.error_all > 0.01
        assert {name for _, _, name in agreement.exported(run)} == {
            "reading",
            "unsettled share",
            "unsettled price",
        }


def pair(folder, columns=None, readings=None, **task):
    columns = {"demand": [4, 8], "weight": [1, 3]} | (columns or {})
    columns = {name: values for name, values in columns.items() if values}
    return Case(site(folder, (2, 1), {"kind": "budget"} | task, None, readings, **columns), None)


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize(
    ("task", "columns", "shares", "price"),
    [
        ({"total": 8}, {}, [1, 7], 3),
        ({"total": 16}, {}, [7, 9], -3),
        ({"total": 16, "at_most": True}, {}, [4, 8], 0),
        ({"total": 8, "at_most": True}, {"min": [2, ""]}, [2, 6], 6),
        ({"total": 8, "max": 5}, {}, [3, 5], 1),
        ({"total": 3, "min": 1}, {"min": ["", 2]}, [1, 2], None),
    ],
)
def test_two_nodes_worked_out_on_paper(tmp_path, engine, task, columns, shares, price):
    with pair(tmp_path, columns, **task).emulate(engine=engine) as run:
        rows = agreement.exported(run)
        assert run.error < 1e-4
    assert [rows[0, node, "share"] for node in "01"] == pytest.approx(shares, abs=1e-3)
    assert price is None or rows[0, "0", "price"] == pytest.approx(price, abs=1e-3)


def test_a_node_with_no_reading_wants_its_usual_demand(tmp_path):
    with pair(tmp_path, readings=[[8, np.nan]], total=8).emulate() as run:
        assert run.epoch(0).values[:, 0] == pytest.approx([2, 6], abs=1e-3)


def test_shares_held_at_their_limits_are_not_taken_for_settled(tmp_path):
    """Demand far beyond the design's pins every share, while the price has a long way to climb."""
    case = agreement.budget(tmp_path, (3, 2))
    faults = [Fault.of("stuck", nodes=range(6), value=1000, epoch=0)]
    with case.emulate(epochs=1, faults=faults) as run:
        assert set(run.epoch(0).values[:, 0].round(5)) <= {0.05, 0.6}
        assert run.summary.settled == 0


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize(
    ("method", "demands", "shares"),
    [
        # The limits exceed the total by 0.01, so the price would only creep.
        ("relaxed", [9, 0.7, 0.6, 9.3], [0.59, 0.05, 0.05, 0.6]),
        # There is enough for all, though not within the first node's equal part.
        ("ddbi-admm", [0.73, 0.1, 0.3, 0.25], [0.6, 0.1, 0.3, 0.25]),
    ],
)
def test_demands_beyond_max_settle(tmp_path, engine, method, demands, shares):
    keys = {"kind": "budget", "total": 1.29, "at_most": True, "min": 0.05, "max": 0.6, "method": method}
    folder = site(tmp_path, (2, 2), keys | {"rounds": 250}, {"loss": 0}, [demands, *[[0.3] * 4] * 3])
    with Case(folder, None).emulate(engine=engine, epochs=1) as run:
        assert run.epoch(0).settled.all()
        assert run.epoch(0).values[:, 0] == pytest.approx(shares, abs=1e-3)


def test_only_nodes_whose_loss_leaves_the_total_within_reach_are_spare(tmp_path):
    assert pair(tmp_path, {"max": [5, 9]}, total=8).design.spare == {0}


@pytest.mark.parametrize(
    ("task", "columns", "words"),
    [
        ({"total": 3, "min": 2}, {}, "min add up to 4, more than 3"),
        ({"total": 11, "max": 5}, {}, "max add up to 10, less than 11"),
        ({"total": 8}, {"min": [1, 6], "max": [5, 5]}, "at node 1, min is above max"),
        ({"total": 8}, {"weight": [0, 1]}, "at node 0, the weight"),
        ({"total": 8}, {"demand": None}, "needs each node's demand"),
        ({}, {}, "total"),
        ({"total": 8, "costs": "nodes.csv"}, {}, "is for a budget of one good"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, task, columns, words):
    assert words in refusal(lambda: pair(tmp_path, columns, **task).design)


def test_each_good_of_an_exchange_has_its_own_total(tmp_path):
    case = agreement.exchange(tmp_path, (2, 2), goods=2, total=7)
    settings = tmp_path / "fieldmesh.toml"
    settings.write_text(settings.read_text().replace("total = 7", "total = { g1 = -2, g0 = 5 }"))
    with case.emulate() as run:
        rows = agreement.exported(run)
    sums = [sum(rows[0, node, f"share {good}"] for node in "0123") for good in ("g0", "g1")]
    assert sums == pytest.approx([5, -2], abs=1e-3)


def test_an_exchange_needs_a_cost_on_every_mix_of_goods(tmp_path):
    assert "3 or more independent rows" in refusal(lambda: agreement.exchange(tmp_path, rows=2).design)
