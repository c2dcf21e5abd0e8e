import numpy as np
import pytest

from benchmarks.support import agreement
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record

NAN = np.nan


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_it_is_the_mean_of_the_readings_present(tmp_path, engine):
    readings = [[20, 21, 22, 23, 24, 31], [20, NAN, NAN, 26, NAN, 17], [NAN] * 6, [NAN] * 5 + [25]]
    case = agreement.average(tmp_path, (3, 2), network={"loss": 0.2}, readings=readings)
    with case.emulate(engine=engine) as run:
        epochs, rows = list(run.epochs()), agreement.exported(run)
        assert run.summary.wrong == 0
    for epoch, mean in ((0, 23.5), (1, 21), (3, 25)):
        assert [rows[epoch, str(node), "estimate"] for node in range(6)] == pytest.approx(
            [mean] * 6, abs=1e-3
        )
    read = {node: value for (epoch, node, name), value in rows.items() if (epoch, name) == (1, "reading")}
    assert read == {"0": 20, "3": 26, "5": 17}
    assert (epochs[2].status == record.UNDETERMINED).all()
    assert {name for epoch, _, name in rows if epoch == 2} == {"unsettled"}


@pytest.mark.parametrize("engine", ["firmware", "model"])
def test_pressures_in_pascals_keep_all_that_single_precision_holds(tmp_path, engine):
    readings = 101325 + np.random.default_rng(0).normal(0, 2, (2, 9))
    case = agreement.average(tmp_path, network={"loss": 0.3}, readings=readings)
    with case.emulate(engine=engine) as run:
        assert run.summary.unsettled == 0
        assert max(map(case.miss, run.epochs())) <= np.spacing(np.float32(101325))


def test_a_wild_reading_spoils_no_later_epoch(tmp_path):
    case = agreement.average(tmp_path, (3, 2))
    faults = [Fault.of("stuck", node=2, value=9e29, epoch=0, epochs=1)]
    with case.emulate(epochs=3, faults=faults) as run:
        assert run.summary.wrong == 0
        assert run.summary.unsettled == 6
        assert run.epoch(2).settled.all()


def test_a_lone_node_is_its_own_mean(tmp_path):
    with agreement.average(tmp_path, (1, 1), readings=[[3.5], [4.5]]).emulate() as run:
        assert [(epoch.status[0], epoch.values[0, 0]) for epoch in run.epochs()] == [(0, 3.5), (0, 4.5)]


def test_a_tolerance_beyond_single_precision_is_widened_and_then_met(tmp_path):
    case = agreement.average(tmp_path, tolerance=1e-9)
    assert "Single precision allows" in case.design.warnings[-1]
    with case.emulate(engine="model") as run:
        assert run.summary.unsettled == 0
        assert max(map(case.miss, run.epochs())) < case.design.blueprint.tolerance < 1e-3


def test_a_large_network_has_a_design_in_proportion_to_its_links(tmp_path):
    case = agreement.average(tmp_path, (36, 36))
    assert sum(array.size for array in case.design.blueprint.arrays.values()) < 10 * 1296
    with case.emulate(engine="model", first=1, epochs=1) as run:
        assert run.summary.settled == 1296
        assert case.miss(run.epoch(1)) < 1e-5


@pytest.mark.parametrize(("engine", "first", "epochs"), [("firmware", 1439, 1), ("model", 1370, 4)])
def test_the_intel_lab_on_its_measured_links(shared, tmp_path, engine, first, epochs):
    case = agreement.intel_lab(tmp_path, shared("data/intel-lab"))
    with case.emulate(engine=engine, first=first, epochs=epochs) as run:
        assert run.summary.settled == 52 * epochs
        assert max(map(case.miss, run.epochs())) < 1e-5
