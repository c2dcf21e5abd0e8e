"""Designs leave a chip time for its work, and the firmware engine shows when they do not."""

import pytest

from benchmarks.support import sites
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_node.frame import PHASE, Seal

POSITIONS = sites.grid()


def project_with(folder, method, **overrides):
    sites.write_project(
        folder, POSITIONS, sites.field_readings(POSITIONS), task={"method": method, "rounds": 30}
    )
    (folder / "slow.toml").write_text('version = 1\nchip = "esp32"\nslowness = 8\n')
    return load_project(folder, overrides)


def punctual_share(project, design):
    task, timing, late = task_for(project), design.timing, []
    emulator = Emulator(design, task, task.inputs(project, design))
    seal = Seal(emulator.key, design.id)
    emulator.run_through(0)
    emulator.on_frame = lambda _, node, frame: late.append(
        seal.open(frame)[PHASE] - timing.slot_us(design.slots[node])
    )
    emulator.run_through(2)
    return sum(us < 1400 for us in late) / max(len(late), 2 * timing.rounds * len(POSITIONS))


@pytest.mark.parametrize("method", ["sums", "gather"])
def test_slow_chips_are_late_unless_the_design_knows_of_them(tmp_path, method):
    project = project_with(tmp_path, method, **{"board.profile": "slow.toml"})
    assert punctual_share(project, make_design(project)) >= 0.99
    project = project_with(tmp_path, method)
    design = make_design(project)
    assert punctual_share(project, design) >= 0.99
    design.slowness = {"esp32": 8}
    assert punctual_share(project, design) < 0.7


def test_a_period_that_suits_the_radio_but_not_the_chip_is_kept_with_a_warning(tmp_path):
    period_s = round(make_design(project_with(tmp_path, "gather")).timing.epoch_s + 0.1, 1)
    keys = {"sensor.period_s": period_s, "board.profile": "slow.toml"}
    design = make_design(project_with(tmp_path, "gather", **keys))
    assert design.timing.epoch_s == pytest.approx(period_s, rel=1e-4)
    assert any("Set period_s to at least" in warning for warning in design.warnings)
