"""What a release offered still stands. Each vN.json was written by that release, and is never edited."""

import json
import re
import shutil
from pathlib import Path

import pytest

from fieldmesh.errors import FieldmeshError
from released import surface
from support.pages import PAGES

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("v*.json"))}


@pytest.fixture(params=RELEASES)
def frozen(request):
    return RELEASES[request.param]


@pytest.fixture
def example(tmp_path):
    return shutil.copytree(surface.EXAMPLE, tmp_path / "example")


def test_python_names_keep_their_signatures(frozen):
    assert surface.breaks(frozen["python"], surface.python_names(frozen["python"])) == []


def test_objects_handed_to_tests_and_tasks_keep_their_members(frozen, mesh, example):
    assert surface.breaks(frozen["handed"], surface.handed_objects(mesh, example)) == []


def test_the_plugin_keeps_its_options(frozen, pytestconfig):
    assert surface.breaks(frozen["plugin"], surface.plugin_options(pytestconfig)) == []


def test_commands_keep_their_arguments_and_flags(frozen):
    assert surface.breaks(frozen["commands"], surface.commands()) == []


def test_reports_keep_their_keys(frozen, tmp_path):
    today = {sample: surface.report_keys(sample, tmp_path) for sample in frozen["report"]}
    assert surface.breaks(frozen["report"], today) == []


def test_project_keys_keep_their_values_and_defaults(frozen, tmp_path):
    for name, part in frozen["project"].items():
        section, beside = part["section"], part["beside"]
        plain = surface.project_setting(tmp_path, section, beside)
        for key, held in part["keys"].items():
            assert "absent" not in held or getattr(plain, key) == held["absent"], f"{name}: {key}"
            for value in held["takes"]:
                surface.project_setting(tmp_path, section, beside | {key: value})


def test_profiles_keep_their_names_and_keys(frozen, tmp_path):
    for name, text in frozen["profiles"].items():
        assert surface.design_with_profile(tmp_path, name, text).profiles == [name]


def test_fault_schedules_keep_their_kinds_and_keys(frozen, mesh, example):
    network = mesh(example)
    for kind, examples in frozen["faults"].items():
        for keys in examples:
            assert [fault.kind for fault in surface.schedule_fault(network, example, keys)] == [kind]


def test_the_manual_promises_what_is_frozen():
    text = PAGES["docs/compatibility.md"].path.read_text()

    def listed(heading):
        """The code in each row of that section's table."""
        section = text.partition(f"## {heading}\n")[2].partition("\n## ")[0]
        return [re.findall("`(.+?)`", row) for row in section.splitlines() if row.startswith("| `")]

    def held(part):
        return {name for release in RELEASES.values() for name in release[part]}

    names = {f"{module}.{name}" for module, *names in listed("Python names") for name in names}
    assert names == held("python")
    assert {row[0] for row in listed("Objects that your code is handed")} == held("handed")
    commands, options = listed("Commands")
    assert (set(commands[1:]), set(options[1:])) == (held("commands"), held("plugin"))


# That the checks can fail, and that they let additions through.


def released(a, b=1, *, c=2): ...


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, None),
        (lambda a=0, b=1, c=2: None, None),
        (lambda a, *, c=2: None, "has lost b"),
        (lambda a, bee=1, *, c=2: None, "has lost b"),
        (lambda b, a=1, *, c=2: None, "no longer takes a in place 1"),
        (lambda a, d=0, b=1, *, c=2: None, "no longer takes b in place 2"),
        (lambda a, *, b=1, c=2: None, "no longer takes b in place 2"),
        (lambda a, b, *, c=2: None, "now requires b"),
        (lambda a, b=1, *, c=2, d: None, "now requires d"),
        (lambda a, b=1, *, c=3: None, "has the default 3 for c, in place of 2"),
        (7, "can no longer be called"),
    ],
)
def test_a_changed_signature_is_judged(later, complaint):
    found = surface.breaks({"f": surface.describe(released)}, {"f": surface.describe(later)})
    assert found[:1] == ([f"f {complaint}"] if complaint else [])


def test_removing_a_real_name_method_or_flag_is_noticed(monkeypatch):
    monkeypatch.delattr("fieldmesh.tasks.model.flood_rounds")
    monkeypatch.delattr("fieldmesh_node.tasks.precoding.Task.transmit")
    monkeypatch.setattr("fieldmesh_node.record.MOVING", 9)
    python = RELEASES["v1"]["python"]
    assert surface.breaks(python, surface.python_names(python)) == [
        "fieldmesh.tasks.model.flood_rounds is gone",
        "fieldmesh_node.record.MOVING: value was 1, and is 9",
        "fieldmesh_node.tasks.precoding.Task.transmit is gone",
    ]
    commands = surface.commands()
    del commands["scan"], commands["collect"]["members"]["--append"]
    assert surface.breaks(RELEASES["v1"]["commands"], commands) == [
        "scan is gone",
        "collect.--append is gone",
    ]


def test_an_unknown_key_is_refused_so_a_removed_one_would_be(mesh, example, tmp_path):
    with pytest.raises(FieldmeshError):
        surface.project_setting(tmp_path, "task", {"kind": "field", "method": "removed"})
    with pytest.raises(FieldmeshError):
        surface.project_setting(tmp_path, "board", {"removed": 1})
    with pytest.raises(FieldmeshError):
        surface.design_with_profile(tmp_path, "own", RELEASES["v1"]["profiles"]["own"] + "removed = 1\n")
    with pytest.raises(FieldmeshError):
        surface.schedule_fault(mesh(example), example, {"kind": "death", "node": "desk", "removed": 1})
