import subprocess
import sys
import time
from itertools import product

import numpy as np
import pytest

from fieldmesh.fleet import Collector, Remote, deploy_boards, waking
from fieldmesh.fleet.scan import scan_ports
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import project_boards
from fieldmesh_node import record
from support.boards import wait_for
from support.fleet import reading, small, unpacked


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def sleeping(folder, count, sleep, period_s):
    small(folder, count)
    keys = {"sensor.period_s": period_s, "power.sleep": sleep, "power.battery_pin": 34}
    project = load_project(folder, keys | {"power.battery_mah": 1000, "task.rounds": None})
    return project, design_for(project)


def release(*boards):
    """Ends the time for which a board stays awake after a host has spoken to it."""
    for board in boards:
        with Remote.open(board.port) as node:
            assert node.stay(0)


@pytest.mark.parametrize(("sleep", "period_s"), [("light", 2.5), ("deep", 4)])
def test_five_boards_in_a_line_sleep_and_deliver_through_one_cable(tmp_path, sleep, period_s):
    project, design = sleeping(tmp_path, 5, sleep, period_s)
    seen = [set() for _ in range(5)]
    with project_boards(project) as boards:
        deploy_boards(project, design, boards.ports).check()
        release(*boards)
        with Collector(project, design, boards.ports[:1], tmp_path / "a.run") as collector:

            def watch():
                collector.pump()
                for states, board in zip(seen, boards, strict=True):
                    states.add(board.asleep)

            wait_for(lambda: sum(epoch > 0 for epoch in collector.complete) >= 4, watch)
    assert [sleep in states for states in seen] == [False, True, True, True, True]
    with Run(tmp_path / "a.run") as run:
        settled = [epoch for epoch in run.epochs() if epoch.settled.all() and epoch.number > 0]
        assert len(settled) >= 3
        assert any(not epoch.left_out(node) for epoch in settled for node in range(5))
        for epoch, node in product(settled, range(5)):  # on a busy computer, a board may come too late
            held = [reading(epoch.number, each) for each in range(5) if each not in epoch.left_out(node)]
            assert epoch.values[node, 0] == pytest.approx(np.mean(held), abs=1e-3)
        assert run.lives and all(life.use.awake_s < 0.8 * period_s for life in run.lives)
        assert list(run.latest_volts().values()) == pytest.approx([3.9] * len(run.latest_volts()), abs=0.05)
        assert not [event for event in run.events() if event.kind == "reboot"]


def test_deep_sleep_spares_the_flash_and_never_joins_an_epoch_twice(tmp_path):
    project, design = sleeping(tmp_path, 1, "deep", 4)
    with project_boards(project) as boards:
        board, writes = boards[0], []
        deploy_boards(project, design, boards.ports).check()
        release(board)
        for _ in range(3):
            wait_for(lambda: board.asleep)
            writes.append(board.flash_writes)
            wait_for(lambda: not board.asleep)
        assert writes[0] == writes[-1]
        waking.wake_boards(boards.ports)
        with Remote.open(board.port) as node:
            begun = node.status()
            log = [entry.epoch for entry in unpacked(node.log()) if entry.kind == record.READING]
        assert begun.boots == 1 and log == list(range(len(log))) and len(log) >= 3
        board.power_off()
        board.power_on()
        with Remote.open(board.port) as node:
            assert node.status().resume >= begun.resume


def test_the_commands_wait_for_a_sleeping_board_and_say_so(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(waking, "_QUIET_S", 0.2)  # so that it is said however little of the sleep is left
    project, design = sleeping(tmp_path, 1, "light", 4)
    with project_boards(project) as boards:
        board = boards[0]

        def fall_asleep():
            caplog.clear()
            release(board)
            wait_for(lambda: board.asleep)

        deploy_boards(project, design, boards.ports).check()
        fall_asleep()
        assert "wakes every 4 s" in scan_ports(boards.ports).boards[0].state
        assert "may be asleep. Waiting up to 5 s" in caplog.text
        time.sleep(1)
        mpremote = [sys.executable, "-m", "mpremote", "connect", board.port, "exec", "print(6 * 7)"]
        assert "42" in subprocess.run(mpremote, capture_output=True, text=True, timeout=30).stdout
        deploy_boards(project, design, boards.ports).check()
        fall_asleep()
        with Collector(project, design, boards.ports, tmp_path / "a.run") as collector:
            wait_for(lambda: collector.complete, collector.pump)
        assert "may be asleep" in caplog.text
        fall_asleep()
        awake = load_project(tmp_path)
        deploy_boards(awake, design_for(awake), boards.ports).check()
        assert "may be asleep" in caplog.text
        assert "wakes" not in scan_ports(boards.ports).boards[0].state


def test_a_slow_sensor_converts_while_its_board_sleeps(tmp_path):
    small(tmp_path, 1, 'driver = "ds18b20"\npin = 4\nperiod_s = 3.5')
    project = load_project(tmp_path, {"power.sleep": "deep"})
    with project_boards(project) as boards:
        board = boards[0]
        deploy_boards(project, design_for(project), boards.ports).check()
        release(board)
        wait_for(lambda: board.asleep)
        waking.wake_boards(boards.ports)
        with Remote.open(board.port) as node:
            readings = lambda: [entry for entry in unpacked(node.log()) if entry.kind == record.READING]  # noqa: E731
            wait_for(lambda: len(readings()) > 1)
            assert {entry.values for entry in readings()} == {(21.0,)}
