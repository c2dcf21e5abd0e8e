"""The main job, on the Intel Lab's floor plan and temperatures. `make intel` runs every row."""

import csv
import os

import numpy as np
import pytest

from benchmarks.support import fits, sites

FULL = bool(os.environ.get("FIELDMESH_EVERY_ROW"))
WITHIN_C = 1e-3  # of the central fit, as the README says
FAULT_ROWS = {"first": 1365, "epochs": 75 if FULL else 2}


@pytest.fixture(scope="module")
def lab(shared):
    folder = shared("data/intel-lab")
    with open(folder / "temperature.csv") as file:
        rows = [[float(cell or "nan") for cell in row[1:]] for row in list(csv.reader(file))[1:]]
    return folder, np.loadtxt(folder / "nodes.csv", delimiter=",", skiprows=1)[:, 1:], np.array(rows)


def project(lab, folder, network=(), task=()):
    settings = {
        "network": {"nodes": str(lab[0] / "nodes.csv"), "range_m": 15, "loss": 0.3, "exclude": [5, 15]},
        "sensor": {"replay": str(lab[0] / "temperature.csv")},
        "task": {"kind": "field", "basis": "learned", "rank": 4, "learn_rows": 864},
    }
    settings["network"] |= network
    settings["task"] |= {"cost": "huber", "width": 2.0, "alarm": 7.0} | dict(task)
    sites.write_settings(folder, settings)
    return folder


def learned(lab):
    """The readings of the 52 motes, and the constant with three principal components of the first days."""
    readings = np.delete(lab[2], [4, 14], axis=1)
    history = readings[:864][np.isfinite(readings[:864]).all(axis=1)]
    components = np.linalg.svd(history - history.mean(axis=1, keepdims=True), full_matrices=False)[2]
    return readings, np.column_stack([np.ones(52), components[:3].T])


def worst_miss(run, basis, readings, epochs, most_rounds=1500):
    assert run.design.timing.rounds <= most_rounds
    values, settled = sites.estimates(run)
    assert len(values) == epochs
    assert settled.all()
    miss = np.abs(values - [fits.huber_fit(basis, readings[row], 2.0) for row in run.numbers]).max()
    print(f"{epochs} rows of {run.design.timing.rounds} rounds: within {miss:.1e} C")
    return miss


@pytest.mark.parametrize(
    ("engine", "rows"),
    [
        ("firmware", FAULT_ROWS),
        ("model", {"first": 864, "epochs": 576} if FULL else {"first": 1290, "epochs": 40}),
    ],
)
def test_every_mote_matches_the_central_fit_and_only_mote_18_raises_its_alarm(lab, tmp_path, engine, rows):
    run = sites.emulate(project(lab, tmp_path), engine=engine, **rows)
    readings, basis = learned(lab)
    assert worst_miss(run, basis, readings, rows["epochs"]) < WITHIN_C
    assert list(run.task.figures(run)["alarms"]) == ["18"]
    assert all(
        epoch.values[15, 2] for epoch in run.epochs() if epoch.number >= 1365 and epoch.readings[15, 0] > 0
    )
    assert len(run.design.spare) == 52


def test_the_plane_on_all_54_motes(lab, tmp_path):
    task = {"basis": "plane", "rank": None, "learn_rows": None}
    run = sites.emulate(project(lab, tmp_path, {"exclude": []}, task), **FAULT_ROWS)
    assert worst_miss(run, fits.plane(lab[1]), lab[2], FAULT_ROWS["epochs"]) < WITHIN_C


def test_the_measured_links_with_30_percent_loss_on_top(lab, tmp_path):
    network = {"range_m": None, "links": str(lab[0] / "links.csv")}
    rows = FAULT_ROWS if FULL else {"first": 1365, "epochs": 1}
    run = sites.emulate(project(lab, tmp_path, network, {"standby": False}), **rows)
    readings, basis = learned(lab)
    assert worst_miss(run, basis, readings, rows["epochs"], most_rounds=7000) < WITHIN_C


def test_gather_is_right_or_marked_where_the_absolute_cost_is_nearly_flat(lab, tmp_path):
    import cvxpy as cp

    task = {"method": "gather", "cost": "absolute", "standby": False}
    run = sites.emulate(project(lab, tmp_path, task=task), first=1366, epochs=2)
    readings, basis = learned(lab)
    assert run.epoch(1366).settled.all()
    for epoch in run.epochs():  # in the second, fits 0.02 C apart differ in cost by 3e-5
        row, model = readings[epoch.number], cp.Variable(4)
        present = np.isfinite(row)
        cp.Problem(cp.Minimize(cp.norm1(row[present] - basis[present] @ model))).solve(cp.HIGHS)
        miss = np.abs(epoch.values[:, 0] - basis @ model.value)
        assert (miss[epoch.settled] < 1e-3).all()
