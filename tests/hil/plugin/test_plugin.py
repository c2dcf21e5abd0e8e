"""The pytest plugin, used as its users use it, on the examples' projects."""

import math
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

from fieldmesh import FieldmeshError
from fieldmesh.fleet import Remote
from fieldmesh.runs import Run
from fieldmesh_hil.emulator.faults import KINDS
from fieldmesh_hil.emulator.narrow import WideInteger
from fieldmesh_hil.emulator.rerun import rerun
from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_node.frame import airtime_us
from support.boards import wait_for

pytest_plugins = ["pytester"]

EXAMPLES = Path(__file__).parents[3] / "examples"
ROOM = np.loadtxt(EXAMPLES / "testing/readings.csv", delimiter=",", skiprows=1, usecols=range(1, 6))
PLACES = np.loadtxt(EXAMPLES / "testing/nodes.csv", delimiter=",", skiprows=1, usecols=(1, 2))


def copy_examples(folder):
    for name in ("testing", "own-task"):
        shutil.copytree(EXAMPLES / name, folder / name, ignore=shutil.ignore_patterns(".*", "*.key"))
    return folder


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    return copy_examples(tmp_path_factory.mktemp("examples")) / "testing"


class KeepImports:
    """pytester forgets the modules that a run has imported, but compiled ones cannot be imported twice."""

    def __init__(self):
        self.modules = {}

    def pytest_unconfigure(self):
        self.modules |= {name: module for name, module in sys.modules.items() if "test_" not in name}

    def restore(self):
        sys.modules.update(self.modules)


@pytest.fixture
def imports():
    yield (kept := KeepImports())
    kept.restore()


@pytest.fixture
def run_pytest(imports, pytester):
    """Runs pytest beside copies of the examples; with `source`, on that as a test file of own-task."""
    copy_examples(pytester.path)

    def run(*arguments, source=None):
        if source:
            (pytester.path / "own-task/test_it.py").write_text(textwrap.dedent(source))
            arguments = ("own-task/test_it.py", *arguments)
        result = pytester.runpytest_inprocess("-rs", "--import-mode=importlib", *arguments, plugins=[imports])
        imports.restore()
        return result

    return run


# In the emulator


def test_the_plugin_costs_other_projects_nothing():
    code = "import sys, pytest; old = {*sys.modules}; import fieldmesh_hil.plugin"
    code += "; print(*{*sys.modules} - old)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert sorted(loaded.split()) == ["fieldmesh_hil", "fieldmesh_hil.plugin"]


def test_the_examples_pass_in_the_emulator(run_pytest):
    run_pytest("--mesh-seed=1").assert_outcomes(passed=6)
    assert not Path("fieldmesh-failures").exists()


def test_each_call_of_run_scores_its_own_epochs(mesh, room):
    network = mesh(room, seed=1, first=1, cost="squared", task={"width": None})
    one = network.run(epochs=2)
    network.wait()
    network.feed([19, 20, 21, 20, None])
    other = network.run()
    assert (one.epochs, other.epochs, network.epoch) == ([1, 2], [4], 5)
    plane = np.column_stack([np.ones(5), PLACES])
    expected = (plane @ np.linalg.lstsq(plane, ROOM[1:3].T)[0]).T
    np.testing.assert_allclose(one.estimates, expected, atol=1e-3)
    np.testing.assert_allclose(one.central, expected, atol=1e-5)
    assert type(one.error) is float and 0 < one.error < 1e-4
    np.testing.assert_array_equal(other.readings, [[19, 20, 21, 20, np.nan]])
    assert other.estimate("stove") == pytest.approx(
        plane[4] @ np.linalg.lstsq(plane[:4], [19, 20, 21, 20])[0], abs=2e-3
    )

    sent = other.counters["sent"]
    assert 1.5 * sent.sum() < one.counters["sent"].sum()
    np.testing.assert_allclose(other.airtime_s, sent * airtime_us(44) / 1e6, rtol=0.02)
    assert 0 < other.converge_rounds <= sent.min()
    assert other.converge_s == pytest.approx(other.converge_rounds * 0.03)


def test_with_nothing_to_score_the_error_is_infinite(mesh, room):
    network = mesh(room, seed=1)
    network.fault("death", nodes=network.nodes)
    run = network.run()
    assert (run.error, run.converge_s, run.mark("door")) == (math.inf, math.inf, "absent")


@pytest.mark.parametrize("kind", KINDS)
def test_every_fault_starts_at_once_shows_and_heals(mesh, room, kind):
    keys = {"share": 0.9, "link": ["door", "desk"], "nodes": "desk", "ppm": 9000, "value": 1}
    networks = [mesh(room, seed=2) for _ in range(2)]
    for network in networks:
        network.wait()
    fault = networks[0].fault(kind, **{key: keys[key] for key in KINDS[kind][0]})
    struck, calm = (network.run(epochs=2) for network in networks)
    assert struck.wrong == 0
    told = [repr((run.estimates.tolist(), run.counters, run.converge_rounds)) for run in (struck, calm)]
    assert told[0] != told[1] or kind == "clock"  # whose clock is simply followed
    networks[0].heal(None if kind == "reboot" else fault)
    networks[0].wait(epochs=2)
    assert networks[0].run().settled.all()


def test_a_scheduled_fault_waits_for_its_epoch(mesh, room):
    network = mesh(room, seed=1)
    fault = network.fault("missing", node="door", epoch=2, epochs=1)
    with pytest.raises(FieldmeshError, match="yet to start"):
        network.heal(fault)
    readings = np.concatenate([network.run(epochs=2).readings[:, 0] for _ in range(2)])
    assert np.isnan(readings).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda mesh, room: mesh("nowhere.toml"), "nowhere.toml"),
        (lambda mesh, room: mesh(room, loss=20), "loss"),
        (lambda mesh, room: mesh(room, widht=2), "width"),
        (lambda mesh, room: mesh(room, task="field"), "as a dict"),
        (lambda mesh, room: mesh(room, seed=-1), "seed is -1"),
        (lambda mesh, room: mesh(room).run(epochs=0), "epochs is 0"),
        (lambda mesh, room: mesh(room).feed({"roof": 1}), "no node 'roof'"),
        (lambda mesh, room: mesh(room).feed({"door": "warm"}), "give numbers"),
        (lambda mesh, room: mesh(room).feed([1, 2]), "5 values"),
        (lambda mesh, room: mesh(room).fault("deaf", node="roof"), "names node 'roof'"),
    ],
)
def test_mistakes_are_named(mesh, room, mistake, message):
    with pytest.raises(FieldmeshError, match=message):
        mistake(mesh, room)


def test_a_users_own_task_is_checked_for_wide_integers_and_redesigned_when_edited(mesh, tmp_path):
    folder = copy_examples(tmp_path) / "own-task"
    assert mesh(folder, seed=1, single_precision=True).run().settled.all()
    source = (folder / "my_node.py").read_text()
    (folder / "my_node.py").write_text(source.replace("return 4", "return (4 << 30) >> 30"))
    assert mesh(folder, seed=1).run().settled.all()
    with pytest.raises(WideInteger, match=r"my_node\.py, line \d+"):
        mesh(folder, single_precision=True).run()


def test_a_path_is_sought_beside_the_test_and_then_in_the_working_directory(run_pytest):
    shutil.copytree("testing", "own-task/shadowed")
    shutil.copytree("own-task", "shadowed", ignore=shutil.ignore_patterns("shadowed"))
    source = """
        def test_it(mesh):
            assert len(mesh("fieldmesh.toml").nodes) == 3
            assert len(mesh("testing/fieldmesh.toml").nodes) == len(mesh("shadowed").nodes) == 5
    """
    run_pytest(source=source).assert_outcomes(passed=1)


def test_a_failed_test_leaves_its_run_report_and_capture_and_a_command_that_repeats_it(run_pytest):
    source = """
        import pytest

        @pytest.mark.parametrize("name", ["a/b c"])
        def test_it(mesh, name):
            network = mesh("fieldmesh.toml", loss=0.3, pcap="air.pcap")
            network.fault("deaf", node="north", epoch=1)
            assert network.run(epochs=2).settled.all()
    """

    def evidence(result):
        result.assert_outcomes(failed=1)
        found = dict(re.findall(r"^  (run|report|repeat): +(.*)", result.stdout.str(), re.MULTILINE))
        assert found["run"].startswith("fieldmesh-failures/test_it")
        assert "deaf" in Path(found["report"]).read_text()
        with Run(found["run"].split()[0]) as run:
            assert run.numbers == [0, 1]
            return found["repeat"], list(run.records()), Path("air.pcap").read_bytes()

    first = evidence(run_pytest(source=source))
    assert re.search(r"--mesh-seed=\d+", first[0])
    assert evidence(run_pytest(*shlex.split(first[0])[1:])) == first
    assert evidence(run_pytest("--mesh-seed=1000001", source=source))[1:] != first[1:]


@pytest.mark.parametrize("options", [["--mesh=boards"], ["--mesh=mixed"], ["--mesh-port", "COM3"]])
def test_options_that_need_each_other(run_pytest, options):
    result = run_pytest(*options)
    assert result.ret == pytest.ExitCode.USAGE_ERROR
    result.stderr.fnmatch_lines(["*--mesh* needs --mesh*"])


# On boards


def test_the_example_of_an_own_task_passes_on_virtual_boards(run_pytest, program):
    program("micropython")
    run_pytest("own-task", "--mesh=virtual", "--mesh-seed=1", "-k", "learns").assert_outcomes(passed=1)


def test_virtual_boards_die_return_are_cut_off_and_log_their_inputs(run_pytest, program):
    program("micropython")
    source = """
        def test_it(mesh):
            network = mesh("fieldmesh.toml", period_s=2, log_inputs={"north": "north.inputs"})
            network.fault("death", node="south", epochs=1)
            network.fault("cut", link=["north", "middle"], epoch=1, epochs=2)
            run = network.run(epochs=3)
            assert run.marks[0, 2] == "absent" and not run.settled[[0, 2]].any()
            assert run.estimates[2, 0] == run.readings[2, 0] != run.estimates[2, 1]
            network.heal()
            assert any(network.run().settled.all() for _ in range(10))
            network.fault("forge")
    """
    result = run_pytest("--mesh=virtual", "--mesh-seed=1", source=source)
    result.assert_outcomes(skipped=1)
    result.stdout.fnmatch_lines(["SKIPPED*test_it.py:11: the fault forge needs the emulator: *"])
    with pytest.raises(FieldmeshError, match="--task my_node"):
        rerun(Path("north.inputs"))
    found = rerun(Path("north.inputs"), Path("own-task/my_node.py"))
    assert found.rounds > 30 and found.difference is None


def test_boards_are_fed_silenced_rebooted_and_made_to_drop_frames_over_serial(run_pytest, program):
    program("micropython")
    source = """
        import pytest

        def test_it(mesh):
            network = mesh("fieldmesh.toml", loss=0.2)
            network.feed({"north": 30, "middle": None})
            run = network.run()
            assert run.estimates.tolist() == [[30] * 3] and run.error == 0

            silence = network.fault("silence", node="north")
            run = network.run()
            assert run.readings[0] == pytest.approx([9.2, 3.9, 5.4])  # the second row, as in the emulator
            assert run.estimates[0] == pytest.approx([9.2, 5.4, 5.4]) and not run.settled[0, 1:].any()

            network.heal(silence)
            network.fault("reboot", node="south")
            assert any(network.run().settled.all() for _ in range(10))
            network.fault("deaf", node="north")
            network.fault("partition", node="north")

        def test_too_few_boards(mesh):
            mesh("testing")

        def test_bursts(mesh):
            mesh("fieldmesh.toml", loss=0.2, burst=5)
    """
    with VirtualBoards(3) as boards:
        result = run_pytest("--mesh=boards", *(f"--mesh-port={port}" for port in boards.ports), source=source)
        result.assert_outcomes(skipped=3)
        for reason in ("partition*a serial port cannot", "5 nodes*3 boards", "cannot make bursts"):
            result.stdout.fnmatch_lines([f"SKIPPED*{reason}*"])
        with Remote.open(boards.ports[0]) as north, Remote.open(boards.ports[2]) as south:
            before = north.status()
            assert south.status().boots == before.boots + 1
            assert south.status().dropped > 0  # the loss outlasted the reboot
            wait_for(lambda: north.status().heard > before.heard + 20)
            assert north.status().dropped == before.dropped > 0  # the test has left no fault behind


def test_the_example_of_an_own_task_passes_with_one_node_on_a_cable(run_pytest, program):
    program("micropython")
    with VirtualBoards(1) as boards:
        port = f"--mesh-port=middle={boards.ports[0]}"
        run_pytest("own-task", "--mesh=mixed", port, "--mesh-seed=1").assert_outcomes(passed=2)
        with Remote.open(boards.ports[0]) as board:
            assert (board.status().design, board.status().node) == ("mixed", "middle")
