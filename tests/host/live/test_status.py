import stat

import pytest
from typer.testing import CliRunner

from fieldmesh.errors import FieldmeshError
from fieldmesh.live import bulletin, present, status
from fieldmesh.runs.joined import open_histories
from fieldmesh_cli.main import app
from support.boards import deployed, wait_for
from support.fleet import command, small
from support.gateway import Scripted


def ask(*words):
    done = CliRunner().invoke(app, ["status", *map(str, words)], catch_exceptions=False)
    rows = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if line}
    return done.exit_code, rows, done.stdout


def test_one_cable_shows_every_node_and_then_what_is_wrong(tmp_path, program, monkeypatch):
    program("micropython")
    small(tmp_path, sensor='driver = "sht3x"\nperiod_s = 1')
    with deployed(tmp_path) as (_, _, boards):
        for board, temperature in zip(boards, (18.0, 20.0, 25.0), strict=True):
            board.set_weather(temperature=temperature)
        _, rows, _ = ask(tmp_path, "--port", boards[0].port)
        assert [float(rows[node][1]) for node in "abc"] == pytest.approx([18, 20, 25], abs=0.02)
        boards[1].detach()
        boards[2].power_off()
        monkeypatch.setattr(status, "_GRACE_S", 3.0)
        code, rows, text = ask(tmp_path, "--port", boards[0].port)
    assert code == 1 and rows["b"][1] == "-" and rows["c"][-1] == "overdue"
    assert "- Node b had no reading" in text and "check its wires" in text and "node c" in text
    with open_histories([tmp_path / ".fieldmesh/status"]) as [kept]:
        assert any(epoch.readings[2, 0] > 24 for epoch in kept.epochs())


def test_it_works_through_a_running_gateway(tmp_path, monkeypatch):
    site = Scripted(tmp_path)
    with site.gateway() as gateway:
        site.epoch(0, unsettled=[1])
        assert "Marked unsettled" in ask(tmp_path)[2]
        site.epoch(1)
        site.epoch(2, nodes=[0])  # the others' are on their way
        done = command("status", tmp_path, "--port", "./held")
        assert done.returncode == 0 and done.stdout.endswith("Nothing needs attention.\n")
        assert done.stdout.splitlines()[1].split() == ["a", "2", "22", "22", "settled"]
        assert stat.S_IMODE((site.folder / "serve.json").stat().st_mode) == 0o600

        monkeypatch.setattr(present, "_GRACE_S", 0)
        gateway.notices.trouble("cable", "The cable is lost.")
        wait_for(lambda: not any(state.current for state in gateway.snapshot.states), gateway.step)
        code, rows, text = ask(tmp_path)
        assert code == 1 and rows["b"][-1] == "overdue" and "- The cable is lost." in text
    assert not bulletin.is_served(site.folder)
    with pytest.raises(FieldmeshError, match="--port"):
        ask(tmp_path)
