import re
import shutil
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest
import serial

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet import Collector, Remote, collect_run
from fieldmesh.fleet.link import UsbPort
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_node import record
from support.boards import deployed, wait_for
from support.fleet import FIELDMESH, reading, small, status


def collector_on(mesh, *boards, **options):
    return Collector(mesh.project, mesh.design, [mesh.boards[i].port for i in boards], mesh.out, **options)


def more_epochs(collector, count=1):
    """Waits for that many whole epochs beyond all that have begun."""
    begun = max((latest.epoch + 1 for latest in collector.latest.values()), default=-1)
    wait_for(lambda: sum(epoch > begun for epoch in collector.complete) >= count, collector.pump)


def test_one_cable_brings_every_nodes_right_answer_and_two_bring_no_repeats(mesh):
    collect_run(mesh.project, mesh.design, mesh.boards.ports[:1], mesh.out, epochs=2, seconds=60)
    with pytest.raises(FieldmeshError, match="exists already"):
        collector_on(mesh, 0)
    with collector_on(mesh, 0, 2, append=True) as collector:
        more_epochs(collector)
    with Run(mesh.out) as run:
        keys = [row[:4] for row in run.records()]
        settled = [epoch for epoch in run.epochs() if epoch.settled.all()]
    assert len(keys) == len(set(keys))
    assert settled
    for epoch in settled:
        assert epoch.values[:, 0] == pytest.approx(reading(epoch.number, 1), abs=1e-3)


@pytest.mark.parametrize("mesh", ["rfc2217"], indirect=True)
def test_attaching_and_detaching_resets_no_board(mesh):
    board = mesh.boards[0]
    board.drop_dtr_first()
    before = board.resets, board.soft_resets
    with collector_on(mesh, 0) as collector:
        more_epochs(collector)
    assert status(board).boots and (board.resets, board.soft_resets) == before
    serial.serial_for_url(board.port).close()  # a careless program does reset it
    wait_for(lambda: board.resets > before[0])


def test_a_port_vanishes_and_returns_under_another_name(mesh, usb):
    board = mesh.boards[0]
    with collector_on(mesh, 0) as collector:
        more_epochs(collector)
        board.unplug()
        wait_for(lambda: any("lost the cable" in note for note in collector.notes), collector.pump)
        gone = status(mesh.boards[1]).resume
        wait_for(lambda: status(mesh.boards[1]).resume > gone + 4)
        usb.append(UsbPort(board.replug(), 0x10C4, 0xEA60, "CP2102"))
        wait_for(lambda: {gone, gone + 1, gone + 2, gone + 3} <= collector.complete, collector.pump)
    with Run(mesh.out) as run:
        events = [event for event in run.events() if event.kind == "gap" and event.time]
    assert "lost the cable to node a" in events[0].text
    assert events[1].text == f"node a is back, on {board.port}"


def test_damaged_lines_are_printed_again(mesh):
    with collector_on(mesh, 0) as collector:
        more_epochs(collector)
        first, before = max(collector.complete), mesh.boards[0].bytes_to_host
        for after in range(100, 1500, 170):
            mesh.boards[0].flip_byte("to_host", after)
        wait_for(lambda: mesh.boards[0].bytes_to_host > before + 1500, collector.pump)
        last = status(mesh.boards[1]).resume
        wait_for(lambda: set(range(first, last)) <= collector.complete, collector.pump)


def test_reboots_and_gaps_are_marked(mesh):
    with collector_on(mesh, 0) as collector:
        more_epochs(collector)
        mesh.boards[2].power_off()
        off = collector.latest[0].epoch
        wait_for(lambda: collector.latest[0].epoch > off + 2, collector.pump)
        mesh.boards[2].power_on()
        collector.remotes["a"].reboot()
        more_epochs(collector)
    with Run(mesh.out) as run:
        events = [event for event in run.events() if event.epoch >= off]
    texts = {(event.kind, event.node, re.sub(r" for epoch.*", "", event.text)) for event in events}
    assert ("reboot", 2, "node c restarted (power-on or brown-out)") in texts
    assert ("reboot", 0, "node a restarted (reset or crash)") in texts
    assert ("gap", 2, "no result came from node c") in texts


def test_killing_collect_loses_nothing_that_it_showed(mesh):
    words = [*FIELDMESH, "collect", mesh.project.folder, "--port", mesh.boards[0].port, "--out", mesh.out]
    shown = []
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            if found := re.search(r"epoch (\d+)  node (\w)  (\S+)", line):
                shown.append((int(found[1]), "abc".index(found[2]), float(found[3])))
            if len(shown) >= 5:
                process.kill()
    assert len(shown) >= 5
    with Run(mesh.out) as run:
        assert not run.finished
        for epoch, node, value in shown:
            assert run.epoch(epoch).values[node, 0] == pytest.approx(value, abs=1e-3)
    wait_for(lambda: not status(mesh.boards[0]).collecting)


@pytest.mark.parametrize("lost", [False, True], ids=["design at hand", "design rebuilt"])
def test_sensor_readings_get_wall_clock_times_also_from_the_log(tmp_path, program, lost):
    program("micropython")
    small(tmp_path, count=2, sensor='driver = "sht3x"\nperiod_s = 1.5')
    with deployed(tmp_path, start=False) as (project, design, boards):
        boards[0].set_weather(temperature=18.0)
        boards[1].detach()
        began = datetime.now(UTC)
        with Remote.open(boards[0].port) as node:
            node.start()
            wait_for(lambda: node.status().resume > 2)
        if lost:
            shutil.rmtree(tmp_path / ".fieldmesh")
        known = None if lost else design
        collector = collect_run(project, known, boards.ports, tmp_path / "a.run", epochs=2, seconds=60)
    assert any("node b cannot read its sensor" in note for note in collector.notes)
    with Run(tmp_path / "a.run") as run:
        epochs = list(run.epochs())
        assert record.BOOT in {row[1] for row in run.records()}
        assert [event.node for event in run.events() if event.kind == "reboot"] == ([0] if lost else [])
    assert epochs[0].readings[0, 0] == pytest.approx(18.0, abs=0.01) and np.isnan(epochs[0].readings[1, 0])
    times = [(datetime.fromisoformat(epoch.time) - began).total_seconds() for epoch in epochs]
    assert times[0] > -1.5 and times[-1] < (datetime.now(UTC) - began).total_seconds()
    assert round(times[1] - times[0], 3) in (1, 2)


@pytest.mark.parametrize(
    ("change", "cause"), [({"method": "sums"}, "another task or method"), ({"count": 1}, "other neighbours")]
)
def test_another_projects_boards_are_refused_and_leave_no_run(mesh, tmp_path, change, cause):
    other = small(tmp_path / "other", **change)
    with pytest.raises(
        FieldmeshError, match=f"runs design {mesh.design.id}.*{cause}.*Deploy the project again"
    ):
        Collector(*other, mesh.boards.ports[:1], mesh.out)
    assert not mesh.out.exists()
    assert status(mesh.boards[0]).design == mesh.design.id


@pytest.mark.parametrize("count", [2, 3])
def test_a_project_edited_since_the_deploy_is_collected_as_it_was_deployed(mesh, count):
    shutil.rmtree(mesh.project.folder / ".fieldmesh/designs")  # only a cache
    small(mesh.project.folder, count=count, method="sums")
    table = mesh.project.folder / "readings.csv"
    table.write_text(table.read_text().replace(",2", ",3"))
    edited = load_project(mesh.project.folder)
    collector = collect_run(edited, design_for(edited), mesh.boards.ports[:1], mesh.out, epochs=1, seconds=60)
    assert f"The boards run design {mesh.design.id}, and the project now gives" in collector.notes[0]
    with Run(mesh.out) as run:
        assert run.design.to_bytes() == mesh.design.to_bytes()
        assert run.summary.settled >= 3 and not run.summary.wrong
        assert not any(epoch.time.startswith("2023") for epoch in run.epochs()), "the new table's times"
