import errno
import os
from dataclasses import replace

import pytest
import serial

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Remote, bundle, collect_run, deploy_boards, session
from fieldmesh.fleet.deploy import Releases
from fieldmesh.fleet.link import Link
from fieldmesh.fleet.repl import Repl
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_node import record
from support.boards import wait_for
from support.fleet import on_board, put, reading, small, status, unpacked

OWN_MAIN = """
import machine, time
watchdog = machine.WDT(timeout=2500)
print('my own program')
while True:
    watchdog.feed()
    time.sleep_ms(50)
"""
OWN_NODE_TASK = """
from fieldmesh_node.tasks import NodeTask
class Task(NodeTask):
    def begin(self, epoch, reading, without, level): self.value = 2 * reading[0]
    def send(self, frame, at): return 0
    def step(self): return True
    def result(self): return [self.value]
"""
OWN_HOST_TASK = """
from fieldmesh.tasks import Blueprint, HostTask
class Task(HostTask):
    def plan(self, project, network, progress): return Blueprint("doubler.py", 8, 0, ["estimate"], 1e-3)
    def node_params(self, design, node): return {}
    def central(self, design, epoch, without): return 2 * epoch.readings
"""


@pytest.fixture
def board(program):
    program("micropython")
    with VirtualBoards(1) as boards:
        yield boards[0]


def test_a_release_holds_its_own_task_and_driver_only(tmp_path):
    code = Releases(*small(tmp_path, sensor='driver = "sht3x"')).of(0, 6).code
    names = {path.removeprefix("fieldmesh_node/").removesuffix(".mpy") for path in code}
    assert {"board/loop", "node", "tasks/field/gather", "tasks/field/estimator", "sensors/sht3x"} <= names
    assert not names & {
        "tasks/field/sums",
        "tasks/field/dispo",
        "sensors/replay",
        "sensors/bme280",
        "programs/installer",
        "programs/survey",
    }
    assert all(data[:2] == b"M\x06" for data in code.values())


def test_own_task_brings_what_it_imports_and_is_checked_first():
    found = bundle.sources([], {"mine.py": "from fieldmesh_node.tasks.field import robust_fit\n"})
    assert {"mine.py", "fieldmesh_node/tasks/field/robust_fit.py", "fieldmesh_node/record.py"} <= set(found)
    with pytest.raises(FieldmeshError, match=r"mine\.py, line 2: MicroPython cannot compile"):
        bundle.for_board({"mine.py": "x = 1\nmatch x:\n    case 1: pass\n"}, 6)


def test_a_users_own_task_runs_on_a_board(board, tmp_path):
    small(tmp_path, count=1)
    (tmp_path / "doubler.py").write_text(OWN_NODE_TASK)
    (tmp_path / "host.py").write_text(OWN_HOST_TASK)
    settings = (tmp_path / "fieldmesh.toml").read_text().partition("[task]")[0]
    (tmp_path / "fieldmesh.toml").write_text(settings + '[task]\nkind = "host.py"\n')
    project = load_project(tmp_path)
    design = design_for(project)
    deploy_boards(project, design, [board.port], first=2).check()
    collect_run(project, design, [board.port], tmp_path / "own.run", epochs=1, seconds=60)
    with Run(tmp_path / "own.run") as run:
        assert run.epoch(2).values[0, 0] == 2 * reading(2, 0)


def test_only_what_changed_is_sent_and_damage_is_mended(mesh):
    board = mesh.boards[0]

    def sent(project, design):
        return deploy_boards(project, design, [board.port]).check().boards[0].sent_bytes

    assert sent(mesh.project, mesh.design) == 0
    code = on_board(board, "[n for n in __import__('os').listdir('/fieldmesh') if n.startswith('code')][0]")
    put(board, {f"/fieldmesh/{code}/fieldmesh_node/plan.mpy": "damaged"})
    release = Releases(mesh.project, mesh.design).of(0, 6)
    assert sent(mesh.project, mesh.design) == len(release.code["fieldmesh_node/plan.mpy"])

    project, design = small(mesh.project.folder, method="sums")
    assert 0 < sent(project, design) < sum(map(len, release.code.values())) / 3
    assert status(board).design == design.id != mesh.design.id
    left = on_board(board, "sorted(n.split('-')[0] for n in __import__('os').listdir('/fieldmesh'))")
    assert left == ["code", "config", "current", "history", "key", "replay", "signer"]


def test_a_board_keeps_the_configs_of_just_the_designs_in_its_log(mesh):
    board, history = mesh.boards[0], "/fieldmesh/history-1"
    status(board)  # so it has logged its boot
    put(board, {f"{history}/0123456789abcdef.config": "of a design that has left the log"})
    deploy_boards(*small(mesh.project.folder, method="sums"), [board.port]).check()
    kept = on_board(board, f"[n for n in __import__('os').listdir('{history}') if n.endswith('.config')]")
    assert kept == [f"{mesh.design.id}.config"]
    assert len(list(mesh.project.folder.glob(".fieldmesh/deployed/*.npz"))) == 2


def test_somebody_elses_main_and_an_upload_that_outlasts_its_watchdog(board, tmp_path):
    project, design = small(tmp_path)
    put(board, {"main.py": OWN_MAIN, "notes.txt": "mine"})
    refusal = deploy_boards(project, design, [board.port]).failed[board.port]
    assert "its main.py is not Fieldmesh's" in refusal and "--yes" in refusal
    assert on_board(board, "sorted(__import__('os').listdir())") == ["boot.py", "main.py", "notes.txt"]

    board.set_baud(115_200)
    before = board.bytes_to_board

    def progress(what, done, total):
        if board.bytes_to_board - before > 3 * 11_520:  # three seconds of the line: longer than the watchdog
            board.set_baud(None)

    outcome = deploy_boards(project, design, [board.port], confirm=lambda ports: True, progress=progress)
    [done] = outcome.check().boards
    assert board.bytes_to_board - before > 3 * 11_520
    assert board.watchdog_resets == 0
    assert status(board).node == "a"
    assert on_board(board, f"[open(n).read() for n in ('notes.txt', {done.saved_main!r})]") == [
        "mine",
        OWN_MAIN,
    ]


def test_boards_keep_their_ids_one_at_a_time_and_on_shuffled_ports(tmp_path, program):
    program("micropython")
    project, design = small(tmp_path, count=2)

    def ids(ports, **options):
        return [board.node for board in deploy_boards(project, design, ports, **options).check().boards]

    with VirtualBoards(3) as boards:
        assert ids([boards[1].port]) == ["a"]
        assert ids([boards[0].port]) == ["b"]
        names = [boards[0].replug(), boards[1].replug()]
        assert ids(names) == ["b", "a"]
        (tmp_path / ".fieldmesh/boards.json").unlink()
        assert ids(names) == ["b", "a"]
        with pytest.raises(FieldmeshError, match=r"every node has a board already.*--node"):
            ids([boards[2].port])
        assert ids([boards[2].port], nodes=["b"]) == ["b"]


def test_bad_ports_get_a_remedy_and_the_others_finish(tmp_path, program, monkeypatch):
    program("micropython")
    project, design = small(tmp_path, count=6)
    real_open = os.open
    with VirtualBoards(5) as boards:
        mute, busy, forbidden, rebooting, plain = boards.ports
        boards[0].never_answer()
        boards[3].reboot_on_open(2.0)

        def guarded_open(path, *arguments, **options):  # file modes would not stop root
            if path == forbidden:
                raise PermissionError(errno.EACCES, "Permission denied")
            return real_open(path, *arguments, **options)

        monkeypatch.setattr(os, "open", guarded_open)
        absent = str(tmp_path / "ttyUSB9")
        with serial.Serial(busy, exclusive=True):
            outcome = deploy_boards(project, design, [*boards.ports, absent])
        assert boards[3].resets >= 1
        assert [(board.port, board.node) for board in outcome.boards] == [(rebooting, "d"), (plain, "e")]
        assert status(boards[4]).design == design.id
    remedies = {mute: "RESET", busy: "Close whatever holds it", forbidden: "dialout", absent: "no such port"}
    assert set(outcome.failed) == set(remedies)
    for port, remedy in remedies.items():
        assert outcome.failed[port].startswith(f"{port}: ") and remedy in outcome.failed[port]


def test_bytes_flipped_in_transit_do_no_harm(board, tmp_path):
    project, design = small(tmp_path)
    for after in (3000, 12_000, 25_000, 40_000):
        board.flip_byte("to_board", after, mask=2)
    board.flip_byte("to_host", 1500, mask=16)
    deploy_boards(project, design, [board.port]).check()
    assert board.bytes_to_board > 40_000 and board.bytes_to_host > 1500
    assert deploy_boards(project, design, [board.port]).check().boards[0].sent_bytes == 0


def test_the_input_buffer_drops_excess_but_none_of_ours(board):
    with Link(board.port) as link:
        repl = Repl(link)
        repl.enter()
        link.write(
            b"import sys,select,time\np=select.poll();p.register(sys.stdin,1);n=0\n"
            b"try:print('go');time.sleep(3600)\nexcept KeyboardInterrupt:pass\n"
            b"while p.poll(0):n+=len(sys.stdin.buffer.read(1))\nprint('got',n)\x04"
        )
        link.read_until(b"go", 20)
        link.write(b"x" * 600 + b"\x03")  # Ctrl-C ends the sleep once all the rest has come
        assert b"got 259" in link.read_until(b"\x04>", 20)
        repl.enter()
        assert repl.evaluate(f"len({'x' * 6000!r})") == 6000


def test_a_reset_amid_the_upload_is_ridden_out(board, tmp_path):
    project, design = small(tmp_path)

    def progress(what, done, total):
        if done > total / 2 and not board.resets:
            board.reset()

    deploy_boards(project, design, [board.port], progress=progress).check()
    assert board.resets == 1 and status(board).design == design.id


def test_source_serves_a_board_that_reads_other_bytecode(board, tmp_path, monkeypatch):
    identify = session.identify
    monkeypatch.setattr(session, "identify", lambda repl: replace(identify(repl), mpy_version=7))
    project, design = small(tmp_path)
    assert not deploy_boards(project, design, [board.port]).check().boards[0].compiled
    assert status(board).design == design.id


def test_what_does_not_fit_is_refused(board, tmp_path):
    outcome = deploy_boards(*small(tmp_path, board="log_kb = 2100"), [board.port])
    assert "kB free" in outcome.failed[board.port] and "log_kb" in outcome.failed[board.port]
    outcome = deploy_boards(*small(tmp_path, sensor='driver = "sht3x"', board='profile = "c3"'), [board.port])
    assert 'profile = "esp32"' in outcome.failed[board.port]
    assert on_board(board, "__import__('os').listdir()") == ["boot.py"]


def test_a_corrupt_file_system_is_named(board, tmp_path):
    board.load_flash(b"\x55" * len(board.save_flash()))
    message = deploy_boards(*small(tmp_path), [board.port]).failed[board.port]
    assert "its file system fails" in message and "fieldmesh flash" in message


def test_a_node_that_cannot_start_says_why(board, tmp_path):
    put(board, {"boot.py": "import sys\nsys.modules['random'] = sys\n"})
    outcome = deploy_boards(*small(tmp_path), [board.port])
    assert "the node failed: ImportError" in outcome.failed[board.port]


def test_all_restart_together_at_a_chosen_epoch_with_empty_logs(mesh):
    boards = mesh.boards
    wait_for(lambda: status(boards[0]).resume > 1)
    for first in (500, 3):
        deploy_boards(mesh.project, mesh.design, boards.ports, first=first).check()
        for board in boards:
            with Remote.open(board.port) as node:
                wait_for(lambda node=node: any(entry.kind == record.RESULT for entry in unpacked(node.log())))
                log = unpacked(node.log())
            assert [(entry.kind, entry.epoch) for entry in log[:3]] == [
                (record.BOOT, first),
                (record.READING, first),
                (record.RESULT, first),
            ]
