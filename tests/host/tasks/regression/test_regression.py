import numpy as np
import pytest

from benchmarks.support import agreement
from benchmarks.support.agreement import BareNodes, Case, site
from fieldmesh.tasks.starters import write_csv
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record
from support.projects import refusal


@pytest.mark.parametrize(("seed", "loss", "most"), [(0, 0.0, 150), (1, 0.5, 250)])
def test_rounds_on_the_grid(tmp_path, seed, loss, most):
    case = agreement.regression(tmp_path, seed=seed, network={"loss": loss})
    assert BareNodes(case, loss, seed).rounds_to_mse(case.answer(0)) <= most


def test_rounds_after_a_reboot_new_data_or_a_death(tmp_path):
    rounds = agreement.recoveries(agreement.regression(tmp_path, network={"loss": 0.3}), seed=0)
    assert min(rounds.values()) > 20
    assert max(rounds.values()) <= 200


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_readings_are_fitted_to_columns_of_the_node_table(tmp_path, engine):
    """With none, too few, and then just enough readings to fix a plane."""
    readings = np.tile(np.round(np.random.default_rng(0).normal(20, 2, 6), 2), (4, 1))
    readings[1], readings[2, 3:], readings[3, [1, 4]] = np.nan, np.nan, np.nan
    case = Case(site(tmp_path, (3, 2), {"kind": "regression"}, {"loss": 0.1}, readings), None)
    with case.emulate(engine=engine) as run:
        epochs, rows = list(run.epochs()), agreement.exported(run)
        assert run.summary.wrong == 0
    features = np.array([[1, node % 3, node // 3] for node in range(6)])
    for epoch in (0, 3):
        present = np.isfinite(readings[epoch])
        fit = np.linalg.lstsq(features[present], readings[epoch, present])[0]
        assert [rows[epoch, "4", name] for name in ("intercept", "x", "y")] == pytest.approx(fit, abs=1e-3)
    assert (epochs[1].status == record.UNDETERMINED).all()
    assert not epochs[2].settled.any()


def table_case(folder, text, shape=(2, 2), **task):
    site(folder, shape, {"kind": "regression", "data": "data.csv"} | task)
    (folder / "data.csv").write_text(text)
    return Case(folder, None)


def test_features_of_any_size_and_rows_in_any_number(tmp_path):
    random = np.random.default_rng(0)
    owners = np.repeat([0, 1, 3], [200, 1, 7])
    features = random.normal([101325, 0], [30, 1e-3], (len(owners), 2))
    target = features @ [0.02, 500] - 2000 + random.normal(0, 0.1, len(owners))
    case = table_case(tmp_path, "")
    write_csv(
        tmp_path / "data.csv",
        ["node", "pa", "strain", "target"],
        zip(owners, *features.T, target, strict=True),
    )
    centred = features - features.mean(axis=0)
    slopes = np.linalg.lstsq(centred, target - target.mean())[0]
    with case.emulate() as run:
        assert run.summary.settled == 4
        expected = [target.mean() - features.mean(axis=0) @ slopes, *slopes]
        np.testing.assert_allclose(run.epoch(0).values, [expected] * 4, rtol=1e-4)


def test_data_too_steep_for_single_precision_is_marked(tmp_path):
    case = agreement.constrained(tmp_path, (5, 1), seed=4)
    with case.emulate(epochs=2, faults=[Fault.of("drift", node=0, value=80, epoch=0)]) as run:
        assert np.max(run.score(run.epoch(1)).deviation) > case.design.blueprint.tolerance
        assert run.summary.settled == 0


def test_incomplete_rows_are_left_out_with_a_warning(tmp_path):
    case = table_case(tmp_path, "node,u,target\n0,0,1\n1,1,3\n2,,9\n3,2,5\n")
    assert "line 4" in case.design.warnings[0]
    with case.emulate(engine="model") as run:
        np.testing.assert_allclose(run.epoch(0).values, [[1, 2]] * 4, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "task", "words"),
    [
        ("node,a,b,target\n0,1,2,1\n1,2,4,2\n2,3,6,4\n", {}, "cannot fix a, b"),
        ("node,a,y\n0,1,2\n", {}, 'no column "target"'),
        ("node,a,target\n9,1,2\n", {}, "not in nodes.csv"),
        ("node,a,target\n0,1,2\n", {"features": ["b"]}, 'no column "b"'),
        ("node,a,target\n0,1,2\n", {"features": ["target"]}, "named twice"),
        ("node,room,target\n0,hall,2\n1,attic,3\n", {}, "holds no numbers"),
        ("node,a,target\n0,1,\n1,,2\n", {}, "no complete row"),
        ("node,target\n0,1\n", {"intercept": False}, "from 1 to 64"),
        ("node,target\n0,1\n", {"noise": 2}, "there are none"),
    ],
)
def test_bad_data_is_refused(tmp_path, text, task, words):
    assert words in refusal(lambda: table_case(tmp_path, text, **task).design)


def test_a_synchronous_form_cannot_take_turns(tmp_path):
    case = agreement.regression(tmp_path, (2, 1), size=28, rows=30, method="sync-amm-2")
    assert "56 values in every round" in refusal(lambda: case.design)


def tied(folder, ties, data="node,offset\n0,0\n", **task):
    case = table_case(folder, data, target="offset", constraints="ties.csv", **task)
    (folder / "ties.csv").write_text(ties)
    return case


def test_exact_differences_calibrate_offsets(tmp_path):
    case = tied(tmp_path, "from,to,difference\n1,0,0.5\n1,3,2\n2,3,0.25\n0,2,1.25\n")
    with case.emulate() as run:
        rows = agreement.exported(run)
    assert [rows[0, node, "offset"] for node in "0123"] == pytest.approx([0, 0.5, -1.25, -1.5], abs=1e-4)


def test_noise_weighs_constraints_against_each_other_and_against_data(tmp_path):
    ties = "from,to,difference,noise\n1,0,1,0.1\n3,1,1,0.2\n3,2,1,\n2,0,2,0.4\n"
    case = tied(tmp_path, ties, "node,offset\n0,0\n3,4\n", noise=0.3)
    # In the unknowns 0, 1 and 2, since node 3 is node 2 plus 1.
    rows = np.array([[-1, 1, 0, 1], [0, -1, 1, 0], [-1, 0, 1, 2], [1, 0, 0, 0], [0, 0, 1, 3]])
    rows = rows / np.array([[0.1], [0.2], [0.4], [0.3], [0.3]])
    fit = np.linalg.lstsq(rows[:, :3], rows[:, 3])[0]
    with case.emulate() as run:
        assert run.summary.settled == 4
        np.testing.assert_allclose(run.epoch(0).values[:, 0], [*fit, fit[2] + 1], atol=1e-3)


def test_offsets_are_not_vouched_for_without_their_reference(tmp_path):
    case = agreement.offsets(tmp_path, (3, 2))
    assert case.design.spare == {1, 2, 3, 4, 5}
    with case.emulate(epochs=2, faults=[Fault.of("missing", node=0, epoch=1)]) as run:
        assert [int(epoch.settled.sum()) for epoch in run.epochs()] == [6, 0]


@pytest.mark.parametrize(
    ("ties", "words"),
    [
        ("from,to,difference\n0,1,1\n1,3,1\n3,2,1\n2,0,1\n", 'Add a column "noise"'),
        ("from,to,difference\n0,1,1\n0,3,1\n", "line 3: its two nodes are not neighbours"),
        ("from,to,difference\n0,1,1\n2,3,1\n", "Give each group of tied nodes a reference"),
        ("from,to,difference\n0,1,1\n1,3,\n", "line 3"),
        ("from,to,difference,noise\n0,1,1,-1\n", "noise is negative"),
        ("from,to,from_gain,value\n0,1,1,1\n", "from_offset, to_offset"),
        ("from,to,from_offset,value\n0,1,0,1\n", "all its coefficients are 0"),
    ],
)
def test_bad_constraints_are_refused(tmp_path, ties, words):
    assert words in refusal(lambda: tied(tmp_path, ties).design)
