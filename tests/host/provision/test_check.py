import pytest

from fieldmesh_cli.check import check
from support.projects import refusal, write

TASK = """
from fieldmesh.tasks import Blueprint, HostTask

class Task(HostTask):
    def plan(self, project, network, progress):
        return Blueprint(firmware="", rounds=1, payload_bytes=0, names=["estimate"], tolerance=1)

    def central(self, design, epoch, without):
        return None
"""


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "own.py", TASK)
    write(tmp_path / "nodes.csv", "Plan\nid;x;y\n1;0;0\n2;3,5;0\n# spare\n3;9;9\n")
    write(tmp_path / "links.csv", "1 2 0.9\n2 1 0.8\n2 3 0.5\n")
    write(tmp_path / "log.csv", "time,node,value\n0,1,20\n0,2,21\n60,1,-9999\n60,7,20\n")
    tables = 'nodes = "nodes.csv"\nlinks = "links.csv"\nexclude = [3]\n[sensor]\nreplay = "log.csv"\n'
    write(tmp_path / "fieldmesh.toml", f'[network]\n{tables}[task]\nkind = "own.py"\n')
    return tmp_path


def test_shows_how_each_file_was_understood(folder, capsys):
    check(folder)
    shown = capsys.readouterr().out
    for part in (
        "separated by semicolons\n  header in line 2",
        "decimal commas",
        "rows: 2 used, 3 skipped",
        "excluded node: line 3",
        "rows: 3 used, 1 skipped\n    unknown node: line 5",
        "2 epochs, 0 to 60",
        "missing = [-9999]",
        "No problems, 2 warnings.",
    ):
        assert part in shown


def test_lists_the_problems_of_all_files_at_once(folder):
    text = (folder / "fieldmesh.toml").read_text().replace("exclude", "exclued")
    write(folder / "fieldmesh.toml", text + 'width = 2\n[board]\nprofile = "esp23"\n')
    write(folder / "nodes.csv", "id\n1\n2\n2\n")
    write(folder / "links.csv", "1 2 0.9\n2 1 good\n1 3 1\n")
    write(folder / "log.csv", "time,1,2\n03/04/2024,1,2\n04/04/2024,off,2\n")
    message = refusal(lambda: check(folder))
    assert message.startswith("7 problems"), message
    for part in ("exclude?", "task.width", "esp23", "nodes.csv, line 4", '"good"', '"off"', "date_order"):
        assert part in message


def test_a_split_network_is_a_problem(folder):
    write(folder / "links.csv", "1 2 0.9\n2 1 0.01\n")
    assert "split" in refusal(lambda: check(folder))


def test_opens_the_files_that_only_the_task_reads(folder, capsys):
    text = (
        (folder / "fieldmesh.toml").read_text().replace('kind = "own.py"', 'kind = "field"\nbasis = "b.csv"')
    )
    write(folder / "fieldmesh.toml", text)
    assert 'no file "b.csv"' in refusal(lambda: check(folder))
    write(folder / "b.csv", "id;level\n1;0,5\n2;1\n")
    check(folder)
    assert "b.csv\n" in capsys.readouterr().out
