import re
import shlex

import pytest
from typer.testing import CliRunner

from fieldmesh.fleet import collect_run, deploy_boards
from fieldmesh.live.gateway import Gateway
from fieldmesh.live.sources import Cable
from fieldmesh.runs import Run
from fieldmesh.runs.joined import open_histories
from fieldmesh_cli.main import app
from support.boards import wait_for
from support.fleet import reading, small, status
from support.scripted_port import ScriptedNode


@pytest.fixture
def site(tmp_path):
    return small(tmp_path, count=2, sensor='driver = "sht3x"\nperiod_s = 10')


def collect(site, out, node, readings, **clock):
    with ScriptedNode(site[1], node, readings, **clock) as board:
        return collect_run(*site, [board.port], out, seconds=0, epochs=0, append=True)


def readings_in(*paths):
    with open_histories(paths) as runs:
        return [{epoch.number: epoch.readings[0, 0] for epoch in run.epochs()} for run in runs]


def newest(gateway):
    return next((state.result.epoch for state in gateway.snapshot.states if state.result), None)


FIRST = dict.fromkeys(range(5), 20.0)


@pytest.mark.parametrize(
    ("later", "clock", "evidence"),
    [
        ({0: 20.0}, {"since_s": 10}, "node a is at epoch 1"),
        (dict.fromkeys(range(8), 35.0), {"since": 8}, "another reading for epoch 0"),
        (dict.fromkeys(range(8), 20.0), {"since_s": 1}, "began epoch 0 long after"),
    ],
    ids=["not yet as far", "further, and rebooted since", "further, with equal readings"],
)
def test_epochs_counted_afresh_go_to_a_run_of_their_own(site, tmp_path, later, clock, evidence):
    out = tmp_path / "log.run"
    collect(site, out, 0, FIRST, since_s=50)
    collector = collect(site, out, 0, later, **clock)
    assert collector.path == tmp_path / "log-2.run" and evidence in collector.notes[0]
    assert readings_in(out, collector.path) == [FIRST, later]


def test_the_command_fails_when_it_could_not_append(site, tmp_path):
    collect(site, tmp_path / "log.run", 0, FIRST, since_s=50)
    with ScriptedNode(site[1], 0, {0: 35.0}) as board:
        words = ["collect", tmp_path, "--port", board.port, "--out", tmp_path / "log.run", "--append"]
        done = CliRunner().invoke(app, [*map(str, words), "--seconds", "0"])
    assert re.search(r"counted afresh, so they are in .*log-2\.run", str(done.exception))


@pytest.mark.parametrize("second", ["log.run", "other.run"], ids=["appended", "joined"])
def test_a_later_log_gives_times_and_closes_gaps(site, tmp_path, second):
    out = tmp_path / "log.run"
    collect(site, out, 0, FIRST, since=5)  # it has rebooted, and so knows no times
    with Run(out) as run:
        assert not any(epoch.time for epoch in run.epochs())
        assert [event.text for event in run.events()] == ["no result came from node b for epochs 0 to 3"]
    later = collect(site, tmp_path / second, 1, {0: 21.0, 1: 21.0, 3: 21.0, 4: 21.0}, since_s=50)
    assert later.path == tmp_path / second
    with open_histories([out, later.path]) as [run]:
        assert [epoch.number for epoch in run.epochs() if epoch.time] == [0, 1, 3, 4]
        assert [event.text for event in run.events()] == ["no result came from node b for epoch 2"]


def test_the_gateway_keeps_both_counts_and_goes_on_with_the_second(site, tmp_path):
    said, longer = [], dict.fromkeys(range(7), 35.0)
    for readings in (FIRST, {0: 35.0, 1: 35.0}, longer):
        with (
            ScriptedNode(site[1], 0, readings, since=len(readings)) as board,
            Gateway(site[0], Cable(*site, [board.port]), said.append) as gateway,
        ):
            gateway.step()
            wait_for(lambda: not gateway.source.catching_up, gateway.step)
            assert gateway.snapshot.states[0].result.epoch == max(readings)
    assert readings_in(tmp_path / "runs") == [FIRST, longer]
    assert sum("count their epochs afresh" in text for text in said) == 1


def test_the_gateway_notices_a_deploy_made_while_its_board_was_unplugged(site, tmp_path):
    port, again = tmp_path / "port", dict.fromkeys(range(6), 35.0)
    with Gateway(site[0], Cable(*site, [str(port)]), print) as gateway:
        for readings in (FIRST, again):
            with ScriptedNode(site[1], 0, readings, since=len(readings)) as board:
                port.symlink_to(board.port)
                wait_for(lambda held=readings: newest(gateway) == max(held), gateway.step)
                port.unlink()
    assert readings_in(tmp_path / "runs") == [FIRST, again]


def test_a_deploy_points_to_the_log_that_it_keeps_and_saves_the_one_that_it_clears(mesh, monkeypatch):
    board, folder, said = mesh.boards[0], mesh.project.folder, []
    monkeypatch.chdir(folder)
    wait_for(lambda: status(board).resume > 2)
    changed = small(folder, method="sums")
    deploy_boards(*changed, [board.port], start=False, tell=said.append).check()
    logged = int(re.search(rf"its log holds (\d+) readings of design {mesh.design.id}", said[0])[1])
    assert CliRunner().invoke(app, shlex.split(said[0].partition("run: fieldmesh")[2])).exit_code == 0
    [fetched] = readings_in(*folder.glob("earlier-*.run"))
    assert 2 <= len(fetched) <= logged and all(value == reading(epoch, 0) for epoch, value in fetched.items())

    deploy_boards(*changed, [board.port], first=0, start=False, tell=said.append).check()
    [saved] = folder.glob(".fieldmesh/cleared/*.run")
    assert str(saved) in said[1] and readings_in(saved) == [fetched]
