"""Several quantities at once, on generated readings. Expected values are means and plane fits by numpy."""

import csv

import numpy as np
import pytest

from benchmarks import quantities
from benchmarks.support import sites
from fieldmesh import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.report.figures import run_figures
from fieldmesh.runs.export import export_csv
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record

PLACES = sites.grid(3, 2)
LACKS = 4  # the node with no humidity
BOTH = {
    "temperature": sites.field_readings(PLACES, 3),
    "humidity": 4 * sites.field_readings(PLACES, 3, level=12, seed=1),
}
BOTH["humidity"][:, LACKS] = BOTH["temperature"][1, 0] = np.nan


def plane(rows):
    basis = np.column_stack([np.ones(len(PLACES)), PLACES])
    return np.array([basis @ np.linalg.lstsq(basis[row == row], row[row == row])[0] for row in rows])


def everywhere(summary):
    return lambda rows: np.repeat(summary(rows, axis=1)[:, None], len(PLACES), axis=1)


def site(folder, readings=BOTH, **sections):
    return sites.write_quantities(folder, PLACES, readings, **sections)


def exported(run, path, everything=False):
    export_csv(run, path, everything)
    with path.open() as file:
        rows = csv.DictReader(file)
        return {(int(r["epoch"]), int(r["node"]), r["quantity"]): float(r["value"]) for r in rows}


def table(rows, name):
    return np.array([[rows.get((e, n, name), np.nan) for n in range(len(PLACES))] for e in range(3)])


TASKS = {
    "sums": ({}, plane),
    "gather": ({"method": "gather"}, plane),
    "edispo": ({"method": "edispo"}, plane),
    "mean": ({"kind": "average"}, everywhere(np.nanmean)),
    "amm": ({"kind": "average", "method": "amm"}, everywhere(np.nanmean)),
}


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "firmware") for name in TASKS), ("sums", "model"), ("mean", "model")]
)
def test_each_quantity_is_exported_with_its_own_answer(tmp_path, name, engine):
    task, truth = TASKS[name]
    tolerances = {"temperature": 0.01, "humidity": 0.1}
    network = {"loss": 0 if name == "edispo" else 0.2}
    with sites.emulate(
        site(tmp_path, task=task | {"tolerance": tolerances}, network=network), engine=engine
    ) as run:
        rows, figures = exported(run, tmp_path / "out.csv", everything=True), run_figures(run)
    assert all(":" in quantity for _, _, quantity in rows)
    assert (figures["settled_epochs"], figures["wrong"]) == (3, 0)
    for quantity, readings in BOTH.items():
        np.testing.assert_allclose(table(rows, f"reading:{quantity}"), readings, rtol=1e-6)
        np.testing.assert_allclose(
            table(rows, f"estimate:{quantity}"), truth(readings), atol=tolerances[quantity]
        )
        np.testing.assert_allclose(table(rows, f"central:{quantity}"), truth(readings), atol=1e-4)
        assert figures["quantities"][quantity]["tolerance"] == tolerances[quantity]


@pytest.mark.parametrize("engine", ["firmware", "model"])
@pytest.mark.parametrize("name", ["sums", "gather", "mean"])
def test_a_quantity_with_no_answer_does_not_mark_the_other(tmp_path, name, engine):
    task, truth = TASKS[name]
    readings = BOTH | {"humidity": np.where(np.arange(3)[:, None] == 1, np.nan, BOTH["humidity"])}
    with sites.emulate(site(tmp_path, readings, task=task), engine=engine) as run:
        rows = exported(run, tmp_path / "out.csv")
        assert (run.parts["humidity"].epoch(1).status == record.UNDETERMINED).all()
        assert [each.summary.settled_epochs for each in (run, *run.parts.values())] == [2, 3, 2]
    np.testing.assert_allclose(table(rows, "estimate:temperature"), truth(BOTH["temperature"]), atol=0.01)
    assert np.isnan(table(rows, "estimate:humidity")).all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("name", ["sums", "gather"])
def test_no_quantity_is_wrong_and_unmarked_when_a_node_dies(tmp_path, name):
    task, truth = TASKS[name]
    death = Fault.of("death", node=1, epoch=1, round=0)
    with sites.emulate(site(tmp_path, task=task), faults=[death], epochs=6) as run:
        assert run.summary.wrong == 0
        for quantity, readings in BOTH.items():
            last, living = run.parts[quantity].epoch(5), np.arange(len(PLACES)) != 1
            assert (last.settled == living).all()
            expected = truth(np.where(living, readings, np.nan))[2]
            np.testing.assert_allclose(last.values[living, 0], expected[living], atol=0.05)


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_readings_that_do_not_fit_one_frame_reach_every_node(tmp_path, engine):
    places, names = sites.grid(5, 3), ["temperature", "humidity", "pressure", "co2"]
    readings = {name: sites.field_readings(places, 2, 20 * k, k) for k, name in enumerate(names)}
    readings["humidity"][:, ::4] = np.nan
    task, network = {"method": "gather", "basis": "constant"}, {"loss": 0.4, "range_m": 9}
    faults = [Fault.of("death", node=0, epoch=1)] if engine == "firmware" else []
    sites.write_quantities(tmp_path, places, readings, task=task, network=network)
    with sites.emulate(tmp_path, engine=engine, faults=faults) as run:
        assert run.design.blueprint.parts["co2"].firmware == "gather_news"
        for name, values in readings.items():
            for epoch in run.parts[name].epochs():
                assert epoch.settled[1:].all()
                for node in range(1, len(places)):
                    assert epoch.left_out(node) in ((), (0,))
                    held = np.delete(values[epoch.number], list(epoch.left_out(node)))
                    assert epoch.values[node, 0] == pytest.approx(np.nanmean(held), abs=1e-3)


def test_where_one_quantity_needs_gather_all_use_it(tmp_path):
    basis = {"temperature": "constant", "humidity": "plane"}  # no weights give a plane on a chain
    places = sites.grid(6, 1)
    sites.write_quantities(tmp_path, places, BOTH, task={"basis": basis}, network={"range_m": 9})
    blueprint = design_for(load_project(tmp_path)).blueprint
    assert [part.firmware for part in blueprint.parts.values()] == ["gather", "gather"]
    assert any(text.startswith("humidity: The default method") for text in blueprint.warnings)


def test_an_app_finds_what_is_exported_also_when_one_quantity_fails(tmp_path):
    short = "{k[:2] + k.partition(':')[2][0]: v for k, v in result.values.items()}"  # a log holds few bytes
    (tmp_path / "app.py").write_text(f"def on_result(result):\n    result.log(**{short})\n")
    faults = [Fault.of("missing", nodes=range(6), quantity="humidity", epoch=1, epochs=1)]
    site(tmp_path, task={"method": "gather"}, board={"app": "app.py"}, sensor={"period_s": 60})
    with sites.emulate(tmp_path, {"power.sleep": "deep"}, faults=faults) as run:
        rows = exported(run, tmp_path / "out.csv", everything=True)
    logged = {
        (epoch, node, name[4:]): v for (epoch, node, name), v in rows.items() if name.startswith("app ")
    }
    assert logged == {
        (epoch, node, name[:2] + name.partition(":")[2][0]): value
        for (epoch, node, name), value in rows.items()
        if not name.startswith(("app ", "central"))
    }
    assert {name for epoch, node, name in logged if (epoch, node) == (1, 1)} == {"ret", "est", "det", "unh"}


def test_two_cost_much_less_than_twice_one(tmp_path):
    costs = quantities.costs(tmp_path, (3, 2), {"method": "gather"})
    assert all(one <= two < 1.4 * one for one, two in costs.values()), costs


def test_nodes_with_different_sensors_give_what_they_measure(tmp_path):
    drivers = ["sht3x", "bme280", "ds18b20", "sht4x", "none", "sht3x"]
    sensor = {"replay": None, "quantity": list(BOTH), "spread": {"humidity": 20}}
    columns = {"driver": drivers, "pin": ["", "", 4, "", "", ""]}
    sites.write_project(tmp_path, PLACES, [], columns, sensor=sensor, task={"method": "gather"})
    temperature, humidity = design_for(load_project(tmp_path)).blueprint.parts.values()
    assert temperature.arrays["sensing"].tolist() == [driver != "none" for driver in drivers]
    assert humidity.arrays["sensing"].tolist() == [driver not in ("none", "ds18b20") for driver in drivers]
    assert (temperature.tolerance, humidity.tolerance) == pytest.approx((0.005, 0.02))


def test_a_list_of_one_is_one(tmp_path):
    site(tmp_path)
    named, listed = (
        design_for(load_project(tmp_path, {"sensor.quantity": quantity, "task.tolerance": tolerance}))
        for quantity, tolerance in (("humidity", 0.1), (["humidity"], {"humidity": 0.1}))
    )
    assert listed.id == named.id and not listed.parts and listed.blueprint.names[0] == "estimate"


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (
            {"task": {"kind": "budget", "total": 3}},
            "sensor.quantity.*budget.*one answer.*average and field can",
        ),
        ({"task.tolerance": {"humdity": 1}}, "task.tolerance.*humdity.*Did you mean.*humidity"),
        ({"task.tolerance": {"humidity": -1}}, "task.tolerance"),
        ({"task.rounds": {"humidity": 50}}, "task.rounds"),
        ({"task.sensors": {"humidity": 6}}, "the 5 available.*about humidity"),
        ({"sensor.quantity": ["humidity", "humidity"]}, "sensor.quantity.*twice"),
        ({"sensor.quantity": []}, "sensor.quantity"),
        ({"sensor.quantity": ["humidity", "pressure"]}, "no table to replay holds pressure"),
        ({"sensor.typical": 20}, "sensor.typical.*which quantity"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(tmp_path, overrides, words):
    with pytest.raises(FieldmeshError, match=words):
        design_for(load_project(site(tmp_path), overrides))


def test_a_model_is_learned_for_each_quantity_from_a_run_of_both(tmp_path):
    readings = {name: np.tile(values, (4, 1)) for name, values in BOTH.items()}
    site(tmp_path, readings, task={"method": "auto", "basis": {"temperature": "auto"}, "alarm": "auto"})
    with sites.emulate(tmp_path, engine="model") as run:
        replayed = run.design
    learned = design_for(load_project(tmp_path, {"task.learn_from": "0.run"}))
    for quantity, part in learned.blueprint.parts.items():
        assert part.scalars["offset"] == pytest.approx(np.nanmedian(readings[quantity]), rel=1e-3)
        assert part.tolerance == pytest.approx(replayed.blueprint.parts[quantity].tolerance)
