import struct

from fieldmesh.fleet import Collector, Remote, collect_run
from fieldmesh.report.findings import findings
from fieldmesh.runs import Run
from fieldmesh_node import record
from support.boards import deployed, wait_for
from support.fleet import put, small, status
from support.scripted_port import ScriptedNode

SENSOR = 'driver = "sht3x"\nperiod_s = 1'


def said(path):
    with Run(path) as run:
        return [finding.text for finding in findings(run)]


def test_faults_from_before_anybody_listened_reach_another_nodes_cable(tmp_path, program):
    program("micropython")
    small(tmp_path, count=2, sensor=SENSOR)
    with deployed(tmp_path) as (project, design, boards):
        boards[1].detach()
        boards[1].jam_send()
        wait_for(lambda: status(boards[1]).radio_restarts)
        with Collector(project, design, boards.ports[:1], tmp_path / "a.run") as collector:
            for words in ("node b restarted its radio once", "node b cannot read its sensor"):
                wait_for(lambda words=words: words in "".join(collector.notes), collector.pump)
            wait_for(lambda: collector.complete, collector.pump)
    texts = said(tmp_path / "a.run")
    assert texts[0].startswith("Node b had no reading in") and "check its wires" in texts[0]
    assert any(text.startswith("Node b restarted its radio once") for text in texts)


def test_the_exception_that_ended_a_node_is_reported_after_its_restart(mesh):
    broken = (
        "import sys\nclass R:\n def getrandbits(n): raise MemoryError('full')\nsys.modules['random'] = R\n"
    )
    put(mesh.boards[1], {"boot.py": broken})
    with Collector(mesh.project, mesh.design, mesh.boards.ports[:1], mesh.out) as collector:
        with Remote.open(mesh.boards[1].port) as node:
            node.drop(0.01)  # which draws a random number for the next frame
        words = "node b restarted after its program failed with MemoryError: full"
        wait_for(lambda: words in "".join(collector.notes), collector.pump)


def test_counts_add_up_over_boots_and_every_fault_has_words(tmp_path):
    project, design = small(tmp_path, count=2, sensor=SENSOR)

    def fault(epoch, code, fresh, count, text=b""):
        return struct.pack(record.HEADER, record.FAULT, code, 1, epoch, fresh, count, code) + text

    extra = [
        fault(0, record.FLASH_FAILED, 3, 3),
        fault(1, record.FLASH_FAILED, 0, 3),  # repeated for a new cable
        *record.encode(record.BOOT, 3, 1, 2, 0, 0, ()),
        fault(2, record.FLASH_FAILED, 2, 2),
        fault(2, record.PROGRAM_FAILED, 1, 1, b"MemoryError: \x1b[2J\xff"),
        fault(2, record.RADIO_OVERFLOWED, 9, 9),
        fault(2, record.SAME_ID, 0, 0, b"1 2400000000ff"),
        fault(2, 99, 0, 0),
        *record.encode(record.READING, record.ABSENT, 1, 2, 0, 0, ()),
    ]
    with ScriptedNode(design, 0, {0: 20.0}, extra=extra) as board:
        collect_run(project, design, [board.port], tmp_path / "a.run", epochs=0)
    text = "\n".join(said(tmp_path / "a.run"))
    for words in (
        "failed 5 times to write to its flash",
        "failed with MemoryError:  [2J",
        "lost 9 frames",
        "same id, 24:00:00:00:00:ff",
        "a later release",
        "Node b restarted once (watchdog)",
        "Node b had no reading in 1 of 1 epoch",
    ):
        assert words in text
