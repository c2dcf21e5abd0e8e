"""Writes the surface of a release. Run it with that release's own interpreter, after making its samples:

    python -m pytest tests/released/freeze.py --noconftest -o pythonpath=tests

It is run by pytest because part of the surface is a fixture. It writes vN.json for the newest folder
tests/stored/vN, and never replaces a file. Add what the release's manual newly teaches to the tables here.
"""

import importlib
import itertools
import json
import pkgutil
import shutil
from contextlib import suppress
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from released import surface

KINDS = ("average", "budget", "collaboration", "field", "precoding", "regression", "separation")

# What the manual and the examples teach, beyond every `__all__`.
TAUGHT = {
    "fieldmesh.errors": "FieldmeshError ArgumentError",
    "fieldmesh.report.parts": "Part label",
    "fieldmesh.tasks.model": "Model Trial flood_rounds per_node reach rounds_to_settle",
    **{f"fieldmesh.tasks.{kind}": "Task" for kind in KINDS},
    "fieldmesh_node.node": "Node",
    "fieldmesh_node.record": "SETTLED MOVING SILENCE RUNAWAY LEFT_OUT MISSED UNDETERMINED INEXACT "
    "PRESENT ABSENT TOO_WIDE READING RESULT HEALTH BOOT",
    "fieldmesh_node.tasks": "NodeTask",
    "fieldmesh_node.tasks.precoding": "Task",
}
# Of these, the other members are the kernel's own business.
ONLY_MEMBERS = {
    "fieldmesh_node.node.Node": "poll receive records deadline",
    "config": "design node name neighbours params rounds window",
    "mesh": "__call__ backend",
}

PROFILES = [prefix + chip for prefix in ("", "esp32") for chip in ("s2", "s3", "c3", "c6")] + ["esp32"]
OWN_PROFILE = """version = 1
chip = "esp32h9"
heap_bytes = 200_000
[image]
flash_offset = 0
chip_id = 99
download_page = "the maker's page"
[pins]
digital = [1, 2]
adc = [3]
adc_shared = [4]
scl = 1
sda = 2
"""
FAULTS = (
    "loss cut partition deaf silence reboot death stall clock stuck drift missing duplicate late damage "
    "forge replay foreign"
)
FAULT_PLACES = [{}, {"node": "desk"}, {"nodes": ["desk", "door"]}, {"link": ["desk", "door"]}]
FAULT_AMOUNTS = [{}, {"share": 0.5}, {"share": 0.5, "burst": 3}, {"ppm": 50}, {"value": 1.5}]
FAULT_TIMES = [{"epoch": 3, "round": 2, "rounds": 4}, {"epoch": 3, "epochs": 2}]

# Values to try for each key of a project, by the type in its schema.
TRIED = {
    "boolean": [True, False],
    "integer": [0, 1, 2, 50, 5000],
    "number": [-1.5, 0, 0.5, 2, 1e6],
    "string": ["a.py", "UTC", "cp1252", "QIT"],
    "array": [["a", "b"], [1, 2], [0.5, 2.5], [[1, 0.5], [0.5, 1]], "a"],
    "object": [{"node": 1, "value": "Soil"}, {"power": 1.5}],
}
NEEDED = {"budget": {"total": 1}}


def exported_names():
    for package in ("fieldmesh", "fieldmesh_hil"):
        path = importlib.import_module(package).__path__
        inner = [each.name for each in pkgutil.walk_packages(path, f"{package}.") if each.ispkg]
        for module in (package, *inner):
            yield from (
                f"{module}.{name}" for name in getattr(importlib.import_module(module), "__all__", ())
            )


def narrowed(descriptions):
    for name in descriptions.keys() & ONLY_MEMBERS.keys():
        members = descriptions[name]["members"]
        descriptions[name]["members"] = {member: members[member] for member in ONLY_MEMBERS[name].split()}
    return descriptions


def accepted(attempt, candidates):
    found = []
    for candidate in candidates:
        with suppress(FieldmeshError):
            attempt(candidate)
            found += [] if json.dumps(candidate) in map(json.dumps, found) else [candidate]
    return found


def values_to_try(schema):
    for option in schema.get("anyOf", [schema]):
        yield from option.get("enum") or TRIED.get(option.get("type"), ())
        yield from (option[bound] for bound in ("minimum", "maximum") if bound in option)


def keys_of(folder, section, beside):
    """For each key: values that it takes, and what it is when absent."""
    plain = surface.project_setting(folder, section, beside)
    found = {}
    for key, schema in type(plain).model_json_schema()["properties"].items():
        takes = accepted(
            lambda value, key=key: surface.project_setting(folder, section, beside | {key: value}),
            values_to_try(schema),
        )
        assert takes, f"add a value that {key} takes to TRIED"
        found[key] = {"takes": takes} | ({} if key in beside else {"absent": getattr(plain, key)})
    return {"section": section, "beside": beside, "keys": found}


def one_line_each(frozen):
    """JSON with a line for each name, so that it can be searched."""
    parts = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()) + "\n}"
        for part, items in frozen.items()
    ]
    return "{\n" + ",\n".join(parts) + "\n}\n"


def test_write_the_frozen_file(mesh, pytestconfig, tmp_path):
    version = max((path.name for path in surface.STORED.glob("v*")), key=lambda name: int(name[1:]))
    example = shutil.copytree(surface.EXAMPLE, tmp_path / "example")
    taught = [f"{module}.{name}" for module, names in TAUGHT.items() for name in names.split()]
    names = sorted({*exported_names(), *taught})
    python = surface.python_names(names)
    assert list(python) == names

    samples = {load_project(path).kind: path for path in sorted(surface.STORED.glob(f"{version}/tasks/*"))}
    network, site = mesh(example), tmp_path / "site"
    faults = [
        {"kind": kind, **place, **amount, **time}
        for kind, place, amount, time in itertools.product(
            FAULTS.split(), FAULT_PLACES, FAULT_AMOUNTS, FAULT_TIMES
        )
    ]
    faults = accepted(lambda keys: surface.schedule_fault(network, tmp_path, keys), faults)
    frozen = {
        "python": narrowed(python),
        "handed": narrowed(surface.handed_objects(mesh, example)),
        "plugin": surface.plugin_options(pytestconfig),
        "commands": surface.commands(),
        "report": {
            (name := samples[kind].relative_to(surface.STORED).as_posix()): surface.report_keys(
                name, tmp_path
            )
            for kind in KINDS
        },
        "project": {section: keys_of(site, section, {}) for section in ("network", "sensor", "board")}
        | {kind: keys_of(site, "task", {"kind": kind, **NEEDED.get(kind, {})}) for kind in KINDS},
        "profiles": dict.fromkeys(PROFILES) | {"own": OWN_PROFILE},
        "faults": {kind: [keys for keys in faults if keys["kind"] == kind] for kind in FAULTS.split()},
    }
    assert all(frozen["faults"].values())
    with Path(__file__).with_name(f"{version}.json").open("x") as file:
        file.write(one_line_each(frozen))
