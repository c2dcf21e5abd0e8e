"""The user's app in the emulator: what it is given, what it can do, and what becomes of its faults."""

import ast
import csv
import shutil
import textwrap
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from fieldmesh.contract.lookup import task_named
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.report.findings import findings
from fieldmesh.runs import Run
from fieldmesh.runs.export import export_csv
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_hil.emulator.faults import Fault
from support.fleet import small
from support.mixtures import bursts, designed, emulated, mixed, write_project
from support.projects import write

EXAMPLES = Path(__file__).parents[3] / "examples"
TELL = "def on_result(result):\n    print((result.epoch, result.node, result.settled, result.values))\n"


def with_app(folder, source, **files):
    """Nodes a, b and c in a line, which find their mean."""
    for name, text in {"app": source, **files}.items():
        write(folder / f"{name}.py", textwrap.dedent(text).lstrip())
    return small(folder, board='app = "app.py"')


def two_quantities(folder):
    """Node a has no humidity."""
    small(folder)
    rows = [
        f"{60 * i},{node},{20 + i + j},{50 - j if j else ''}"
        for i in range(3)
        for j, node in enumerate("abc")
    ]
    write(folder / "both.csv", "\n".join(["time,node,temperature,humidity", *rows]))
    file, keys = folder / "fieldmesh.toml", 'replay = "both.csv"\nquantity = ["temperature", "humidity"]'
    write(file, file.read_text().replace('replay = "readings.csv"', keys))


def told(capsys):
    return [ast.literal_eval(line) for line in capsys.readouterr().out.splitlines()]


def faults_of(run):
    return [(fault.epoch, fault.node, fault.kind, fault.place) for fault in run.app_faults]


@pytest.mark.parametrize(
    "kind", ["fan", "several", "own-task", "average", "budget", "regression", "collaboration", "precoding"]
)
def test_the_app_is_called_once_an_epoch_with_what_export_writes(tmp_path, capsys, kind):
    if (EXAMPLES / kind).is_dir():
        shutil.copytree(EXAMPLES / kind, tmp_path, dirs_exist_ok=True)
    elif kind == "several":
        two_quantities(tmp_path)
    else:
        task_named(kind).write_starter(tmp_path)
    write(tmp_path / "app.py", TELL)
    project = load_project(tmp_path, {"board.app": "app.py"})
    design = make_design(project)
    ids, epochs = design.network.ids, design.blueprint.scalars.get("steps", 2)
    faults = [Fault.of("missing", node=ids[1], epoch=0, epochs=1)] * (kind in ("fan", "several", "average"))
    faults += [Fault.of("deaf", node=ids[0 if kind == "several" else -1], epoch=epochs - 1)]
    emulate(project, design, tmp_path / "a.run", epochs=epochs, faults=faults)
    calls = [call for call in told(capsys) if call[0] < epochs]
    exported = defaultdict(dict)
    with Run(tmp_path / "a.run") as run:
        export_csv(run, tmp_path / "a.csv", everything=True)
        verdicts = [(e.number, *pair) for e in run.epochs() for pair in zip(ids, e.settled, strict=True)]
    for epoch, _, node, name, value in list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[1:]:
        if name.partition(":")[0] not in ("central", "left_out", "set aside") and value != "nan":
            exported[int(epoch), node][name] = float(value)
    assert sorted(call[:3] for call in calls) == sorted(verdicts)
    assert {settled for *_, settled in verdicts} == {True, kind == "precoding"}  # which needs no neighbour
    for epoch, node, _, values in calls:
        assert values == pytest.approx(exported[epoch, node], rel=1e-6)


def test_the_app_gets_the_separated_signal_and_the_exported_weights(tmp_path, capsys):
    sources = bursts(length=600)
    write_project(tmp_path, mixtures="m.csv", truth=None, samples=600)
    np.savetxt(tmp_path / "m.csv", 1.5 + mixed(sources).T / 10, "%.6f", ",")
    write(tmp_path / "app.py", TELL.replace("result.settled", "[list(result.separated(i)) for i in (0, 1)]"))
    adc = {"sensor__driver": "adc", "sensor__pin": 34}
    project, design = designed(tmp_path, **adc, task__sources=2, board__app="app.py")
    with emulated(project, design) as run:
        calls = told(capsys)
        assert len(calls) == 4
        for _, node, separated, values in calls:
            assert np.abs(np.corrcoef(separated, sources)[:2, 2:]).max(axis=0).min() > 0.98
            exported = run.task.quantities(design, run.epoch(0), design.network.ids.index(node))
            assert values == pytest.approx(dict(exported), rel=1e-6)


def test_each_node_has_its_own_modules_pins_and_files_and_a_reboot_leaves_only_the_files(mesh, tmp_path):
    app = """
        from parts import counter
        from machine import Pin

        lamp = Pin(2, Pin.OUT)
        with open("boots.txt", "a") as file:
            file.write("x")

        def on_result(result):
            counter.calls += 1
            lamp.toggle()
            with open("/boots.txt") as file:
                result.log(calls=counter.calls, boots=len(file.read()))
    """
    with_app(tmp_path, app, **{"parts/counter": "from .first import calls", "parts/first": "calls = 0"})
    network = mesh(tmp_path, seed=1)
    run = network.run(epochs=3)
    assert run.logged["calls"].tolist() == [[1] * 3, [2] * 3, [3] * 3]
    assert run.pin(2).tolist() == [[1] * 3, [0] * 3, [1] * 3]
    assert np.isnan(run.pin(4)).all() and not run.app_faults
    network.fault("reboot", node="c")
    run = network.run(epochs=4)
    assert run.logged["boots"][-1].tolist() == [1, 1, 2]
    assert run.logged["calls"][-1, 0] == 7 and np.nanmin(run.logged["calls"][:, 2]) == 1


@pytest.mark.parametrize(
    ("statement", "place", "words"),
    [
        ("helper.fail()", "helper.py, line 2", "raised ZeroDivisionError"),
        ("raise SystemExit('é' * 200)", "app.py, line 5", "raised SystemExit: ééé"),
        ("machine.Pin(34, machine.Pin.OUT)", "app.py, line 5", "can only be input"),
        ("machine.PWM(25).duty_u16(0.5)", "app.py, line 5", "can't convert float to int"),
        ("machine.I2C(0)", "app.py, line 5", "the emulator has no machine.I2C"),
        ("result.separated()", "app.py, line 5", "only separation"),
        ("result.log(**{'v%d' % i: i for i in range(30)})", "app.py, line 5", "no room to log"),
        ("[bytearray(4096) for _ in range(10**9)]", "app.py, line 5", "raised MemoryError"),
        ("time.sleep_ms(150)", "app.py, line 2", "overran: it took 150 ms, and app_ms allows 100"),
    ],
)
def test_a_mistake_is_named_and_costs_one_call(mesh, tmp_path, statement, place, words):
    app = f"""
        import machine, time, helper
        def on_result(result):
            result.log(before=1)
            if (result.node, result.epoch) == ("b", 1):
                {statement}
    """
    with_app(tmp_path, app, helper="def fail():\n    return 1 / 0")
    run = mesh(tmp_path, seed=1).run(epochs=3)
    assert [(fault.epoch, fault.node, fault.place) for fault in run.app_faults] == [(1, "b", place)]
    assert words in str(run.app_faults[0])
    assert run.settled.all() and (run.logged["before"] == 1).all()


@pytest.mark.parametrize(
    ("lines", "kind", "line"),
    [
        (["while True: pass"], "hung", 6),
        (["while True:", "    try: time.sleep(1)", "    except: continue"], "hung", 7),
        (["try: time.sleep(3600)", "except: pass"], "hung", 6),
        (["[0 for _ in iter(lambda: time.sleep_ms(1), 1)]"], "hung", 6),
        (["machine.reset()"], "restarted", 6),
    ],
)
def test_after_a_hang_the_node_runs_without_the_app_and_then_tries_again(mesh, tmp_path, lines, kind, line):
    app = """
import machine, time
valve = machine.Pin(4, machine.Pin.OUT, value=0)
def on_result(result):
    valve.on()
    if (result.node, result.epoch) == ("c", 1):
"""
    with_app(tmp_path, app + "".join(f"        {text}\n" for text in lines))
    run = mesh(tmp_path, seed=1).run(epochs=25)
    hang, *pause = faults_of(run)
    assert hang == (1, "c", kind, f"app.py, line {line}")
    back = pause[0][0]
    assert pause == [(back + i, "c", "suspended", "app.py") for i in range(4)]
    assert (run.marks[1:back, 2] == "absent").all() and run.settled[back + 2 :].all()
    assert run.pin(4)[back : back + 6, 2].tolist() == [0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("app", "words"),
    [
        ("import time\ndef on_result(result):\n    time.sleep(99)", "app.py, line 3: the app hung, and"),
        (
            "import time\ntime.sleep(99)\ndef on_result(result): pass",
            "line 2: the app hung as it was imported",
        ),
        ("import time\ndef on_result(result):\n    time.sleep(3)", "app.py, line 2: the app overran"),
    ],
)
def test_an_app_that_always_holds_every_node_up_is_tried_ever_more_seldom(tmp_path, app, words):
    project, design = with_app(tmp_path, app)
    emulate(project, design, tmp_path / "a.run", epochs=45)
    with Run(tmp_path / "a.run") as run:
        tries = [fault.epoch for fault in run.app_faults() if fault.node == "a" and fault.kind != "suspended"]
        assert len(tries) == 4 and (np.diff(tries) >= [4, 8, 16]).all()
        assert run.summary.settled_epochs > 25
        assert any(words in finding.text and not finding.good for finding in findings(run))


def test_an_import_that_raises_is_reported_and_logged_values_are_exported(tmp_path):
    app = """
        with open("tries", "a") as file:
            assert file.write("x") and file.tell() > 2, "not yet"
        def on_result(result):
            result.log(twice=2 * result.values["reading"], on=True)
    """
    project, design = with_app(tmp_path, app)
    emulate(project, design, tmp_path / "a.run", epochs=2)
    with Run(tmp_path / "a.run") as run:
        export_csv(run, tmp_path / "a.csv")
        (text,) = [finding.text for finding in findings(run) if not finding.good]
    assert text.startswith("app.py, line 2: the app raised AssertionError: not yet (nodes a, b, c; 3 times")
    rows = [row for row in csv.reader((tmp_path / "a.csv").read_text().splitlines()) if row[3][:4] == "app "]
    assert [(row[0], *row[2:]) for row in rows[:2]] == [
        ("1", "a", "app on", "1.0"),
        ("1", "a", "app twice", "42.0"),
    ]


@pytest.mark.parametrize(("sleep", "calls"), [("auto", [1, 2, 3]), ("deep", [1, 1, 1])])
def test_light_sleep_keeps_the_apps_variables_and_deep_sleep_does_not(tmp_path, sleep, calls):
    app = """
        import machine
        epochs = []
        def on_result(result):
            epochs.append(result.epoch)
            result.log(calls=len(epochs))
    """
    with_app(tmp_path, app)
    project = load_project(tmp_path, {"sensor.period_s": 3600, "power.sleep": sleep, "power.mains": ["a"]})
    design = make_design(project)
    assert any("hardware of nodes b and c" in text for text in design.warnings)
    emulate(project, design, tmp_path / "a.run", epochs=3)
    with Run(tmp_path / "a.run") as run:
        counts = [[run.logged(epoch)[node]["calls"] for epoch in range(3)] for node in range(3)]
    assert counts == [[1, 2, 3], calls, calls]
