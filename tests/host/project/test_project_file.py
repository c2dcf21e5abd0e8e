import pickle
import subprocess
import sys
from typing import Literal

import pytest

from fieldmesh.project import Section, load_project
from support.projects import refusal, write


class Fit(Section):
    width: float
    cost: Literal["squared", "huber"] = "squared"
    robust: bool = False


def load(folder, content, **overrides):
    write(folder / "fieldmesh.toml", content)
    return load_project(folder, {key.replace("__", "."): value for key, value in overrides.items()})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_notepad_saves_it(tmp_path, encoding):
    nodes = write(tmp_path / "tables" / "nodes.csv", "id\n1\n2\n")
    text = (
        '# Süd\r\n[network]\r\nnodes = "tables\\Nodes.CSV"\r\n[task]\r\nkind = “Field”\r\nrobust = True\r\n'
    )
    project = load(tmp_path, (text + 'width = 2\r\ncost = "Huber" # True\r\n').encode(encoding))
    assert project.kind == "field" and project.nodes.ids == ("1", "2")
    assert project.task_settings(Fit) == Fit(width=2, cost="huber", robust=True)
    assert project.files == [project.path, nodes]
    assert pickle.loads(pickle.dumps(project)).nodes.ids == ("1", "2")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"data\nodes.csv"', r"data\nodes.csv"),
        (r'"C:\Users\ann\temp.csv"', r"C:\Users\ann\temp.csv"),
        (r'"data\\nodes.csv"', r"data\nodes.csv"),
        (r"'data\nodes.csv'", r"data\nodes.csv"),
        (r'"logs\"', "logs\\"),
        (r'"S\u00fcd True.csv"', "Süd True.csv"),
    ],
)
def test_backslashes(tmp_path, written, meant):
    assert load(tmp_path, f"[sensor]\nreplay = {written}\n").settings.sensor.replay == meant


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rnage_m = 12", ["unknown key", "range_m?"]),
        ("range = 12", ["range_m?"]),
        ("period_s = 5", ["belongs under [sensor]"]),
        ("[sensors]", ["unknown section", "sensor?"]),
        ("loss = 30", ["less than 1", "0.3"]),
        ("loss = nan", ["finite"]),
        ("loss = 0,3", ["loss = 0.3"]),
        ("loss = .3", ["loss = 0.3"]),
        ("loss = 30%", ["fraction"]),
        ("burst = 0.5", ["at least 1"]),
        ("burst = true", ["number"]),
        ("range_m = 12 m", ["range_m = 12"]),
        ('range_m = "12 m"', ["without a unit"]),
        ("nodes = nodes.csv", ['nodes = "nodes.csv"']),
        ('nodes = "nodes.csv', ["Close"]),
        ("nodes: nodes.csv", ["key = value"]),
        ("exclude = [007]", ["quotes"]),
        ("exclude = [5, 6\nloss = 0", ["Close"]),
        ("channel = 2", ["twice"]),
        ('encoding = "klingon"', ["cp1252"]),
        ('links = "l.csv"\nrange_m = 3', ["Keep one"]),
    ],
)
def test_faults_come_with_line_and_mend(tmp_path, line, words):
    message = refusal(lambda: load(tmp_path, f"[network]\nchannel = 1\n{line}\n"))
    assert all(word in message for word in ["fieldmesh.toml, line 3", *words]), message


def test_task_settings_are_checked_alike_and_all_at_once(tmp_path):
    project = load(tmp_path, '\n[task]\nkind = "field"\ncost = "hubber"\nwidht = 2\n')
    message = refusal(lambda: project.task_settings(Fit))
    for part in ("line 2: task.width: is needed", "line 4: task.cost", "huber?", "line 5", "width?"):
        assert part in message
    assert str(project.problem("task.cost", "no.")).endswith("fieldmesh.toml, line 4: task.cost: no.")


def test_overrides_are_checked_like_the_file(tmp_path):
    text = "[network]\nloss = 0.1\nburst = 4\n"
    settings = load(tmp_path, text, network__loss=0.3, network__burst=None, board__log_kb=8).settings
    assert (settings.network.loss, settings.network.burst, settings.board.log_kb) == (0.3, None, 8)
    assert "override of network.loss" in refusal(lambda: load(tmp_path, text, network__loss=1))
    assert "loss?" in refusal(lambda: load(tmp_path, text, network__los=0.3))


def test_absent_files(tmp_path):
    write(tmp_path / "fieldmesh.toml.txt", "")
    assert "Rename fieldmesh.toml.txt" in refusal(lambda: load_project(tmp_path))
    assert "no such project" in refusal(lambda: load_project(tmp_path / "elsewhere"))
    write(tmp_path / "nodes.csv", "id\n1\n")
    message = refusal(lambda: load(tmp_path, '[network]\nnodes = "node.csv"\n').nodes)
    assert "line 2: network.nodes" in message and "nodes.csv?" in message


def test_import_loads_no_heavy_library():
    code = (
        "import sys, fieldmesh.project; print({'scipy', 'openpyxl', 'charset_normalizer'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
