"""The pace of a node's writes, against the erases that littlefs really makes on a virtual flash."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldmesh_node
from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_node.board import wear
from fieldmesh_node.board.history import History
from support.virtual_repl import Repl

TEN_YEARS_MS = 3652.5 * 86_400_000
DESIGN = "0123456789abcdef"


@given(st.integers(10, 10**8), st.integers(0, 50_000), st.integers(0, 2000))
def test_any_pace_lasts_ten_years(epoch_ms, epoch_bytes, log_kb):
    assert wear.pace(epoch_ms, epoch_bytes, log_kb)[3] * TEN_YEARS_MS / epoch_ms <= 256 * 100_000


def test_no_power_cut_lets_an_epoch_begin_twice(tmp_path):
    (tmp_path / "log").mkdir()
    for count in (5, 301, 302, 315, 333):
        history = History(str(tmp_path), DESIGN, 0, 0, 200)
        for _ in range(count):
            history.save(history.resume + 1)
        rebooted = History(str(tmp_path), DESIGN, 0, 0, 200)
        assert 0 <= (rebooted.resume - history.resume) * 200_000 <= rebooted.lead_us < 3_000_000


@pytest.fixture(scope="module")
def board():
    with VirtualBoards(1) as (board,), Repl(board) as repl:
        repl.run("import os; os.mkdir('fieldmesh_node'); os.mkdir('fieldmesh_node/board')")
        for name in ("record", "ticks", "board/wear", "board/history"):
            repl.put(f"fieldmesh_node/{name}.py", Path(fieldmesh_node.__path__[0], f"{name}.py").read_text())
        repl.run("""
            from fieldmesh_node import record
            from fieldmesh_node.board.history import History
            def run(count):
                for _ in range(count):
                    epoch = history.resume
                    history.save(epoch + 1)
                    for kind in (1, 2, 3):
                        history.add(record.encode(kind, 0, 0, epoch, 0, 0, [1] * (8 if kind == 3 else 4))[0])
                    history.flush()
        """)
        yield board, repl


@pytest.mark.parametrize(("epoch_ms", "log_kb"), [(200, 64), (2000, 64), (2000, 1)])
def test_the_flash_erases_no_more_than_forecast(board, epoch_ms, log_kb):
    board, repl = board
    folder = f"h{epoch_ms}-{log_kb}"
    repl.run(f"os.mkdir('{folder}'); os.mkdir('{folder}/log')")
    repl.run(f"history = History('{folder}', '{DESIGN}', 0, {log_kb}, {epoch_ms})")
    repl.run("for epoch in range(299): history.save(epoch + 1)\nrun(2)")
    before = sum(board.flash_erases)
    repl.run("run(1000)")
    erases = (sum(board.flash_erases) - before) / 1000
    forecast = wear.pace(epoch_ms, 3 * 72, log_kb)[3]
    assert forecast / 3 < erases <= forecast
    assert erases * TEN_YEARS_MS / epoch_ms <= 256 * 100_000
    assert repl.value("history.errors") == 0
