"""The network under faults: every estimate is right or marked, and it mends itself."""

import numpy as np
import pytest

from benchmarks.campaign import field
from benchmarks.support import fits, sites
from fieldmesh import FieldmeshError
from fieldmesh.report.findings import findings
from fieldmesh_hil.emulator.faults import Fault, read_schedule
from fieldmesh_node import plan, record

POSITIONS = sites.grid()
READINGS = sites.field_readings(POSITIONS)
PLANE = fits.plane(POSITIONS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return sites.write_project(tmp_path_factory.mktemp("site"), POSITIONS, READINGS, network={"loss": 0.1})


def under(folder, *faults, overrides=None, **options):
    run = sites.emulate(folder, overrides, faults=faults, **options)
    assert field.wrong(run, PLANE) == 0
    return run


def story(run):
    """Per epoch: "all" settled, settled "without N", or else "marked"."""
    told = []
    for epoch in run.epochs():
        without = max(epoch.without)
        others = np.arange(len(epoch.status)) != without
        told.append(
            "marked" if not epoch.settled[others].all() else "all" if without < 0 else f"without {without}"
        )
    return told


def said(run):
    return " ".join(finding.text for finding in findings(run))


@pytest.mark.parametrize("overrides", [{}, {"sensor.period_s": 300}])
@pytest.mark.parametrize("round", [1, 15])
def test_a_rebooted_node_is_back_within_two_epochs(folder, overrides, round):
    run = under(folder, Fault.of("reboot", node=5, epoch=1, round=round), overrides=overrides, epochs=5)
    assert run.epoch(1).status[5] == -1
    assert run.epoch(3).begun[5]
    assert story(run)[0] == story(run)[3] == story(run)[4] == "all"


@pytest.mark.parametrize("node", range(12))
def test_any_one_death_is_mended_within_three_epochs_and_undone_on_return(folder, node):
    run = under(folder, Fault.of("death", node=node, epoch=0, round=3 * node, epochs=3), epochs=6, seed=node)
    assert story(run)[2] == f"without {node}"
    assert story(run)[5] == "all"
    assert f"without node {node} " in said(run)


def test_a_node_that_was_dead_from_the_start_costs_one_epoch(tmp_path):
    # With a neighbour never heard, the first epoch drifts far from any fit.
    positions = sites.grid(3, 2)
    sites.write_project(tmp_path, positions, sites.field_readings(positions), task={"width": 0.5})
    run = sites.emulate(tmp_path, faults=[Fault.of("death", node=1)], epochs=2)
    assert story(run) == ["marked", "without 1"]


def test_a_death_with_no_standby_is_marked_and_named_and_exclude_mends_it(folder):
    run = under(
        folder, Fault.of("death", node=5, epoch=1, round=2), overrides={"task.standby": False}, epochs=4
    )
    assert story(run) == ["all", "marked", "marked", "marked"]
    assert not run.epoch(3).settled.any()
    assert record.SILENCE in run.epoch(3).status
    assert 'exclude = ["5"]' in said(run)
    assert sites.estimates(sites.emulate(folder, {"network.exclude": [5]}, epochs=2))[1].all()


@pytest.mark.parametrize("kind", ["deaf", "silence", "partition"])
def test_a_node_that_is_cut_off_is_left_out_until_it_is_back(folder, kind):
    run = under(folder, Fault.of(kind, node=6, epoch=1, round=3, epochs=3))
    assert story(run)[3] == "without 6"
    assert not run.epoch(3).settled[6]
    assert story(run)[-1] == "all"


def test_a_partition_is_marked_on_both_sides_and_heals(folder):
    run = under(folder, Fault.of("partition", nodes=[0, 1, 4, 5, 8, 9], epoch=1, round=2, epochs=2))
    assert not run.epoch(2).settled.any()
    assert story(run)[-2:] == ["all", "all"]


@pytest.mark.parametrize(
    ("keys", "advice"), [({"share": 0.6}, "loss = 0.6"), ({"share": 0.3, "burst": 10}, "burst")]
)
def test_more_loss_than_designed_for_is_marked_reported_and_adapted_to(folder, keys, advice):
    run = under(folder, Fault.of("loss", **keys))
    assert story(run)[0] == "marked"
    assert story(run)[-2:] == ["all", "all"]
    assert advice in said(run).split("Set ")[1]
    loss, burst = run.health.advice()
    mended = sites.emulate(folder, {"network.loss": loss, "network.burst": burst}, engine="model", epochs=1)
    assert mended.design.blueprint.scalars["damping"] < 0.6 * run.design.blueprint.scalars["damping"]


def test_the_network_speeds_up_again_when_the_loss_has_gone(folder):
    run = under(folder, Fault.of("loss", share=0.5, epochs=2), epochs=20)
    levels = [plan.level(row[5]) for row in run.records() if row[1:3] == (record.HEALTH, 0)]
    assert max(levels) > levels[0] == levels[-1]


@pytest.mark.parametrize(
    ("kind", "counter"),
    [("forge", "rejected"), ("foreign", "foreign"), ("replay", "stale"), ("duplicate", "stale")],
)
def test_hostile_frames_are_counted_and_change_neither_estimate_nor_clock(folder, kind, counter):
    def watched(*faults):
        times = []

        def prepare(emulator):
            emulator.on_frame = lambda time, sender, frame: times.append((time, sender))

        return under(folder, *faults, overrides={"network.loss": 0}, epochs=2, prepare=prepare), times

    (clean, clean_times), (attacked, times) = watched(), watched(Fault.of(kind, epoch=0))
    assert np.array_equal(sites.estimates(attacked)[0], sites.estimates(clean)[0])
    np.testing.assert_allclose(sorted(times)[:800], sorted(clean_times)[:800], rtol=0, atol=1)
    assert attacked.health.counters[counter].sum() > 1000 > 100 > clean.health.counters[counter].sum()


@pytest.mark.parametrize(("kind", "counter"), [("damage", "rejected"), ("late", "stale")])
def test_damaged_and_late_frames_are_counted_and_act_as_loss(folder, kind, counter):
    run = under(folder, Fault.of(kind, share=0.05), epochs=2)
    assert story(run) == ["all", "all"]
    assert run.health.counters[counter].sum() > 300


def test_a_stall_is_made_up_and_a_wild_clock_is_followed(folder):
    stall = Fault.of("stall", node=3, epoch=1, round=5, rounds=12)
    assert story(under(folder, stall, Fault.of("clock", node=7, ppm=1000), epochs=3)) == ["all"] * 3


def test_sensor_faults_change_the_readings_and_raise_alarms(folder):
    stuck, drift = Fault.of("stuck", node=4, epoch=1, epochs=2), Fault.of("drift", node=9, value=3, epoch=2)
    run = under(folder, stuck, drift, Fault.of("missing", node=0, epoch=3, epochs=1), epochs=5)
    readings = np.array([epoch.readings[:, 0] for epoch in run.epochs()])
    np.testing.assert_allclose(readings[:, 4], READINGS[[0, 1, 1, 3, 4], 4])
    np.testing.assert_allclose(readings[:, 9] - READINGS[:5, 9], [0, 0, 3, 6, 9], atol=1e-5)
    assert np.isnan(readings[:, 0]).tolist() == [False, False, False, True, False]
    assert run.epoch(4).values[9, 2] == 1


@pytest.mark.parametrize("cost", ["huber", "squared"])
def test_an_absurd_reading_never_gives_a_wrong_estimate_nor_outlasts_its_epoch(folder, cost):
    absurd = Fault.of("stuck", node=4, value=1e9, epoch=1, epochs=1)
    assert story(under(folder, absurd, overrides={"task.cost": cost}, epochs=5))[-2:] == ["all", "all"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[fault]]\nkind = "reboto"', "fault 1: There is no fault 'reboto'. Did you mean reboot"),
        ('[[fault]]\nkind = "death"', "needs nodes"),
        ('[[fault]]\nkind = "death"\nnode = 99', "names node '99'"),
        ('[[fault]]\nkind = "loss"\nshare = 30', "share must be a number from 0 to 1"),
        ('[[fault]]\nkind = "cut"\nlink = [1, 2]\nepock = 1', "Did you mean epoch"),
        ('[[fault]]\nkind = "loss"\nshare = 0.5\nnode = 3\nlink = [1, 2]', "takes node or link"),
        ("[[fault]]\nnode = 3", "needs a kind"),
        (
            '[[fault]]\nkind = "late"\n[[fault]]\nkind = "late"\nepoch = 1.5',
            "line 5, fault 2: epoch must be a",
        ),
        ('[[fault]]\nkind = "late"\n[[fault]]\nkind = "cut"', "line 3, fault 2: A cut fault needs link"),
        ('[[fault]]\nkind = "cut"\nlink = [1, 1]', "line 3, fault 1: link must be two nodes"),
        ('[[fault]]\nkind = "late"\nshare = true', "share must be a number"),
        ('[[fault]]\nkind = "late"\nshare = nan', "share must be a number"),
        ("[fault", "line 1|end of document"),
        ('[fault]\nkind = "late"', r"\[\[fault\]\]"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_place(folder, tmp_path, text, message):
    (tmp_path / "faults.toml").write_text(text)
    with pytest.raises(FieldmeshError, match=f"faults.toml.*({message})"):
        read_schedule(tmp_path / "faults.toml", sites.design_for(sites.load_project(folder)).network)


def test_a_schedule_is_read_as_leniently_as_the_project_file(folder, tmp_path):
    (tmp_path / "faults.toml").write_bytes(
        '# café\r[[fault]]\rkind = “Cut”\rlink = ["01", 2.0]'.encode("cp1252")
    )
    [fault] = read_schedule(tmp_path / "faults.toml", sites.design_for(sites.load_project(folder)).network)
    assert (fault.kind, fault.link) == ("cut", ("1", "2"))
