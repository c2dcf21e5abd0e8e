"""The node's radio against the strict model of ESP-NOW."""

import random

import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Remote, deploy_boards
from fieldmesh.fleet.selftest import selftest
from fieldmesh.fleet.survey import install_survey
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_hil.virtual import VirtualBoards
from fieldmesh_node import record
from support.boards import wait_for
from support.fleet import on_board, small, unpacked


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A node on MicroPython 1.29 and one on 1.28, which has been up for longer than ticks_ms counts."""
    project, design = small(tmp_path_factory.mktemp("site"), 2, board="tx_power_dbm = 8.5")
    # The profile's 112 KiB hold as much as 155 do with this interpreter's wider words.
    with VirtualBoards(2, frame_bytes=[1470, 250], heap_kb=155) as boards:
        boards[1].set_clock(start_ms=2**30 + 5)
        yield boards, deploy_boards(project, design, boards.ports).check()


@pytest.mark.parametrize("index", [0, 1])
def test_a_node_among_strangers_keeps_working_in_bounded_memory(pair, index):
    board, chance = pair[0][index], random.Random(index)
    resets = board.resets
    with Remote.open(board.port) as node:
        before = node.status()
        for _ in range(30):
            for _ in range(10):
                board.hear(chance.randbytes(6), chance.randbytes(chance.randint(1, 250)))
            node.status()
        board.tear_read()
        for length in (251, 256, 700, 1470):
            board.hear(chance.randbytes(6), chance.randbytes(length))
            node.status()
        after = node.status()
        assert 280 <= after.heard - before.heard < 2000 and after.radio_restarts

        def settled_since():
            results = (entry for entry in unpacked(node.log()) if entry.kind == record.RESULT)
            return any(entry.epoch >= after.resume and entry.status == record.SETTLED for entry in results)

        wait_for(settled_since)
    assert board.resets == resets
    senders, power = on_board(
        board,
        "[len(__import__('espnow').ESPNow().peers_table),__import__('network').WLAN().config('txpower')]",
    )
    assert senders <= 41 and power == 8.5


def test_deploy_recommends_a_later_micropython(pair):
    boards, outcome = pair
    (warning,) = outcome.warnings
    assert warning.startswith(boards[1].port) and "1.28" in warning and "1.29" in warning


def test_channel_12_can_be_designed_but_reaches_no_board(tmp_path):
    small(tmp_path)
    path = tmp_path / "fieldmesh.toml"
    path.write_text(path.read_text().replace("channel = 6", "channel = 12"))
    project = load_project(tmp_path)
    design = design_for(project)
    assert any("1 to 11" in warning for warning in design.warnings)
    ports = [str(tmp_path / "no-port")]
    for attempt in (
        lambda: deploy_boards(project, design, ports),
        lambda: install_survey(project, ports),
        lambda: selftest(ports[0], project),
    ):
        with pytest.raises(FieldmeshError, match=r"channel.*1 to 11"):
            attempt()
