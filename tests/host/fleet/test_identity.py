import shutil

import pytest

from fieldmesh.fleet import Collector, deploy_boards
from fieldmesh.fleet.roster import Roster
from fieldmesh.fleet.scan import scan_ports
from fieldmesh.project import load_project
from fieldmesh.provision.signer import existing_signer
from fieldmesh.report.findings import findings
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import VirtualBoards
from support.boards import wait_for
from support.fleet import on_board, small, status


def said(path):
    with Run(path) as run:
        return "\n".join(finding.text for finding in findings(run) if not finding.good)


def test_a_clone_cuts_no_board_off_unasked(mesh, tmp_path):
    lacking = shutil.ignore_patterns("network.key", ".fieldmesh")
    clone = load_project(shutil.copytree(mesh.project.folder, tmp_path / "clone", ignore=lacking))
    port = mesh.boards[2].port
    assert "would cut this board off" in deploy_boards(clone, mesh.design, [port]).failed[port]
    assert not (clone.folder / "network.key").exists()
    outcome = deploy_boards(clone, mesh.design, [port], nodes=["c"], new_key=True).check()
    assert "a new key is made" in outcome.warnings[0]


def test_a_clone_without_the_signing_key_leaves_a_board_the_one_that_it_knows(mesh, tmp_path):
    lacking = shutil.ignore_patterns("update.key", ".fieldmesh")
    clone = load_project(shutil.copytree(mesh.project.folder, tmp_path / "clone", ignore=lacking))
    outcome = deploy_boards(clone, mesh.design, mesh.boards.ports[2:]).check()
    assert "update.key is missing" in outcome.warnings[0] and not (clone.folder / "update.key").exists()
    name = "__import__('json').load(open('/fieldmesh/current'))['signer']"
    held = on_board(mesh.boards[2], f"open('/fieldmesh/'+{name},'rb').read().hex()")
    assert held == existing_signer(mesh.project.folder).public.hex()


def test_a_board_left_on_the_old_design_is_named_as_such(mesh):
    changed = small(mesh.project.folder, method="sums")
    outcome = deploy_boards(*changed, mesh.boards.ports[:2]).check()
    assert "deploy node c too" in outcome.warnings[-1]
    with Collector(*changed, mesh.boards.ports[:1], mesh.out) as collector:
        wait_for(lambda: len(collector.latest) == 2 and collector.latest[1].epoch > 1, collector.pump)
    assert "No neighbour heard node c in the last epoch. But the neighbours heard" in said(mesh.out)
    assert "frames of another design" in said(mesh.out)
    assert "2 different designs" in scan_ports(mesh.boards.ports).clashes[0]


def test_a_replaced_board_that_returns_is_kept_out_and_named(tmp_path, program):
    program("micropython")
    project, design = small(tmp_path, count=2, sensor='driver = "sht3x"\nperiod_s = 1')
    with VirtualBoards(3) as boards:
        first, old, new = boards
        for board, temperature in zip(boards, (20.0, 80.0, 30.0), strict=True):
            board.attach("sht3x")
            board.set_weather(temperature=temperature)
        deploy_boards(project, design, [first.port, old.port]).check()
        old.power_off()
        begun = status(first).resume + 1
        deploy_boards(project, design, [new.port], nodes=["b"]).check()
        with Collector(project, design, [first.port], tmp_path / "a.run") as collector:
            old.power_on()  # before the new board has taken part in any epoch
            wait_for(
                lambda: 1 in collector.latest and (collector.latest[1].reading or 99) < 31, collector.pump
            )
            wait_for(lambda: abs(collector.latest[0].value - 25) < 0.05, collector.pump)
            wait_for(lambda: status(old).replaced_by == new.mac.hex(), collector.pump)
            new.power_off()  # from here on, only what the first board has kept on flash protects it
            collector.remotes["a"].reboot()
            alone = collector.remotes["a"].status().resume
            wait_for(lambda: collector.latest[0].epoch > alone + 1, collector.pump)
        new.power_on()
        found = scan_ports([old.port, new.port])
        through_old = Collector(project, design, [old.port], tmp_path / "old.run")
        with through_old:
            assert "was replaced as node b" in through_old.failed[old.port]
    assert found.boards[0].state.startswith("replaced by") and "Two boards are node b" in found.clashes[0]
    assert f"the replaced board {old.mac.hex(':')}, which still calls itself node b" in said(
        tmp_path / "a.run"
    )
    with Run(tmp_path / "a.run") as run:
        later = [epoch for epoch in run.epochs() if epoch.number >= begun]
    assert not any(epoch.readings[1, 0] > 31 or epoch.values[0, 0] > 26 for epoch in later)
    assert any(epoch.values[0, 0] == pytest.approx(25, abs=0.05) for epoch in later)


def test_a_changed_mac_in_the_node_table_is_a_replacement(tmp_path):
    small(tmp_path, count=2)
    old, new = "24:00:00:00:00:01", "24:00:00:00:00:02"
    for mac in (old, new):
        (tmp_path / "nodes.csv").write_text(f"id,x,y,mac\na,0,0,{mac}\nb,1,0,\n")
        Roster(tmp_path, load_project(tmp_path).nodes).assign({"port": mac}, {}, {})
    assert list(Roster(tmp_path, load_project(tmp_path).nodes).claims) == [new]
