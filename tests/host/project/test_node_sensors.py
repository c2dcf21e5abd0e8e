import pytest

from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_for
from fieldmesh.fleet.deploy import Releases
from fieldmesh.project.inputs import named_files
from fieldmesh.project.profiles import load_profile
from fieldmesh.project.sensors import node_sensors, sensor_config, usual_range
from fieldmesh.provision import design_for, make_design, node_config
from fieldmesh.runs import Run
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_node import config
from support.projects import project_of, refusal, warned, write

TWO = "id\na\nb\n"
OWN = "class Sensor:\n    def __init__(self, settings): self.keys = settings\n    def read(self): return {}\n"


def test_a_row_replaces_keys_and_another_driver_takes_only_what_suits_it(tmp_path):
    nodes = (
        "id;Driver;pin;address;offset\na;;;;\nb;DS18B20;4;;-0,5\nc;bme280;;0x77;\nd;adc;34;;-50\ne;none;;;\n"
    )
    project = project_of(tmp_path, nodes=nodes, driver="sht3x", scl=22, address=0x45, scale=1.8)
    reading = {"quantity": "temperature", "scale": 1.8, "offset": 0}
    expected = [
        {"driver": "sht3x", "scl": 22, "sda": 19, "address": 0x45, **reading},
        {"driver": "ds18b20", "pin": 4, **reading, "offset": -0.5},
        {"driver": "bme280", "scl": 22, "sda": 19, "address": 0x77, **reading},
        {"driver": "adc", "pin": 34, **reading, "scale": 1, "offset": -50},
        {"driver": "none", "quantity": "temperature"},
    ]
    design = Design.from_bytes(make_design(project).to_bytes(), "")
    stored = [config.decode(node_config(design, task_for(project), node)) for node in range(5)]
    assert [each.board["sensor"] for each in stored] == expected


def test_the_node_table_alone_can_name_the_drivers(tmp_path):
    project = project_of(tmp_path, nodes="id,driver\na,scd4x\nb,scd4x\n")
    assert [sensor["quantity"] for sensor in node_sensors(project)] == ["co2", "co2"]
    assert make_design(project).timing.epoch_s > 5.1


def test_columns_that_mean_something_else_are_left_alone(tmp_path):
    nodes = "id,driver,address\na,Maria,1 High Street\nb,Tom,The Mill\n"
    assert node_sensors(project_of(tmp_path, nodes=nodes, driver="sht3x")) == node_sensors(
        project_of(tmp_path, nodes=TWO, driver="sht3x")
    )
    project = project_of(tmp_path, nodes="id,pin\na,GPIO4\nb,\n", driver="dht22", pin=5)
    assert [sensor["pin"] for sensor in node_sensors(project)] == [5, 5]
    assert warned(project, "column pin", "left alone")
    assert not node_sensors(project_of(tmp_path, nodes="id,driver\na,sht3x\n", replay="time,a\n0,1\n"))


def test_calibration_by_quantity(tmp_path):
    nodes = "id,offset:humidity\na,\nb,-2\n"
    project = project_of(tmp_path, nodes=nodes, driver="sht4x", quantity="humidity", offset={"humidity": 1})
    assert [sensor["offset"] for sensor in node_sensors(project)] == [1, -2]
    both = sensor_config(load_profile("c3", tmp_path), project.settings.sensor, ["temperature", "humidity"])
    assert (both["quantity"], both["scale"], both["offset"]) == (["temperature", "humidity"], [1, 1], [0, 1])


@pytest.mark.parametrize(
    ("nodes", "keys", "message"),
    [
        (TWO, {"driver": "sht31"}, '"sht31" is unknown. Did you mean sht3x?'),
        (TWO, {"driver": "sht3x", "quantity": "humidty"}, "Did you mean humidity?"),
        (TWO, {"driver": "sht3x", "gain": 2}, "sensor.gain: unknown key"),
        (TWO, {"driver": "sht3x", "scale": "big"}, "sensor.scale: must be a number"),
        (TWO, {"driver": "sht3x", "scale": {"humidity": 2}}, "humidity is not read"),
        (TWO, {"driver": "absent.py"}, 'sensor.driver: there is no file "absent.py"'),
        (TWO, {"driver": "absent.py", "pin": "D4"}, "sensor.pin: must be a whole number"),
        ("id,driver\na,sht3x\nb,dht2\n", {}, 'line 3: driver: "dht2" is unknown. Did you mean dht22?'),
        ("id,driver\na,sht3x\nb,\n", {}, "line 3: driver: none is set"),
        ("id,driver\na,\nb,dht22\n", {"driver": "sht3x"}, "line 3: pin: the driver needs to know which GPIO"),
        (
            "id,pin\na,4\nb,D4\n",
            {"driver": "dht22"},
            'line 3: pin: must be a whole number, like 4 or 0x44, not "D4"',
        ),
        ("id,scale\na,1\nb,0\n", {"driver": "sht3x"}, "line 3: scale: 0.0 would erase"),
        ("id,driver\na,\nb,bmp280\n", {"driver": "scd4x"}, "line 3: quantity: the bmp280 driver does not"),
    ],
)
def test_what_cannot_work_is_refused_with_its_place(tmp_path, nodes, keys, message):
    assert message in refusal(lambda: make_design(project_of(tmp_path, nodes=nodes, **keys)))


def test_usual_range_follows_the_users_unit(tmp_path):
    assert usual_range(project_of(tmp_path, nodes=TWO, driver="sht3x", scale=1.8, offset=32)) == (68, 9)
    assert usual_range(project_of(tmp_path, nodes=TWO, driver="adc", scale=-2))[1] > 0


def test_a_period_too_short_for_the_sensor_is_warned_of(tmp_path):
    project = project_of(tmp_path, nodes=TWO, driver="scd4x", period_s=4)
    assert any("Set it to at least 5.3" in warning for warning in make_design(project).warnings)


def test_a_board_gets_what_its_own_sensor_imports_and_an_edit_makes_a_new_design(tmp_path):
    write(tmp_path / "code/mine.py", "import near\nfrom chips import tables\n" + OWN)
    write(tmp_path / "code/near.py", "try:\n    import optional\nexcept ImportError:\n    pass\n")
    write(tmp_path / "lib/chips/__init__.py", "")
    write(tmp_path / "lib/chips/tables.py", "from .deep import X\n")
    deep = write(tmp_path / "lib/chips/deep.py", "X = 1\n")
    write(tmp_path / "optional.py", "")
    write(tmp_path / "unused.py", "import numpy\n")
    keys = {"nodes": "id,driver\na,\nb,sht4x\n", "driver": "code/mine.py", "perod_s": 5}
    project = project_of(tmp_path, **keys)
    assert deep in named_files(project)
    design = design_for(project)
    assert warned(project, "never uses it. Did you mean period_s?")
    own, built_in = (set(Releases(project, design).of(node, 0).code) for node in (0, 1))
    assert {path for path in own if not path.startswith("fieldmesh_node")} == {
        *("mine.py", "near.py", "optional.py"),
        *("chips/__init__.py", "chips/tables.py", "chips/deep.py"),
    }
    assert built_in - own == {"fieldmesh_node/sensors/sht4x.py", "fieldmesh_node/sensors/i2c.py"}
    assert "mine.py" not in built_in
    deep.write_text("X = 2\n" * 200)
    edited = design_for(project_of(tmp_path, **keys))
    assert edited.id != design.id
    assert edited.heap_bytes > design.heap_bytes + 1000
    deep.write_text("import numpy\n")
    assert "deep.py, line 1: imports numpy" in refusal(lambda: design_for(project_of(tmp_path, **keys)))


@pytest.mark.parametrize(
    ("file", "source", "message"),
    [
        ("dht.py", OWN, "Rename it"),
        ("mine.py", "x = 1", "needs a class Sensor"),
        ("mine.py", "def", "line 1"),
    ],
)
def test_a_file_that_cannot_be_a_sensor(tmp_path, file, source, message):
    write(tmp_path / file, source)
    assert message in refusal(lambda: make_design(project_of(tmp_path, nodes=TWO, driver=file)))


def test_the_emulator_runs_an_own_sensor_that_needs_no_hardware(tmp_path):
    write(tmp_path / "lib/kit/count.py", "from micropython import const\nSTEP = const(10)\ntotal = 0\n")
    source = """
import utime
from kit import count
class Sensor:
    def __init__(self, settings): self.base = settings["base"]
    def read(self):
        utime.sleep_ms(750)
        count.total += count.STEP
        return {"depth": (self.base + count.total) / (count.total != 20), "other": 0}
"""
    write(tmp_path / "mine.py", source)
    nodes = "id,base,scale\na,,\nb,2,3\n"
    project = project_of(
        tmp_path, nodes=nodes, driver="mine.py", quantity="depth", base=1, typical=40, spread=30
    )
    emulate(project, make_design(project), tmp_path / "run", epochs=3)
    with Run(tmp_path / "run") as run:
        assert run.epoch(0).readings[:, 0].tolist() == [11, 36]
        assert run.epoch(2).values[:, 0] == pytest.approx([(31 + 96) / 2] * 2, abs=0.1)
    assert warned(project, "Node a lacks a reading in epoch 1", "ZeroDivisionError")

    write(tmp_path / "mine.py", "import machine\n" + source)
    assert "mine.py imports machine, which needs a board" in refusal(
        lambda: emulate(project, make_design(project), tmp_path / "other")
    )
