import pytest

from benchmarks.support.sleeping import write_line
from fieldmesh.contract import Design
from fieldmesh.contract.lookup import task_named
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.deploy import Releases
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.provision.facts import facts
from fieldmesh.provision.forecast import forecast


def designed(folder, **overrides):
    return design_for(
        load_project(folder, {key.replace("__", "."): value for key, value in overrides.items()})
    )


def test_a_c3_that_always_listens_empties_its_cell_in_thirty_hours(tmp_path):
    design = designed(write_line(tmp_path, sleep="none"))
    assert 24 * forecast(design)[0].days == pytest.approx(2500 / 84, rel=0.01)
    assert design.id == designed(tmp_path, power__battery_mah=None).id
    assert "No current was measured" in facts(design)["Currents"]


@pytest.mark.parametrize(("period_s", "kind"), [(60, "light"), (3600, "deep")])
def test_auto_takes_the_sleep_that_lasts_longer(tmp_path, period_s, kind):
    write_line(tmp_path, period_s=period_s)
    days = {
        each: forecast(designed(tmp_path, power__sleep=each))[0].days for each in ("light", "deep", "auto")
    }
    assert days["auto"] == days[kind] == max(days.values())
    assert facts(designed(tmp_path, power__sleep="auto"))["Sleep"].startswith(kind)


def test_the_boards_own_drain_counts_and_is_stored(tmp_path):
    bare = forecast(designed(write_line(tmp_path)))[0]
    (tmp_path / "kit.toml").write_text('version = 1\nchip = "esp32c3"\n[power]\nboard_ma = 10\n')
    design = Design.from_bytes(designed(tmp_path, board__profile="kit.toml").to_bytes(), "stored")
    assert forecast(design)[0].charge_mc == pytest.approx(bare.charge_mc + 10 * 300)
    assert "10 mA" in facts(design)["Currents"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sensor__period_s": None}, "power.sleep: .* period_s under"),
        ({"sensor__period_s": 86400}, "at most 21600"),
        ({"sensor__period_s": 2.5, "power__sleep": "deep", "task__rounds": 30}, "no time for deep sleep"),
        ({"power__mains": ["9"]}, "power.mains: the network has no node 9"),
        ({"power__battery_pin": 5}, "GPIO 5 .* Usable pins: 0, 1, 2, 3, 4"),
        ({"power__battery_pin": 2, "sensor__driver": "adc", "sensor__pin": 2}, "is the sensor's"),
        ({"power__battery_mah": 0}, "power.battery_mah"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, overrides, message):
    with pytest.raises(FieldmeshError, match=message):
        designed(write_line(tmp_path), **overrides)


@pytest.mark.parametrize(
    ("kind", "sleep", "message"),
    [("separation", "auto", "cannot sleep"), ("collaboration", "deep", '"light"')],
)
def test_a_task_that_cannot_sleep_says_so(tmp_path, kind, sleep, message):
    task_named(kind).write_starter(tmp_path)
    with pytest.raises(FieldmeshError, match=message):
        designed(tmp_path, power__sleep=sleep, sensor__period_s=3600)


@pytest.mark.parametrize(
    ("sleep", "pin", "held"),
    [
        ("none", None, ""),
        ("none", 1, "meter"),
        ("light", None, "meter sleeper"),
        ("deep", 1, "deep_sleep meter sleeper"),
    ],
)
def test_a_board_holds_only_what_its_project_needs(tmp_path, sleep, pin, held):
    project = load_project(write_line(tmp_path, sleep=sleep, battery_pin=pin))
    code = Releases(project, design_for(project)).of(0, 0).code
    names = ["deep_sleep", "meter", "sleeper"]
    assert [name for name in names if any(path.endswith(f"/{name}.py") for path in code)] == held.split()
