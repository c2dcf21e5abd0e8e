"""Sensors from the project file to the run, on virtual boards."""

import shutil

import numpy as np
import pytest

from fieldmesh.fleet import collect_run, deploy_boards
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import project_boards
from support.pages import ROOT
from support.projects import project_of, write


def readings(project, design, boards, path, epochs):
    """By epoch and node."""
    collect_run(project, design, boards.ports, path, epochs=epochs, seconds=60)
    with Run(path) as run:
        return np.array([epoch.readings[:, 0] for epoch in run.epochs()])


def test_the_manuals_own_sensor_with_its_library_and_a_calibration_by_node(program, tmp_path):
    program("micropython")
    project = load_project(shutil.copytree(ROOT / "examples/own-sensor", tmp_path / "beds"))
    manual = (ROOT / "docs/sensors.md").read_text()
    assert all((project.folder / name).read_text() in manual for name in ("soil.py", "nodes.csv"))
    design = design_for(project)
    with project_boards(project) as boards:  # each has 1 V on its own pin
        boards[2].set_voltage(34, 0.0)
        deployed = deploy_boards(project, design, boards.ports).check()
        assert [board.reading for board in deployed.boards] == ["moisture 80", "moisture 75", ""]
        assert deployed.warnings == [
            f"{boards[2].port}: node kale has no reading: soil.py: read() failed: the probe is unplugged."
        ]
        boards[2].set_voltage(34, 1.6)
        assert readings(project, design, boards, tmp_path / "run", 2)[-1] == pytest.approx([80, 75, 48.5])


def test_each_node_reads_its_own_chip_from_the_first_epoch(program, tmp_path):
    program("micropython")
    slow = "import time\nclass Sensor:\n def __init__(self, settings): pass\n"
    write(
        tmp_path / "slow.py", slow + " def read(self):\n  time.sleep_ms(200)\n  return {'temperature': 3}\n"
    )
    nodes = "id,driver,pin,offset\na,ds18b20,4,\nb,dht22,5,1\nc,,,\nd,aht20,,\ne,slow.py,,\nf,sht4x,,\n"
    project = project_of(tmp_path, nodes=nodes, driver="bmp280", period_s=4, **{"task.rounds": 12})
    design = design_for(project)
    with project_boards(project) as boards:
        for board in boards:
            board.set_weather(temperature=-7.5)
        for board in boards[2], boards[5]:
            board.detach()
            board.attach("bmp280", 0x77)
        deployed = deploy_boards(project, design, boards.ports).check()
        assert deployed.boards[0].reading == "temperature -7.5"
        (warning,) = deployed.warnings
        assert "node f has no reading: no sht4x answers at 0x44" in warning
        assert "a chip answers at 0x77" in warning
        found = readings(project, design, boards, tmp_path / "run", 2)[:2]
    for epoch in found:
        assert epoch == pytest.approx([-7.5, -6.5, -7.5, -7.5, 3, np.nan], abs=0.01, nan_ok=True)
