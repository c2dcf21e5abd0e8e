"""The field task on generated sites, against cvxpy and the tests' own fits."""

import numpy as np
import pytest

from benchmarks.support import fits, sites
from fieldmesh import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.provision.facts import facts
from fieldmesh.tasks.field import designer
from fieldmesh_node import record

POSITIONS = sites.grid()
READINGS = sites.field_readings(POSITIONS, epochs=3)
PLANE = fits.plane(POSITIONS)
NOISE = np.resize([1.0, 0.5, 2.0], 12)
LINE = np.column_stack([10.0 * np.arange(5), np.zeros(5)])


def site(folder, readings=READINGS, columns=None, loss=0.2, **task):
    return sites.write_project(folder, POSITIONS, readings, columns, network={"loss": loss}, task=task)


def design_of(folder):
    return design_for(load_project(folder))


def assert_right(run, expected):
    values, settled = sites.estimates(run)
    assert settled.all()
    np.testing.assert_allclose(values, expected, rtol=0, atol=run.design.blueprint.tolerance)


def by_cvxpy(readings, cost, noise):
    """The field and the anomalies. `sparse` is the paper's problem (13), with lambda = 2 * width."""
    import cvxpy as cp

    model, anomaly = cp.Variable(3), cp.Variable(len(readings))
    residual = (readings - PLANE @ model) / noise
    objective = {
        "squared": cp.sum_squares(residual),
        "absolute": cp.norm1(residual),
        "huber": cp.sum(cp.huber(residual, 1.0)),
        "sparse": cp.sum_squares(residual - anomaly / noise) + 2 * cp.norm1(anomaly / noise),
    }[cost]
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    return PLANE @ model.value, anomaly.value


@pytest.mark.parametrize("method", ["sums", "gather"])
@pytest.mark.parametrize("cost", ["squared", "absolute", "huber", "sparse"])
def test_every_cost_reaches_cvxpys_answer_under_loss_with_noise_levels(tmp_path, method, cost):
    run = sites.emulate(
        site(tmp_path, READINGS[:2], {"noise": NOISE}, cost=cost, method=method, standby=False)
    )
    expected = [by_cvxpy(row, cost, NOISE) for row in READINGS[:2]]
    assert_right(run, [field for field, _ in expected])
    if cost == "sparse":
        np.testing.assert_allclose(run.epoch(1).values[:, 1], expected[1][1], atol=0.005)
    if cost != "squared":
        assert np.flatnonzero(run.epoch(1).values[:, 2]).tolist() == [2]


@pytest.mark.parametrize("method", ["sums", "gather", "edispo", "dispo", "projection"])
def test_the_engines_agree_without_loss_to_single_precision(tmp_path, method):
    cost = "squared" if method == "projection" else "huber"
    site(tmp_path, loss=0, method=method, cost=cost, rounds=25)
    firmware, model = (sites.estimates(sites.emulate(tmp_path, engine=e)) for e in ("firmware", "model"))
    np.testing.assert_allclose(firmware[0], model[0], rtol=2**-22)
    assert (firmware[1] == model[1]).all()


@pytest.mark.parametrize("method", ["edispo", "projection"])
def test_the_papers_exact_methods_miss_at_10_percent_loss_where_the_default_does_not(tmp_path, method):
    expected = [fits.huber_fit(PLANE, row) for row in READINGS]
    site(tmp_path, loss=0, cost="squared", method=method)
    assert_right(sites.emulate(tmp_path), expected)
    values, settled = sites.estimates(sites.emulate(tmp_path, {"network.loss": 0.1}))
    assert np.abs(values - expected).max() > 0.05
    assert not settled.any()
    assert_right(sites.emulate(tmp_path, {"network.loss": 0.1, "task.method": "sums"}), expected)


def test_dispo_rests_at_its_penalised_optimum_and_a_diminishing_step_goes_on_to_the_fit(tmp_path):
    site(tmp_path, READINGS[:1], loss=0, cost="squared", method="dispo", step=0.05, rounds=500)
    run = sites.emulate(tmp_path)
    network, rows = run.design.network, run.design.blueprint.arrays["links"][0]
    laplacian = np.zeros((12, 12))
    laplacian[network.receivers, network.senders] = rows
    laplacian -= np.diag(laplacian.sum(axis=1))
    penalised = np.linalg.solve(laplacian + 0.05 * np.eye(12), 0.05 * READINGS[0])
    np.testing.assert_allclose(run.epoch(0).values[:, 0], penalised, atol=1e-3)
    assert not run.epoch(0).settled.any()
    falling = sites.emulate(tmp_path, {"task.diminishing": True, "task.step": 1.0})
    np.testing.assert_allclose(falling.epoch(0).values[:, 0], fits.huber_fit(PLANE, READINGS[0]), atol=0.02)


def test_nodes_with_no_reading_or_no_sensor_get_an_estimate(tmp_path):
    readings = READINGS.copy()
    readings[1, 5] = np.nan
    run = sites.emulate(site(tmp_path, readings, {"sensor": ["no"] + ["yes"] * 11}))
    readings[:, 0] = np.nan
    assert_right(run, [fits.huber_fit(PLANE, row, 1.0) for row in readings])


def test_three_chosen_sensors_give_the_plane_through_them(tmp_path):
    run = sites.emulate(site(tmp_path, cost="squared", sensors=3))
    chosen = run.design.blueprint.arrays["sensing"]
    assert chosen.sum() == 3
    assert facts(run.design)["Sensors"].startswith("on nodes")
    assert_right(run, [PLANE @ np.linalg.solve(PLANE[chosen], row[chosen]) for row in READINGS])


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize("method", ["sums", "gather"])
def test_too_few_readings_for_the_basis_are_marked(tmp_path, method, engine):
    readings = READINGS.copy()
    readings[1, 2:] = np.nan
    run = sites.emulate(site(tmp_path, readings, method=method), engine=engine)
    assert [set(epoch.status) for epoch in run.epochs()] == [{0}, {record.UNDETERMINED}, {0}]


@pytest.mark.parametrize("basis", ["constant", "quadratic", "fourier", "graph", "learned", "own.csv"])
def test_every_basis_is_fitted(tmp_path, basis):
    readings = sites.field_readings(POSITIONS, epochs=30)
    network = {"range_m": 17 if basis == "graph" else 25, "loss": 0.1}
    sites.write_project(tmp_path, POSITIONS, readings, network=network, task={"basis": basis, "width": 2.0})
    own = np.column_stack([1 + POSITIONS[:, 0] / 40, np.sin(POSITIONS[:, 1] / 9) + 1])  # lacks the constant
    (tmp_path / "own.csv").write_text("id,a,b\n" + "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(own)))
    run = sites.emulate(tmp_path, epochs=1)
    columns = own if basis == "own.csv" else run.design.blueprint.arrays["basis"]
    assert_right(run, [fits.huber_fit(columns, readings[0], 2.0)])


def test_a_node_with_no_history_is_named_and_still_estimated(tmp_path):
    readings = sites.field_readings(POSITIONS, epochs=30)
    readings[:, 5] = np.nan
    run = sites.emulate(site(tmp_path, readings, basis="learned"), epochs=1)
    assert any("No history" in warning and "node 5" in warning for warning in run.design.warnings)
    assert run.epoch(0).settled.all()
    assert abs(run.epoch(0).values[5, 0] - fits.huber_fit(PLANE, readings[0], 1.0)[5]) < 1


def test_five_boards_in_a_line_get_gather_unless_they_ask_for_sums(tmp_path):
    readings = sites.field_readings(LINE, epochs=2)
    sites.write_project(tmp_path, LINE, readings, network={"range_m": 12, "loss": 0.3})
    unasked = sites.emulate(tmp_path)
    assert any("so gather is used" in warning for warning in unasked.design.warnings)
    sites.write_project(tmp_path, LINE, readings, network={"range_m": 12}, task={"method": "sums"})
    with pytest.raises(
        FieldmeshError, match=r"(?s)At fault: node.*range of \d.*links.*smaller basis.*gather"
    ) as no:
        design_of(tmp_path)
    expected = [fits.huber_fit(fits.plane(LINE)[:, :2], row, 1.0) for row in readings]
    range_m = float(str(no.value).split("range of ")[1].split()[0])
    assert_right(sites.emulate(tmp_path, {"network.range_m": range_m}), expected)
    assert_right(unasked, expected)


def test_a_period_too_short_for_sums_gets_gather_and_otherwise_auto_is_advised(tmp_path):
    roomy = design_of(site(tmp_path, standby=False))
    assert roomy.blueprint.firmware == "field" and 'method = "auto"' in facts(roomy)["Advice"]
    hurried = sites.emulate(tmp_path, {"sensor.period_s": 3}, epochs=1)
    assert facts(hurried.design)["Method"] == "gather, since sums does not fit in period_s"
    assert hurried.summary.settled == 12


def test_gather_takes_turns_when_the_readings_do_not_fit_a_frame(tmp_path):
    positions = sites.grid(10, 6)
    readings = sites.field_readings(positions, epochs=1)
    sites.write_project(tmp_path, positions, readings, network={"loss": 0.2}, task={"method": "gather"})
    assert_right(sites.emulate(tmp_path), [fits.huber_fit(fits.plane(positions), readings[0], 1.0)])


def test_design_states_the_airtime_of_both_methods(tmp_path):
    stated = facts(design_of(site(tmp_path)))
    assert {"Rate", "Per reading", "Frame", "Airtime", "Memory"} <= set(stated)
    gather = sites.emulate(tmp_path, {"task.method": "gather"}, epochs=1)
    airtime_ms = gather.health.counters["airtime_ms"].mean() - 0.8 * gather.design.timing.lead_rounds
    rounds, _, promised_ms = stated["With method gather"].split()[2:5]
    assert int(rounds) < int(stated["Per reading"].split()[1]) / 2
    assert 0 < airtime_ms < float(promised_ms)  # the beacons of joining are taken off, and it ends early
    assert "airtime" in facts(gather.design)["With method sums"]


def test_a_lone_node_reports_its_own_reading(tmp_path):
    sites.write_project(tmp_path, np.zeros((1, 2)), READINGS[:, :1], task={"basis": "constant"})
    assert_right(sites.emulate(tmp_path), READINGS[:, :1])


def test_a_large_network_is_steered_from_the_absolute_cost_under_sums_to_what_settles(tmp_path):
    positions = sites.grid(7, 3)
    readings = sites.field_readings(positions, epochs=2)
    task = {"cost": "absolute", "width": None, "standby": False}
    folder = sites.write_project(tmp_path, positions, readings, task=task)
    assert any('Set method = "auto"' in warning for warning in design_of(folder).warnings)

    run = sites.emulate(folder, {"task.method": "auto"})
    assert not any("creeps" in warning for warning in run.design.warnings)
    assert sites.estimates(run)[1].all()


def test_where_auto_takes_sums_the_tolerance_follows_the_sensors_noise(tmp_path, monkeypatch):
    monkeypatch.setattr(designer, "_cheapest_for_all", lambda *_: ("sums", "gather does not fit"))

    def tolerance(noise, method):
        random = np.random.default_rng(0)
        readings = 20 + random.normal(0, 5, (60, 1)) + random.normal(0, noise, (60, 12))
        folder = site(tmp_path / f"{noise}-{method}", readings, method=method, standby=False)
        return design_of(folder).blueprint.tolerance

    assert tolerance(0.15, "auto") == pytest.approx(0.015, rel=0.3)
    assert tolerance(0.3, "auto") == pytest.approx(0.03, rel=0.3)
    assert tolerance(0.3, "sums") == pytest.approx(0.005, rel=0.3)
