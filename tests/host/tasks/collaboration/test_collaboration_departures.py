"""Readings that leave the model, judged against the generated truth."""

import numpy as np
import pytest

from benchmarks.campaign.collaboration import HISTORY, PAST_FLAWS, WRONG_DEVIATIONS, Sensors
from benchmarks.campaign.data import DataFault
from fieldmesh.design.collaboration import fit_sensor_model
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration.accuracy import fused_results_of
from fieldmesh.tasks.collaboration.model import DEVIATION, ESTIMATE
from fieldmesh.tasks.starters import write_csv, write_readings
from fieldmesh_hil.emulator.engines import emulate

FIRST = 6
ONSET = HISTORY + FIRST


def generated(fault, seed, nodes, size):
    """Readings and truth. A fault is at the first sensor, unless it is named for "all" or "most"."""
    random, (who, _, kind) = np.random.default_rng(seed), fault.rpartition(" ")
    sensors = Sensors(random, nodes, fault if fault in PAST_FLAWS else None)
    hit = tuple(range({"all": nodes, "most": nodes // 2 + 1}.get(who, 1)))
    spoilt = None if fault in ("none", *PAST_FLAWS) else DataFault(kind, hit, ONSET, size)
    return sensors.history(random, size, HISTORY + 24, spoilt)


def results(folder, readings, truth, engine="model", **task):
    """Designs from the history, and runs the epochs after it. The run is `folder / "faults.run"`."""
    ids = [str(number) for number in range(1, readings.shape[1] + 1)]
    write_csv(folder / "nodes.csv", ["id"], [[name] for name in ids])
    write_readings(folder / "log.csv", ids, readings, 60, digits=3)
    write_readings(folder / "truth.csv", ["value"], truth[:, None], 60, digits=4)
    (folder / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\nloss = 0\n[sensor]\nreplay = "log.csv"\n[task]\n'
        f'kind = "collaboration"\ntruth = "truth.csv"\nlearn_rows = {HISTORY}\nrounds = 4\n'
    )
    project = load_project(folder, {f"task.{key}": value for key, value in task.items()})
    emulate(
        project, make_design(project), folder / "faults.run", engine=engine, first=HISTORY, overwrite=True
    )
    with Run(folder / "faults.run") as run:
        return fused_results_of(run)


def misses(found):
    """Each estimate's distance from the truth, in its own deviations."""
    return np.asarray(np.abs(found.values[:, ESTIMATE] - found.truth[:, 0]) / found.values[:, DEVIATION])


def told(folder):
    with Run(folder / "faults.run") as run:
        assert run.summary.wrong == 0
        return " ".join([*run.design.warnings, *(text for text, _ in run.task.findings(run))])


@pytest.mark.parametrize(
    ("fault", "most_marked", "words"),
    [
        ("none", 0, "They agree|It takes"),
        ("all step", 1, "followed the readings"),
        ("all drift", 1, "followed the readings"),
        ("spike", 0, "node 1 in 1 epoch."),
        ("unit", 0, "node 1 in 18 epochs"),
        ("constant", 0, "set aside: node 1"),
        ("copy", 0, "set aside: node"),
        ("twins", 0, "nodes 1 and 2 are twins"),
        ("near twins", 0, "nodes 1 and 2 are twins"),
        ("past spike", 0, ""),
    ],
)
def test_the_fusion_node_copes(tmp_path, fault, most_marked, words):
    found = results(tmp_path, *generated(fault, 1, 6, 80), engine="firmware")
    assert (~found.settled).sum() <= most_marked
    assert misses(found)[found.settled].max() < 4
    # Honest, and not merely wide: six sensors with noise near 1 allow 0.41.
    assert found.values[found.settled, DEVIATION].max() < 0.6
    assert any(each in told(tmp_path) for each in words.split("|"))


@pytest.mark.parametrize("fault", ["all constant", "all copy", "most step"])
def test_what_cannot_be_told_from_the_truth_is_marked(tmp_path, fault):
    found = results(tmp_path, *generated(fault, 2, 6, 30), engine="firmware")
    assert found.settled[:FIRST].all()
    assert found.misfit[FIRST:].all()


def test_a_spike_of_all_sensors_is_marked_and_leaves_no_trace(tmp_path):
    found = results(tmp_path, *generated("all spike", 3, 5, 200), engine="firmware")
    assert np.flatnonzero(~found.settled).tolist() == [FIRST, FIRST + 1]
    assert misses(found)[found.settled].max() < 4


def test_a_sensor_that_stays_while_the_others_drift_out_of_range_is_not_outvoted(tmp_path):
    readings, truth = generated("none", 3, 4, 0)
    readings = DataFault("drift", (0, 1, 2), ONSET, 25).applied(readings)
    assert results(tmp_path, readings, truth).misfit[-4:].all()


def test_sensors_that_recover_are_believed_again(tmp_path):
    readings, truth = generated("none", 4, 3, 0)
    readings[ONSET : ONSET + 4, 0] += 40
    found = results(tmp_path, readings, truth)
    assert found.misfit[FIRST : FIRST + 4].all()
    assert found.settled[-8:].all()


def test_readings_beyond_all_range_are_marked_and_the_key_is_named(tmp_path):
    found = results(tmp_path, *generated("all step", 5, 5, 1e6), engine="firmware")
    assert not found.settled[FIRST:].any()
    assert "set mean and variance" in told(tmp_path)


@pytest.mark.parametrize("keys", [{}, {"senders": [2, 3]}, {"channel": "analogue", "energy": 0.1}])
def test_both_engines_treat_a_step_and_a_faulty_sensor_alike(tmp_path, keys):
    readings, truth = generated("all step", 6, 6, 100)
    readings[HISTORY + 2 :, 0] += 60
    one, other = (results(tmp_path, readings, truth, engine, **keys) for engine in ("firmware", "model"))
    assert one.settled.tolist() == other.settled.tolist()
    assert one.settled.sum() >= 22
    assert misses(one)[one.settled].max() < WRONG_DEVIATIONS
    np.testing.assert_allclose(one.values, other.values, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("likeness", [0.0, 0.8, 0.99, 1.0])
def test_a_fit_predicts_the_error_of_twins(likeness):
    rng = np.random.default_rng(0)
    truth, noise = rng.normal(0, 2, 600), rng.normal(size=(600, 5))
    noise[:, 2] = likeness * noise[:, 1] + np.sqrt(1 - likeness**2) * noise[:, 2]
    model = fit_sensor_model(truth[:, None] + noise)
    pull = model.gains / model.sensor_noise
    made = np.std((truth[:, None] + noise) @ pull / (pull @ model.gains) - truth)
    assert model.twins == (((1, 2),) if likeness else ())
    assert made == pytest.approx((1 / (pull @ model.gains) + model.shared_error) ** 0.5, rel=0.12)
    assert made < 0.53  # four independent sensors give 0.5


@pytest.mark.parametrize(
    ("fault", "nodes"), [("all constant", 5), ("all constant", 2), ("unit", 5), ("spike", 2)]
)
def test_a_fault_within_the_history_is_not_learnt_as_usual(tmp_path, fault, nodes):
    found = results(tmp_path, *generated(fault, 7, nodes, 30), learn_rows=1000)
    assert found.settled[:FIRST].all()
    assert misses(found)[found.settled].max() < 4


def test_coarse_sensors_may_repeat_themselves(tmp_path):
    rng = np.random.default_rng(8)
    truth = 20 + 3 * np.sin(np.arange(HISTORY + 100) / 15)
    found = results(tmp_path, np.round(truth[:, None] + rng.normal(0, 0.3, (len(truth), 5))), truth)
    assert found.settled.all()
    assert "set aside" not in told(tmp_path)


def steady(seed, nodes, spread=3):
    """Like sensors with noise 1, and a quantity that is new in each epoch."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(20, spread, HISTORY + 24)
    return truth[:, None] + rng.normal(size=(len(truth), nodes)), truth


@pytest.mark.parametrize("pair", ["twins", "precise"])
def test_the_error_is_honest_whichever_way_two_of_three_agree(tmp_path, pair):
    readings, truth = steady(9, 3)
    readings[:, :2] = (readings[:, 0] if pair == "twins" else truth)[:, None] + 0.1 * steady(10, 2, 0)[0] - 2
    found = results(tmp_path, readings, truth)
    assert found.settled.all()
    assert 0.6 < np.sqrt(np.mean(misses(found) ** 2)) < 1.4
    assert np.median(found.values[:, DEVIATION]) < 0.85  # two independent sensors give 0.71
    assert "nodes 1 and 2 are twins" in told(tmp_path)


@pytest.mark.parametrize(
    ("nodes", "spread", "fault"),
    [
        (4, 10, DataFault("step", (0, 1, 2), ONSET, 8)),  # three against one
        (8, 10, DataFault("step", (0, 1, 2, 3, 4), ONSET, 3.5)),  # none far enough out to blame
        (6, 10, DataFault("drift", (0, 1, 2, 3), ONSET, 12)),
        (6, 3, DataFault("constant", (0, 1, 2, 3), ONSET, 0)),
        (5, 3, DataFault("spike", (0, 1, 2, 3, 4), ONSET, 22)),
        (4, 0.6, DataFault("unit", (0, 1, 2), ONSET, 0)),  # the gains are too unsure to blame the fourth
    ],
)
def test_a_fault_of_most_sensors_is_marked_or_within_the_stated_error(tmp_path, nodes, spread, fault):
    readings, truth = steady(11, nodes, spread)
    found = results(tmp_path, fault.applied(readings), truth)
    assert found.settled[:FIRST].all()
    assert misses(found)[found.settled].max() < WRONG_DEVIATIONS


def test_a_spike_of_all_sensors_in_the_first_epoch_is_marked(tmp_path):
    readings, truth = steady(15, 5)
    readings[HISTORY] += 100
    assert not results(tmp_path, readings, truth).settled[0]


def test_a_copy_shows_a_fault_of_its_original(tmp_path):
    readings, truth = steady(12, 3)
    readings[:, 1] = readings[:, 0]
    found = results(tmp_path, DataFault("step", (0, 2), ONSET, 8).applied(readings), truth, sensor_noise=1)
    assert found.settled.tolist() == [True] * FIRST + [False] * 18
    assert found.values[0, DEVIATION] == pytest.approx((2 + 1 / 9) ** -0.5, rel=0.05)


def test_a_faulty_sensor_is_not_cleared_by_a_step_of_the_quantity(tmp_path):
    readings, truth = steady(13, 6, spread=1)
    readings[HISTORY:, 0] += 20
    readings[ONSET:] += 150
    truth[ONSET:] += 150
    found = results(tmp_path, readings, truth)
    assert found.settled[-12:].all()
    assert "node 1 in 24 epochs" in told(tmp_path)


def test_a_step_in_the_middle_of_the_history_does_not_bend_the_fit():
    rng = np.random.default_rng(14)
    readings = 5 * np.sin(np.arange(HISTORY) / 19)[:, None] + rng.normal(size=(HISTORY, 4))
    readings[HISTORY // 2 :, 0] += 30
    model = fit_sensor_model(readings)
    np.testing.assert_allclose(model.gains, 1, atol=0.3)
    np.testing.assert_allclose(model.sensor_noise, 1, atol=0.5)
