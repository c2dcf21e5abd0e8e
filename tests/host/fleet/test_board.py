"""The loop on a board, through its serial commands."""

import importlib.util
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Remote
from fieldmesh_node import message, record
from fieldmesh_node.board.history import History
from support.boards import deployed, wait_for
from support.fleet import put, small, status, unpacked

CONTENT = st.lists(st.one_of(st.none(), st.booleans(), st.integers(), st.text()), max_size=5)


@given(CONTENT, st.binary(max_size=9), st.integers(0, 1000), st.integers(1, 255))
def test_a_command_is_printable_and_arrives_whole_or_not_at_all(content, noise, place, mask):
    line = message.to_line(message.COMMAND, content)
    assert min(line[:-1]) >= 32
    assert message.from_line(message.COMMAND, noise + line) == content
    damaged = bytearray(line)
    damaged[place % (len(line) - 1)] ^= mask
    assert message.from_line(message.COMMAND, bytes(damaged)) is None


@pytest.mark.parametrize("log_kb", [0, 1, 64])
def test_the_log_is_bounded_and_keeps_the_newest(tmp_path, log_kb):
    (tmp_path / "log").mkdir()
    for epoch in range(2000):
        if epoch % 700 == 0:  # a reboot
            history = History(str(tmp_path), "0123456789abcdef", 0, log_kb)
        history.add(record.encode(record.RESULT, 0, 0, epoch, 0, 0, [1.0])[0])
        history.flush()
    text, place = "", (0, 0)
    while (piece := history.read(*place, 300))[2]:
        text, place = text + piece[2], (piece[0], piece[1] + len(piece[2]))
    epochs = [record.Record(record.from_line(line)[1]).epoch for line in text.splitlines()]
    assert epochs == list(range(2000 - len(epochs), 2000))
    assert (
        400 * log_kb
        <= len(text)
        == sum(p.stat().st_size for p in (tmp_path / "log").iterdir())
        <= 1024 * log_kb
    )


def test_a_rebooted_node_never_begins_an_epoch_again_even_with_no_log(tmp_path, program):
    program("micropython")
    small(tmp_path, board="log_kb = 0")
    with deployed(tmp_path, first=40, count=1) as (_, _, boards), Remote.open(boards[0].port) as node:
        begun = wait_for(lambda: (resume := node.status().resume) > 41 and resume)
        boards[0].power_off()
        boards[0].power_on()
        assert wait_for(lambda: node.status().since) >= begun
        assert node.log() == []


def test_commands_steer_a_running_node(mesh):
    with Remote.open(mesh.boards[0].port) as node:
        wait_for(lambda: node.status().heard)
        node.silence()
        node.drop(1.0)
        before = node.status()
        after = wait_for(lambda: (now := node.status()).dropped > before.dropped + 5 and now)
        assert (after.sent, after.heard) == (before.sent, before.heard)
        node.silence(False)
        node.drop(0)
        wait_for(lambda: (now := node.status()).sent > after.sent and now.heard > after.heard)

        with pytest.raises(FieldmeshError, match="epoch 0 has begun"):
            wait_for(lambda: node.status().resume)
            node.feed(0, 1.0)
        with pytest.raises(FieldmeshError, match="no such command"):
            node.command("dance")
        with pytest.raises(FieldmeshError, match="a board accepts 250"):
            node.feed(99, [1 / 3] * 40)
        epoch = node.status().resume + 2
        node.feed(epoch, -7.5)
        node.feed(epoch + 1, None)
        node.link.write(b"\xff" * 600 + b"\n#fc1 [1,\n")  # noise, and more than the input buffer holds
        wait_for(lambda: node.status().resume > epoch + 2)
        node.collect()  # hands the node's old records back to it, which must not log them twice
        wait_for(lambda: node.status().resume > epoch + 3)
        log = node.log()
    assert len(log) == len(set(log))
    readings = {entry.epoch: entry.values for entry in unpacked(log) if entry.kind == record.READING}
    assert (readings[epoch], readings[epoch + 1]) == ((-7.5,), ())
    assert {entry.node for entry in unpacked(log)} == {0}


def test_the_radio_recovers_from_a_jam_and_from_earlier_wifi_state(mesh):
    board = mesh.boards[0]
    earlier = (
        "w=network.WLAN(1);w.active(True);w.config(channel=11,protocol=8);e=espnow.ESPNow();e.active(True)"
    )
    put(board, {"boot.py": f"import network,espnow\n{earlier};e.add_peer(b'\\xff'*6)\n"})
    resets = board.resets
    with Remote.open(board.port) as node:
        wait_for(lambda: node.status().heard > 3)
        board.jam_send()
        wait_for(lambda: node.status().radio_restarts)
    heard = status(mesh.boards[1]).heard
    mesh.boards[2].power_off()
    wait_for(lambda: status(mesh.boards[1]).heard > heard + 20)
    assert board.resets == resets


def test_live_memory_is_flat_with_sixteen_neighbours(tmp_path, program):
    program("micropython")
    spec = importlib.util.spec_from_file_location(
        "memory", Path(__file__).parents[3] / "benchmarks/node_memory.py"
    )
    benchmark = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(benchmark)
    benchmark.prepare(tmp_path)
    figures = benchmark.run(tmp_path, 2000, 128_000)
    assert figures["heard"] >= 16 * 1999 and figures["results"] >= 20 and not figures["absent"]
    # The interpreter's collector is conservative, so a few dead blocks can linger.
    assert max(figures["live"][10:]) <= max(figures["live"][:10]) + 256
