"""Small generated projects, and a way to emulate them."""

import json

import numpy as np

from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_hil.emulator import engines


def grid(columns=4, rows=3, seed=0):
    places = np.array([(x, y) for y in range(rows) for x in range(columns)], float)
    return np.round(6 * places + np.random.default_rng(seed).uniform(-1.2, 1.2, places.shape), 2)


def field_readings(positions, epochs=8, level=20.0, seed=0):
    """A tilting plane with noise, and node 2 reading high."""
    random = np.random.default_rng(seed)
    centred = (positions - positions.mean(axis=0)) / np.maximum(np.ptp(positions, axis=0), 1)
    values = level + random.normal(0, 2, (epochs, 1)) + random.normal(0, 3, (epochs, 2)) @ centred.T
    values += random.normal(0, 0.2, values.shape)
    values[:, 2:3] += 6
    return np.round(values, 2).astype(np.float32).astype(float)


def write_project(folder, positions, readings, columns=None, ids=None, **sections):
    """Node i has the id str(i). Sections are dicts that update a plane fit with Huber's cost at 15 m."""
    folder.mkdir(parents=True, exist_ok=True)
    quoted = ['"' + name.replace('"', '""') + '"' for name in ids] if ids else map(str, range(len(positions)))
    names, columns = list(quoted), columns or {}
    rows = [["id", "x", "y", *columns], *zip(names, *positions.T, *columns.values(), strict=True)]
    (folder / "nodes.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    rows = [
        ["time", *names],
        *([k, *("" if np.isnan(v) else v for v in row)] for k, row in enumerate(readings)),
    ]
    (folder / "readings.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    settings = {
        "network": {"nodes": "nodes.csv", "range_m": 15},
        "sensor": {"replay": "readings.csv"},
        "task": {"kind": "field", "basis": "plane", "cost": "huber", "width": 1.0, "alarm": 3.0},
        "board": {},
    }
    if sections.get("task", {}).get("kind", "field") != "field":
        settings["task"] = {}
    if "power" in sections:
        settings["power"] = {}
    write_settings(folder, {name: keys | sections.get(name, {}) for name, keys in settings.items()})
    return folder


def write_quantities(folder, positions, by_quantity, **sections):
    """Like `write_project`, with a column of readings for each node and quantity, and the task's defaults."""
    task = dict.fromkeys(("cost", "width", "alarm")) | sections.pop("task", {})
    sensor = {"quantity": list(by_quantity)} | sections.pop("sensor", {})
    write_project(folder, positions, [], sensor=sensor, task=task, **sections)
    header = [f"{node}:{name}" for name in by_quantity for node in range(len(positions))]
    rows = (
        [k, *("" if np.isnan(v) else v for v in row)]
        for k, row in enumerate(np.hstack([*by_quantity.values()]))
    )
    lines = (",".join(map(str, row)) + "\n" for row in [["time", *header], *rows])
    (folder / "readings.csv").write_text("".join(lines))
    return folder


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)


def write_settings(folder, settings):
    lines = []
    for name, keys in settings.items():
        lines += [f"[{name}]", *(f"{key} = {_toml(v)}" for key, v in keys.items() if v is not None)]
    (folder / "fieldmesh.toml").write_text("\n".join(lines) + "\n")


def emulate(folder, overrides=None, **options):
    project = load_project(folder, overrides)
    path = folder / f"{len(list(folder.glob('*.run')))}.run"
    engines.emulate(project, design_for(project), path, **options)
    return Run(path)


def estimates(run):
    """(epochs, nodes) arrays: the estimates, and whether each is settled."""
    epochs = list(run.epochs())
    return np.array([e.values[:, 0] for e in epochs]), np.array([e.settled for e in epochs])
