import numpy as np
import pytest

from benchmarks.support import sites
from benchmarks.support.sleeping import PERIOD_S, Site, write_line
from fieldmesh.contract.lookup import task_named
from fieldmesh.live.results import battery_volts
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.provision.forecast import forecast
from fieldmesh.report.figures import run_figures
from fieldmesh.runs.export import export_csv
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_hil.emulator.sleep_clock import SleepClock
from fieldmesh_hil.mixed.rig import Rig

PERIOD_MC = 84 * PERIOD_S  # a C3 that listens throughout
BOTH = pytest.mark.parametrize("sleep", ["light", "deep"])


def running(folder, periods=6, seed=0, **settings):
    site = Site(write_line(folder, **settings), seed)
    site.run(periods)
    assert site.together()
    return site


def never_twice(site):
    return all(np.all(np.diff([epoch for epoch, _ in begun]) > 0) for begun in site.begun.values())


@BOTH
@pytest.mark.parametrize("kind", ["field", "average", "regression", "budget"])
def test_each_task_is_right_in_its_sleep_and_lasts_as_long_as_forecast(tmp_path, kind, sleep):
    task_named(kind).write_starter(tmp_path)
    keys = {"sensor.period_s": 600, "power.sleep": sleep, "power.battery_mah": 2500}
    with sites.emulate(tmp_path, keys, epochs=6) as run:
        figures, expected = run_figures(run), forecast(run.design)
    assert (figures["settled"], figures["wrong"]) == (6 * figures["nodes"], 0)
    assert figures["awake_s"] == pytest.approx(np.mean([life.use.awake_s for life in expected]), rel=0.2)
    assert figures["battery_days"] == pytest.approx(min(life.days for life in expected), rel=0.2)


@BOTH
def test_results_reach_one_cable_and_the_forecast_allows_for_their_way(tmp_path, sleep):
    with sites.emulate(write_line(tmp_path, sleep=sleep, battery_pin=3), epochs=20, collect_at=0) as run:
        figures, lives, expected = run_figures(run), run.lives, forecast(run.design, collected=True)
        assert battery_volts(run.design, run.epoch(7), 1) == pytest.approx(4.2, abs=0.01)
    assert figures["settled"] >= 99 and [life.node for life in lives] == [1, 2, 3, 4]
    assert [life.days for life in lives] == pytest.approx([life.days for life in expected], rel=0.2)


@BOTH
def test_a_nodes_account_agrees_with_the_emulators_meter(tmp_path, sleep):
    emulators, folder = [], write_line(tmp_path, sleep=sleep, mains=["4"], battery_pin=3)
    with sites.emulate(folder, epochs=30, prepare=emulators.append) as run:
        lives, volts = run.lives, run.latest_volts()
        export_csv(run, tmp_path / "all.csv")
    assert [life.node for life in lives] == list(volts) == [0, 1, 2, 3]
    emulator = emulators[0]
    before = [station.battery.drawn_mc(emulator.now) for station in emulator.stations]
    emulator.run_for(30 * PERIOD_S * 10**6)
    drawn = [station.battery.drawn_mc(emulator.now) for station in emulator.stations] - np.array(before)
    assert [30 * life.charge_mc for life in lives] == pytest.approx(drawn[:4], rel=0.1)
    assert drawn[4] == pytest.approx(30 * PERIOD_MC, rel=0.01)  # on mains, it never sleeps
    assert 4.1 < volts[0] < 4.2
    assert (tmp_path / "all.csv").read_text().count(",battery,") == 4 * 30


@pytest.mark.parametrize(("mains", "within"), [([], 0.02), (["3"], 0.001)])
def test_the_period_holds_and_does_not_run_away(tmp_path, mains, within):
    site = running(tmp_path, periods=2 * 96 + 3, count=4, period_s=900, mains=mains)
    periods = site.periods_s()
    assert periods == pytest.approx(900, rel=within)
    assert periods[-96:].mean() == pytest.approx(periods[:96].mean(), rel=3e-4)  # a day later
    assert np.mean([len(nodes) for nodes in site.settled.values()]) > 0.99 * 4


@BOTH
def test_clocks_as_far_off_as_espressif_allows_are_learnt_in_one_sleep(tmp_path, sleep):
    site = Site(write_line(tmp_path, sleep=sleep))
    for battery, gain in zip(site.batteries, [0.0, 0.05, -0.05, 0.03, -0.02], strict=True):
        battery.clock = SleepClock(gain, 5e-4)
    site.run(12)
    assert [len(site.settled[epoch]) for epoch in range(10)] == [5] * 10


def test_the_network_goes_on_without_its_leader(tmp_path):
    site = running(tmp_path, task={"basis": "constant", "method": "gather"}, count=4)
    before = site.periods_s(1)[-1]
    site.emulator.add(Fault.of("death", node="0"))
    site.run(44)
    assert site.together([1, 2, 3])
    assert site.periods_s(1)[-20:].mean() == pytest.approx(before, rel=0.004)


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_a_node_that_boots_finds_the_others_within_a_period(tmp_path, sleep, seed):
    site = running(tmp_path, periods=6 + 1.3 * seed, seed=seed, sleep=sleep)
    before = site.drawn_mc()
    site.emulator.add(Fault.of("reboot", node=str(2 * seed)))
    site.run(8)
    assert site.together() and never_twice(site)
    assert (site.drawn_mc() - before)[2 * seed] < 1.3 * PERIOD_MC


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_groups_merge_after_the_whole_site_lost_power(tmp_path, sleep, seed):
    site = running(tmp_path, seed=seed, sleep=sleep)
    cuts = [Fault.of("death", nodes=nodes) for nodes in (["0", "1"], ["3", "4"], ["2"])]
    for cut in cuts:
        site.emulator.add(cut)
    site.run(2)
    for cut, wait in zip(cuts, (0.3 + 0.25 * seed, 2.4, 0), strict=True):  # the link between them comes last
        site.emulator.end(cut)
        site.run(wait)
    assert abs(site.begun[0][-1][1] - site.begun[4][-1][1]) > 30
    site.run(12)
    assert site.together() and never_twice(site)


@pytest.mark.parametrize("seed", range(3))
def test_groups_that_drifted_apart_merge(tmp_path, seed):
    site = running(tmp_path, seed=seed)
    site.emulator.add(Fault.of("cut", link=["1", "2"]))
    for battery in site.batteries[:2]:
        battery.clock = SleepClock(battery.clock.gain + (0.004, -0.004, 0.0005)[seed], 5e-4)
    site.run(25)
    site.emulator.end()
    site.run(40)
    assert site.together() and never_twice(site)


@BOTH
def test_a_node_that_is_alone_for_good_spares_its_battery(tmp_path, sleep):
    site = running(tmp_path, count=3, sleep=sleep)
    start = site.drawn_mc()[0]
    site.run(20)
    before = site.drawn_mc()[0]
    site.emulator.add(Fault.of("death", nodes=["1", "2"]))
    site.run(600)
    searched = site.drawn_mc()[0]
    assert searched - before < 0.05 * 2500 * 3600
    site.run(1000)
    assert (site.drawn_mc()[0] - searched) / 1000 < 2 * (before - start) / 20


def test_replayed_frames_do_not_keep_a_node_awake(tmp_path):
    site = Site(write_line(tmp_path))
    site.emulator.add(Fault.of("replay", epoch=12))
    site.run(6)
    start = site.drawn_mc()
    site.run(6)
    before = site.drawn_mc()
    site.run(12)
    assert site.together()
    assert np.all(site.drawn_mc() - before < 2 * 1.5 * (before - start))


def test_nodes_sleep_under_a_rig_that_only_captures(tmp_path):
    project = load_project(write_line(tmp_path))
    rig = Rig(tmp_path / "air.pcap").opened(project, design_for(project))
    with rig as attach, sites.emulate(tmp_path, epochs=4, prepare=attach) as run:
        assert run_figures(run)["awake_s"] < 2
