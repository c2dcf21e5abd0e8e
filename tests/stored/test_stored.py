"""Files as a release stored them, from generated data. Add a folder per version; never remake one."""

import shutil
from pathlib import Path

import pytest

from benchmarks.support import sites
from fieldmesh.report import write_report
from fieldmesh.runs import Run
from fieldmesh.runs.export import export_csv
from fieldmesh_node import config, record
from fieldmesh_node.node import Node


@pytest.fixture(params=["v1"])
def stored(request, tmp_path):
    return Path(shutil.copytree(Path(__file__).with_name(request.param), tmp_path / "stored"))


def test_a_run_opens_whole(stored):
    with Run(stored / "run.sqlite") as run:
        assert run.damage is None
        assert run.error < 1e-5
        export_csv(run, stored / "again.csv")
        write_report(run, stored / "report.html")
    assert (stored / "again.csv").read_text() == (stored / "export.csv").read_text()


def test_a_project_gives_the_same_answers(stored):
    with Run(stored / "run.sqlite") as then:
        expected = sites.estimates(then)[0]
    assert sites.estimates(sites.emulate(stored))[0] == pytest.approx(expected, abs=2e-3)


def test_a_config_starts_a_node(stored):
    node = Node(config.decode((stored / "config.bin").read_bytes()), b"key", lambda epoch: [21.0], 0)
    while not any(data[0] == record.RESULT for data in node.records):
        node.poll(node.deadline)
    assert record.Record(node.records[0]).values == (21.0,)


def test_a_log_holds_the_runs_records(stored):
    lines = (stored / "log.txt").read_text().splitlines()
    entries = [record.Record(record.from_line(line)[1]) for line in lines]
    with Run(stored / "run.sqlite") as run:
        assert {(e.epoch, e.kind, e.node, e.first, e.status) for e in entries} == {
            r[:5] for r in run.records()
        }
