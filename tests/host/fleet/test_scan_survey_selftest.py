import subprocess
import sys

import numpy as np
import pytest

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.link import UsbPort
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.scan import scan_ports
from fieldmesh.fleet.selftest import selftest
from fieldmesh.fleet.survey import fetch_survey, install_survey, survey_boards
from fieldmesh.project import load_project
from fieldmesh.project.profiles import load_profile
from fieldmesh_hil.virtual import VirtualBoards
from support.boards import wait_for
from support.fleet import command, on_board, port_options, small, status

ONE_WAY = np.array([[0, 1, 0], [1, 0, 1], [1, 1, 0]])  # the first hears the last, but is not heard by it


def test_scan_finds_boards_and_leaves_nodes_and_other_devices_alone(mesh, usb):
    running, stopped, other = mesh.boards
    on_board(stopped, "__import__('os').remove('main.py')")
    usb += [UsbPort(board.port, 0x1A86, 0x7523, "CH340") for board in (running, stopped)]
    usb.append(UsbPort(other.port, 0x2341, 0x0043, "a printer"))
    wait_for(lambda: status(running).epoch is not None)
    before = running.resets, running.soft_resets
    found = scan_ports()
    assert [(b.port, b.mac, b.chip, b.node, b.design, b.state[:7]) for b in found.boards] == [
        (running.port, running.mac.hex(":"), "esp32", "a", mesh.design.id, "running"),
        (stopped.port, stopped.mac.hex(":"), "esp32", "b", mesh.design.id, "was sto"),
    ]
    assert (running.resets, running.soft_resets) == before
    assert [port.name for port in found.skipped] == [other.port] and other.bytes_to_board == 0


def test_scan_imports_no_mathematics(program):
    program("micropython")
    with VirtualBoards(1, chip="c3", transport="socket") as boards:
        words = [sys.executable, "-X", "importtime", "-m", "fieldmesh_cli", "scan", "--port", boards[0].port]
        done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "esp32c3" in done.stdout and "not deployed" in done.stdout
    assert not {"cvxpy", "plotly", "scipy"} & {
        line.rpartition("|")[2].strip() for line in done.stderr.splitlines()
    }


def test_survey_needs_no_tables_and_leaves_boards_blank(tmp_path, program):
    program("micropython")
    (tmp_path / "fieldmesh.toml").write_text('[network]\nlinks = "links.csv"\n[task]\nkind = "field"\n')
    with VirtualBoards(3, delivery=ONE_WAY) as boards:
        found = survey_boards(load_project(tmp_path), boards.ports, frames=40)
        assert on_board(boards[0], "__import__('os').listdir()") == ["boot.py"]
        found.write(tmp_path / "links.csv")
        again = command("survey", tmp_path, *port_options(boards.ports))
    assert again.returncode == 1 and "--overwrite" in again.stderr
    project = load_project(tmp_path)
    assert project.nodes.ids == ("1", "2", "3")
    assert np.array_equal(project.links.toarray() > 0.5, ONE_WAY)
    assert project.links.nnz == ONE_WAY.sum()


def test_an_installed_survey_is_read_through_one_cable(tmp_path, program):
    program("micropython")
    project, _ = small(tmp_path)
    with VirtualBoards(3) as boards:
        assert not install_survey(project, boards.ports, frames=30).failed
        boards.set_delivery(0, 2, 0)  # the boards are carried to their places
        boards.set_delivery(2, 0, 0)
        boards[2].reset()
        found = fetch_survey(project, [boards[0].port])
    assert {pair for pair, share in found.delivery.items() if share} == {
        ("a", "b"),
        ("b", "a"),
        ("b", "c"),
        ("c", "b"),
    }


@pytest.mark.parametrize("mesh", ["socket"], indirect=True)
def test_selftest_checks_a_board_and_notices_one_that_resets(mesh, tmp_path):
    board = mesh.boards[0]
    board.reboot_on_open(0.1)
    saved = tmp_path / "boards" / "measured.toml"
    checks = {check.name: check for check in selftest(board.port, mesh.project, save_profile=saved)}
    assert f"slowness {load_profile(saved, tmp_path).slowness:g}" in checks["Round"].text
    timed = ("Waiting", "Round")  # these judge the computer that runs the test
    assert [name for name, check in checks.items() if not check.passed and name not in timed] == ["Port"]
    assert "of work with 2 neighbours" in checks["Round"].text and len(checks) == 12
    board.reboot_on_open(None)
    assert status(board).design == mesh.design.id
    assert "code-visit" not in on_board(board, "__import__('os').listdir('/fieldmesh')")


def test_ids_follow_the_table_and_virtual_boards_do_not_use_up_real_ones(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,mac\nx,\ny,24:6F:28:00:00:01\nz,\n")
    (tmp_path / "fieldmesh.toml").write_text('[network]\nnodes = "nodes.csv"\n[task]\nkind = "field"\n')

    def assign(*macs, chosen=None):
        return Roster(tmp_path, load_project(tmp_path).nodes).assign(dict(enumerate(macs)), chosen or {}, {})

    assert assign("02:fe:5a:00:00:04", "02:fe:5a:00:00:08") == ({0: "x", 1: "z"}, {})
    assert assign("24:6f:28:00:00:01", "24:6f:28:00:00:09") == ({0: "y", 1: "x"}, {})
    assert "node table" in assign("24:6f:28:00:00:09", chosen={0: "y"})[1][0]
    (tmp_path / ".fieldmesh/boards.json").write_text("[")
    with pytest.raises(FieldmeshError, match=r"boards\.json cannot be read"):
        assign()
