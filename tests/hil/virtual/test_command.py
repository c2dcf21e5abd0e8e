"""`fieldmesh virtual`, and starting and stopping boards."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from fieldmesh.errors import ArgumentError, FieldmeshError
from fieldmesh.project import load_project
from fieldmesh_cli.virtual import virtual
from fieldmesh_hil.virtual import VirtualBoards, boards, project_boards
from support.boards import wait_for
from support.virtual_repl import PATIENCE_S, Repl

COMMAND = [sys.executable, "-m", "fieldmesh_cli", "virtual"]


def children(pid):
    files = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for file in files for child in file.read_text().split()]


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="needs Linux's list of children")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_command(tmp_path, stop):
    listing = tmp_path / "ports.txt"
    with subprocess.Popen([*COMMAND, "--boards", "2", "--ports", listing], stdout=subprocess.PIPE) as command:
        try:
            wait_for(listing.exists)
            ports = listing.read_text().splitlines()
            assert len(set(ports)) == 2
            with Repl(SimpleNamespace(port=ports[0])) as repl:
                repl.start("while True: pass")
            started = children(command.pid)
            assert len(started) >= 2
            command.send_signal(stop)
            assert command.wait(PATIENCE_S) == (-stop if stop == signal.SIGKILL else 0)
        finally:
            command.kill()
    wait_for(lambda: not any(map(running, started)))
    assert listing.exists() == (stop == signal.SIGKILL)


def test_a_project_gives_addresses_chips_links_and_sensors(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,x,y,mac,board\na,0,0,24:0a:c4:00:00:08,\nb,9,0,,c3\nc,18,0,,\n")
    (tmp_path / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\nrange_m = 10\n[sensor]\ndriver = "sht3x"\n[task]\nkind = "average"\n'
    )
    project = load_project(tmp_path)
    with project_boards(project) as (a, b, c), Repl(a) as first, Repl(b) as second, Repl(c) as third:
        assert a.mac.hex(":") == "24:0a:c4:00:00:08"
        for repl in (first, second, third):
            repl.run("import espnow, machine, network, os; network.WLAN().active(1)")
        assert "ESP32C3" in second.value("os.uname().machine")
        assert third.value("machine.I2C(0).scan()") == [0x44]
        first.run(f"e = espnow.ESPNow(); e.active(1); peers = {[b.mac, c.mac]!r}")
        assert first.value("[e.add_peer(mac) or e.send(mac, 'x') for mac in peers]") == [True, False]
    with pytest.raises(FieldmeshError, match="has 3 nodes"):
        virtual(tmp_path, boards=4)


def test_another_file_is_not_overwritten_by_the_port_list(tmp_path):
    (tmp_path / "nodes.csv").write_text("id\n1\n")
    with pytest.raises(FieldmeshError, match="other than port names"):
        virtual(ports=tmp_path / "nodes.csv")
    assert (tmp_path / "nodes.csv").read_text() == "id\n1\n"
    with pytest.raises(FieldmeshError, match="cannot be written"):
        virtual(ports=tmp_path / "nodes.csv" / "ports")


def test_a_folder_keeps_the_flash_for_one_set_of_boards_at_a_time(tmp_path):
    with VirtualBoards(1, folder=tmp_path) as (board,), Repl(board) as repl:
        repl.put("kept", "yes")
        with pytest.raises(FieldmeshError, match="that is running"), VirtualBoards(1, folder=tmp_path):
            pass
    with VirtualBoards(1, folder=tmp_path) as (board,), Repl(board) as repl:
        assert repl.value("open('kept').read()") == "yes"


def test_stopping_releases_everything():
    before = len(os.listdir("/dev/fd"))
    with VirtualBoards(1) as (board,):
        board.replug()
        board.reset()
        pid = board.pid
    assert len(os.listdir("/dev/fd")) <= before
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
    with pytest.raises(FieldmeshError, match="stopped"):
        board.reset()


def test_sockets_serve_where_there_are_no_ptys(monkeypatch):
    def refuse():
        raise FileNotFoundError

    monkeypatch.setattr(os, "openpty", refuse)
    with VirtualBoards(1) as (board,):
        assert board.port.startswith("socket://127.0.0.1:")


def test_an_interpreter_that_fails_is_quoted(monkeypatch):
    monkeypatch.setattr(boards, "find_interpreter", lambda: ["/bin/sh", "-c", "echo no module named vfs"])
    with pytest.raises(FieldmeshError, match="did not start: no module named vfs"), VirtualBoards(1):
        pass


@pytest.mark.parametrize(
    "arguments",
    [
        {"count": 0},
        {"loss": float("nan")},
        {"burst": 0.5},
        {"transport": "usb"},
        {"chip": "esp8266"},
        {"heap_kb": 1},
        {"macs": ["02:00:00:00:00:04"] * 2},
        {"macs": ["ff:ff:ff:ff:ff:ff", None]},
        {"delivery": [[0, 1]]},
        {"delivery": [[0, 90], [90, 0]]},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ArgumentError, match=f"^{next(iter(arguments))} "):
        VirtualBoards(**{"count": 2, **arguments})
