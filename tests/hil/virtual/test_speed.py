"""Boards that are slowed to a chip's speed."""

import time

import pytest

from fieldmesh.fleet import Collector, deploy_boards
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import VirtualBoards, project_boards
from support.boards import wait_for
from support.fleet import reading, small
from support.virtual_repl import PATIENCE_S, Repl


def test_a_slowed_board_takes_far_longer_for_the_same_work():
    work = """
        import time
        def work():
            began = time.ticks_us()
            for i in range(10_000): pass
            return time.ticks_diff(time.ticks_us(), began)
        print(min(work() for _ in range(5)))
    """
    with VirtualBoards(2, slowness=[0, 1]) as boards, Repl(boards[0]) as fast, Repl(boards[1]) as slow:
        assert int(slow.run(work)) > 30 * int(fast.run(work))


def test_waiting_is_not_slowed():
    """Counted as work, either wait would outlast the REPL's patience."""
    with VirtualBoards(1, slowness=10) as boards, Repl(boards[0]) as repl:
        repl.run("import machine\nfor _ in range(200): machine.idle()")
        time.sleep(0.2)
        repl.transport.enter_raw_repl(soft_reset=True, timeout_overall=PATIENCE_S)
        assert repl.value("'machine' in globals()") is False


def test_nodes_on_slowed_boards_deliver_their_mean_through_one_cable(tmp_path):
    project, design = small(tmp_path / "project")
    out, flash = tmp_path / "boards.run", tmp_path / "flash"
    with project_boards(project, folder=flash) as boards:  # at 115200 baud, the upload would take 20 s
        deploy_boards(project, design, boards.ports, start=False).check()

    def settled():
        with Run(out) as run:
            return [epoch for epoch in run.epochs() if epoch.settled.all() and (epoch.without < 0).all()]

    with project_boards(project, folder=flash, chip_speed=True) as boards:
        deploy_boards(project, design, boards.ports).check()
        with Collector(project, design, boards.ports[:1], out) as collector:
            wait_for(lambda: len(collector.complete) >= 2 and settled(), collector.pump)
        assert not any(board.resets for board in boards)
    for epoch in settled():
        assert epoch.values[:, 0] == pytest.approx(reading(epoch.number, 1), abs=1e-3)
