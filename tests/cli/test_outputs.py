"""No output of any command lands on an input."""

import os
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import get_type_hints

import pytest
import typer.main

from benchmarks.support import sites
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.survey import Survey
from fieldmesh.project import load_project
from fieldmesh.project.outputs import replacing, sparing
from fieldmesh.provision import design_for, network_key
from fieldmesh.provision.signer import make_signer
from fieldmesh.runs import RunWriter
from fieldmesh.tasks.separation.files import write_sources
from fieldmesh_cli.main import app
from support.projects import write

COMMANDS = typer.main.get_command(app)
EMULATE = "emulate hall --epochs 1 --faults faults.toml --overwrite"
PORTS = "--port ./no-port --port ./nor-this"

# Each option that names a file to write, with the command lines that try it on a file.
FILE_OUTPUTS = {
    ("design", "export"): ["design hall --overwrite --export {}"],
    ("emulate", "out"): [EMULATE + " --out {}"],
    ("emulate", "pcap"): [EMULATE + " --out b.run --pcap {}"],
    ("emulate", "log_inputs"): [EMULATE + " --out b.run --log-inputs 1={}"],
    ("export", "out"): ["export runs/a.run --out {}"],
    ("report", "out"): ["report runs/a.run --out {}"],
    ("report", "figures"): ["report runs/a.run --out b.html --json {}"],
    ("collect", "out"): [f"collect hall {PORTS} {flag} --out {{}}" for flag in ("--overwrite", "--append")],
    ("survey", "out"): [f"survey hall {PORTS} --overwrite --out {{}}"],
    ("virtual", "ports"): ["virtual hall --ports {}"],
    ("selftest", "save_profile"): ["selftest hall --port ./no-port --overwrite --save-profile {}"],
}
# Each that names a folder to write in, with the command line and the files that it writes there.
FOLDER_OUTPUTS = {
    ("init", "folder"): ("init {}", ["nodes.csv", "fieldmesh.toml"]),
    ("demo", "out"): ("demo --out {}", ["nodes.csv", "fieldmesh.toml"]),
    ("sweep", "out"): ("sweep hall --out {}", ["points.store", "sweep.csv", "sweep.html"]),
    ("virtual", "keep"): ("virtual --boards 1 --keep {}", ["02fe5a000004.littlefs"]),
}
# The parameters that take a path or a text, and write nothing there.
NOT_OUTPUTS = {"project", "runs", "log", "image", "faults", "task", "profile"}
NOT_OUTPUTS |= {"port", "wired", "node", "vary", "scheduler", "transport", "chip", "design_id"}
NOT_OUTPUTS |= {"collect_at", "http", "http_name", "mqtt", "mqtt_ca", "name"}

TASK = """
import fieldmesh.tasks.field.task as field

class Task(field.Task):
    NODE_HALF = "my_node.py"

    def plan(self, project, network, progress):
        project.resolve("../data/gains" + ".csv")
        return super().plan(project, network, progress)
"""
INPUTS = [
    *("hall/fieldmesh.toml", "hall/nodes.csv", "hall/my_task.py", "hall/my_node.py", "hall/network.key"),
    "hall/update.key",
    *("hall/boards/spare.toml", "hall/.fieldmesh/boards.json", "data/board.toml", "data/basis.csv"),
    *("data/logs/readings.csv", "symbolic.csv", "hard.csv", "linked/basis.csv", "new/../data/basis.csv"),
]


def command(line):
    COMMANDS.main(line.split(), standalone_mode=False)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if not {"designs", "__pycache__"} & set(path.parts)}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A project with inputs of every kind, some outside its folder, and a run that lies elsewhere."""
    root = tmp_path_factory.mktemp("outputs")
    positions = sites.grid(2, 2)
    hall = sites.write_project(
        root / "hall",
        positions,
        sites.field_readings(positions, epochs=2),
        columns={"board": ["../data/board.toml", "", "", ""]},
        sensor={"replay": "../data/logs"},
        task={"basis": "../data/basis.csv", "alarm": None, "cost": None, "width": None},
    )
    write(root / "data/basis.csv", "id,level\n0,1\n1,1\n2,1\n3,1\n")
    write(root / "data/gains.csv", "id,gain\n0,1\n")
    write(root / "data/logs/readings.csv", (hall / "readings.csv").read_bytes())
    for profile in (root / "data/board.toml", hall / "boards/spare.toml"):
        write(profile, 'version = 1\nchip = "c3"\n')
    write(hall / "my_task.py", TASK)
    write(hall / "my_node.py", "# the node's half\n")
    write(hall / ".fieldmesh/boards.json", '{"version": 1, "nodes": {}}')
    write(root / "faults.toml", '[[fault]]\nkind = "late"\n')
    settings = hall / "fieldmesh.toml"
    settings.write_text(settings.read_text().replace('"field"', '"my_task.py"'))
    network_key(hall)
    make_signer(hall)
    (root / "symbolic.csv").symlink_to("data/basis.csv")
    (root / "linked").symlink_to("data")
    os.link(root / "data/basis.csv", root / "hard.csv")
    command(f"emulate {hall} --engine model --out {root / 'runs/a.run'}")
    return root


@pytest.fixture
def site(made, monkeypatch):
    monkeypatch.chdir(made)
    before = contents(made)
    yield made
    assert contents(made) == before


@pytest.fixture
def copy(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, symlinks=True, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_option_that_could_name_a_file_is_tried_here():
    """A new one belongs in FILE_OUTPUTS, FOLDER_OUTPUTS or NOT_OUTPUTS."""
    found = {
        (each.callback.__name__, parameter)
        for each in app.registered_commands
        for parameter, annotation in get_type_hints(each.callback).items()
        if re.search(r"Path|\bstr\b|File", repr(annotation))
    }
    assert {key for key in found if key[1] not in NOT_OUTPUTS} == {*FILE_OUTPUTS, *FOLDER_OUTPUTS}


@pytest.mark.parametrize("line", [line for lines in FILE_OUTPUTS.values() for line in lines])
def test_no_output_replaces_an_input(site, line):
    for name in INPUTS + (["faults.toml"] if "--faults" in line else []):
        with pytest.raises(FieldmeshError, match="is an input"):
            command(line.format(name))


@pytest.mark.parametrize(("line", "names"), FOLDER_OUTPUTS.values())
def test_no_file_in_an_output_folder_replaces_an_input(site, tmp_path, line, names):
    for name in names:
        folder = tmp_path / name
        folder.mkdir()
        if "sweep" in line and name != "points.store":
            write(folder / "points.store", "fieldmesh-sweep 1\n")
        (folder / name).symlink_to(site / "data/basis.csv")
        with pytest.raises(FieldmeshError, match=r"is an input|already holds|not a board's flash"):
            command(line.format(folder))


@pytest.mark.parametrize("option", [("design", "export"), ("emulate", "out"), ("export", "out")])
def test_a_file_whose_name_a_task_computes_is_spared(site, option):
    with pytest.raises(FieldmeshError, match="is an input"):
        command(FILE_OUTPUTS[option][0].format("data/gains.csv"))


def test_outputs_beside_the_inputs_are_replaced(copy):
    for line in ("design hall --overwrite --export hall/w.csv", "export runs/a.run --out data/a.csv"):
        path = write(Path(line.split()[-1]), "earlier")
        command(line)
        assert path.read_text().startswith(("array,", "epoch,"))


def test_a_run_without_its_origin_finds_its_project_by_name(copy):
    with closing(sqlite3.connect("runs/a.run")) as run, run:
        assert run.execute("DELETE FROM meta WHERE key = 'origin'").rowcount
    with pytest.raises(FieldmeshError, match="is an input"):
        command("export runs/a.run --out data/basis.csv")


@pytest.mark.parametrize("fault", ["unknown = 1", "[unclosed"])
@pytest.mark.parametrize("name", ["hall/nodes.csv", "data/logs/readings.csv"])
def test_a_project_that_does_not_load_keeps_its_inputs(copy, fault, name):
    with Path("hall/fieldmesh.toml").open("a") as file:
        file.write(fault)
    with pytest.raises(FieldmeshError, match="is an input"), sparing(Path("hall")), replacing(Path(name)):
        pass


def test_the_writers_themselves_refuse(copy):
    project = load_project("hall", {"sensor.replay": "../data/logs/*.csv"})
    with pytest.raises(FieldmeshError, match="is an input"):
        RunWriter(
            Path("data/logs/readings.csv"), design_for(project), None, {}, overwrite=True, project=project
        )
    write(Path("voices/fieldmesh.toml"), '[task]\nkind = "separation"\nmixtures = ["take-2.wav"]\n')
    write(Path("voices/take-2.wav"), "a recording")
    before = contents(copy)
    with pytest.raises(FieldmeshError, match=r"take-2\.wav is an input"):
        write_sources(sites.grid().T, 8000, Path("voices/take.wav"))
    assert contents(copy) == before


def test_a_survey_renews_the_links_and_keeps_each_earlier_table(tmp_path):
    write(tmp_path / "fieldmesh.toml", '[network]\nlinks = "links.csv"\n')
    links = write(tmp_path / "links.csv", "from,to,delivery\na,b,0.9\n")
    kept = [Survey("ab", delivery={("a", "b"): share}).write(links) for share in (0.5, 0.25)]
    assert [path.read_text().split()[1] for path in (*kept, links)] == ["a,b,0.9", "a,b,0.500", "a,b,0.250"]
    with pytest.raises(FieldmeshError, match="is an input"), replacing(links):
        pass


def test_a_survey_spares_a_workbook_that_holds_more_than_the_links(tmp_path):
    write(tmp_path / "fieldmesh.toml", '[network]\nlinks = "a.xlsx#Links"\n[sensor]\nreplay = "a.xlsx#Log"\n')
    with pytest.raises(FieldmeshError, match="is an input"):
        Survey("ab").write(write(tmp_path / "a.xlsx", "a workbook"))
