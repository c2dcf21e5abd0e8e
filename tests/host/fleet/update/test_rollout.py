"""Updates in the firmware engine: the real updater, launcher and host, on an emulated radio and flash."""

import json
from itertools import count

import numpy as np
import pytest

from benchmarks.support import sites
from benchmarks.support.sleeping import write_line
from benchmarks.support.updating import Site, other_firmware
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.releases import Releases
from fieldmesh.fleet.update.outcome import UNDONE, UNHEARD, UP_TO_DATE, UPDATED
from fieldmesh_node import record
from support.updates import EDIT, holds, line, release_of

ALL = "0123"


def states(outcome):
    return list(outcome.states.values())


def settles(site, design, nodes=ALL, seconds=10):
    """Whether just those nodes soon have an epoch of that design in which all their results settle."""
    before = set(site.results)
    site.run(seconds)
    wanted = dict.fromkeys(nodes, record.SETTLED)
    return any(key[0] == design.id and site.results[key] == wanted for key in set(site.results) - before)


@pytest.mark.parametrize("period_s", [None, 4])
def test_a_design_crosses_three_lossy_hops_and_all_switch_after_the_same_epoch(tmp_path, period_s):
    site = line(tmp_path, period_s=period_s)
    old, (project, new) = site.network.design, site.designed(EDIT)
    first, seen = max(epoch for _, epoch in site.results) + 1, set()
    outcome = site.update(EDIT, watch=lambda now: seen.add(now["3"].split()[0]))
    assert (states(outcome), outcome.problems, outcome.warnings) == ([UPDATED] * 4, [], [])
    assert {"fetching", "ready", "switching"} <= seen
    last = max(epoch for design, epoch in site.results if design == old.id)
    assert last >= first + 2, "it went on measuring"
    for epoch in range(first, last + 1):
        assert site.results[old.id, epoch] == dict.fromkeys(ALL, record.SETTLED)
    assert any(f"--design {old.id}" in text for text in site.said)
    assert settles(site, new)
    for node, name in enumerate(ALL):
        board = site.network.board(name)
        assert holds(board.flash, Releases(project, new).of(node, board.mpy))
        assert not board.summons.active
        kinds = [file.split("-")[0] for file in board.flash.names()]
        assert kinds == ["called", "code", "config", "current", "history", "key", "replay", "signer"]
        assert board.flash.names("history-1") == [f"{old.id}.config", "log"]
    again = site.update(EDIT, cable="2")
    assert (states(again), again.sent_bytes) == ([UP_TO_DATE] * 4, 0)


def test_slots_with_no_room_for_a_second_frame_and_no_idle_time_hold_no_update_up(tmp_path):
    positions = sites.grid(3, 3)
    options = {"network": {"range_m": 9, "loss": 0.3}, "task": {"kind": "average"}}
    site = Site(sites.write_project(tmp_path, positions, sites.field_readings(positions), **options))
    assert site.network.design.timing.slot_width_us < 3000
    site.run(5)
    with pytest.raises(KeyboardInterrupt):
        site.update({"network.loss": 0.35}, watch=interrupt_at("switching", "0"))
    assert site.now_s < 60 and site.settled_share(site.results) > 0.9


def test_only_what_changed_travels(tmp_path):
    site = line(tmp_path, 2, loss=0.0, period_s=20)
    code_bytes = sum(map(len, Releases(*site.designed()).of(0, 6).code.values()))
    with other_firmware("relay.py"):
        assert site.update().sent_bytes < code_bytes / 8
        assert holds(site.network.board("1").flash, Releases(*site.designed()).of(1, 6))
    assert len({design for _, _, design in site.boots}) == 1
    epochs = sorted(epoch for _, epoch in site.results)
    assert epochs == list(range(len(epochs))), "under the same design, the epochs go on"


def test_a_folder_that_has_lost_its_memory_sends_all_the_code(tmp_path):
    site = line(tmp_path, 2, loss=0.0, period_s=20)
    for path in (tmp_path / ".fieldmesh").rglob("*.json"):
        path.unlink()
    with other_firmware("relay.py"):
        outcome = site.update()
        assert states(outcome) == [UPDATED] * 2 and outcome.sent_bytes > 50_000
        assert holds(site.network.board("1").flash, Releases(*site.designed()).of(1, 6))


@pytest.mark.parametrize("sleep", ["light", "deep"])
def test_a_network_that_sleeps_is_updated_within_one_waking_and_sleeps_again(tmp_path, sleep):
    site = Site(write_line(tmp_path, 4, period_s=60, sleep=sleep))
    site.run(400)
    site.network.line("0")
    began_s, old = site.now_s, set(site.results)
    assert states(site.update(EDIT)) == [UPDATED] * 4
    assert site.now_s - began_s < 60
    assert site.settled_share(set(site.results) - old) == 1
    assert settles(site, site.designed(EDIT)[1], seconds=300)
    awake_us = [station.battery.listening_us for station in site.network.stations]
    site.run(300)
    assert all(
        s.battery.listening_us - us < 15e6 for s, us in zip(site.network.stations, awake_us, strict=True)
    )


@pytest.mark.parametrize("sleep", ["none", "light"])
def test_a_node_that_was_off_is_named_and_a_second_update_brings_it_along(tmp_path, sleep):
    site = Site(write_line(tmp_path, 4, period_s=20, sleep=sleep))
    site.run(90)
    site.network.switch("3", False)
    outcome = site.update(EDIT)
    assert states(outcome) == [UPDATED] * 3 + [UNHEARD]
    assert [problem[:18] for problem in outcome.problems] == ["Node 3: not heard."]
    site.network.switch("3", True)
    site.run(207)  # by when it has begun a network of its own, which wakes at other times
    boots = len(site.boots)
    assert states(site.update(EDIT)) == [UP_TO_DATE] * 3 + [UPDATED]
    assert [name for _, name, _ in site.boots[boots:]] == ["3"]
    assert settles(site, site.designed(EDIT)[1], seconds=100)


def test_a_silent_board_that_this_release_never_deployed_needs_one_last_cable(tmp_path):
    site = line(tmp_path, 3, period_s=20)
    site.network.switch("2", False)
    ledger = tmp_path / ".fieldmesh/updates.json"
    ledger.write_text(ledger.read_text().replace(site.network.board("2").mac.hex(":"), "another"))
    [problem] = site.update(wait_s=3).problems
    assert problem.startswith("Node 2: not heard") and "one last `fieldmesh deploy` by cable" in problem


def interrupt_at(state, name):
    def watch(now):
        if now[name] == state:
            raise KeyboardInterrupt

    return watch


def test_an_interrupted_update_switches_nobody_and_goes_on_where_it_was(tmp_path):
    site = line(tmp_path, 3, period_s=20)
    with other_firmware("/board/"):
        with pytest.raises(KeyboardInterrupt):
            site.update(watch=interrupt_at("ready", "1"))
        site.run(70)
        site.network.switch("1", True)
        assert not any(board.summons and board.summons.active for board in site.network.boards)
        assert [name for _, name, _ in site.boots[3:]] == ["1"]
        pages = {path: path.stat().st_mtime_ns for path in tmp_path.glob("flash/[01]/update/*")}
        assert len(pages) >= 8

        def watch(now):
            assert all(path.stat().st_mtime_ns == moment for path, moment in pages.items())

        assert (
            states(site.update(cable="2", watch=lambda now: site.said[-1][:5] == "Going" and watch(now)))
            == [UPDATED] * 3
        )
    assert any(text.startswith("Going on with") for text in site.said)


def test_nodes_that_have_their_order_switch_without_a_host(tmp_path):
    site = line(tmp_path, period_s=4)
    with pytest.raises(KeyboardInterrupt):
        site.update(EDIT, watch=interrupt_at("switching", "0"))
    assert settles(site, site.designed(EDIT)[1], seconds=30)
    assert states(site.update(EDIT)) == [UP_TO_DATE] * 4


def test_a_node_that_cannot_start_the_release_goes_back_and_can_be_updated_again(tmp_path):
    site = line(tmp_path, period_s=4)
    old, note = site.network.design, site.network.on_boot

    def boot(name, release):
        note(name, release)
        if name == "3" and release["design"] != old.id:
            raise ImportError("no module named 'x'")

    site.network.on_boot = boot
    outcome = site.update(EDIT)
    assert states(outcome) == [UPDATED] * 3 + [UNDONE] and "no module named 'x'" in outcome.problems[0]
    assert [design == old.id for _, name, design in site.boots if name == "3"] == [True, False, True]
    site.network.on_boot = note
    assert states(site.update(EDIT)) == [UP_TO_DATE] * 3 + [UPDATED]


def test_a_node_that_keeps_restarting_runs_out_of_tries(tmp_path):
    site = line(tmp_path, 2, period_s=4)
    network, note = site.network, site.network.on_boot

    def boot(name, release):
        note(name, release)
        if "trial" in release:
            network.at(network.now + 100_000, lambda: network.switch(name, True))

    network.on_boot = boot
    outcome = site.update(EDIT)
    assert states(outcome) == [UNDONE] * 2 and "restarted 3 times" in outcome.problems[0]
    assert [design == network.design.id for _, name, design in site.boots if name == "1"] == [1, 0, 0, 0, 1]
    assert settles(site, network.design, "01")


def test_a_node_that_hears_nobody_on_the_release_goes_back_by_itself(tmp_path):
    site = line(tmp_path, 2, period_s=4)
    with pytest.raises(KeyboardInterrupt):
        site.update(EDIT, watch=interrupt_at("switching", "1"))
    site.network.switch("0", False)
    site.run(60)
    old = site.network.design.id
    assert [design == old for _, name, design in site.boots if name == "1"] == [True, False, True]
    assert site.network.board("1").flash.read("undone") == b"it heard no neighbour"


def test_a_full_flash_on_one_node_stops_the_update_for_all(tmp_path):
    site = line(tmp_path, 3, period_s=4)
    site.network.board("2").flash.is_full = True
    with pytest.raises(FieldmeshError, match=r"(?s)Node 2: .*its flash is full.*No node has been switched"):
        site.update(EDIT)
    assert len(site.boots) == 3 and settles(site, site.network.design, "012")
    assert "update" not in site.network.board("2").flash.names()
    site.network.board("2").flash.is_full = False
    assert states(site.update(EDIT)) == [UPDATED] * 3


def test_an_update_that_makes_no_progress_gives_up(tmp_path):
    site = line(tmp_path, 2, period_s=60)
    hear = site.network.hear
    site.network.hear = lambda station, frame: len(frame) > 160 or hear(station, frame)  # no piece arrives
    with pytest.raises(FieldmeshError, match=r"(?s)Node 1: nothing has arrived.*No node has been switched"):
        site.update(EDIT)


def test_a_new_channel_is_refused_while_a_node_is_missing(tmp_path):
    site = line(tmp_path, 3, period_s=4)
    site.network.switch("2", False)
    with pytest.raises(FieldmeshError, match=r"Node 2: .*channel 1 from channel 6"):
        site.update({"network.channel": 6}, wait_s=3)
    assert len(site.boots) == 3


@pytest.mark.parametrize("name", ["1", "2"], ids=["relay", "leaf"])
def test_an_update_gets_through_a_power_cut_at_any_of_a_nodes_writes(tmp_path, name):
    """`test_power_cuts.py` cuts within each write, on littlefs. Here the network has to carry on."""
    site = line(tmp_path, 3, loss=0.0, period_s=20)
    flash, node = site.network.board(name).flash, int(name)
    edits = [EDIT, None]
    releases = [Releases(*site.designed(edit)).of(node, 6) for edit in edits]
    note = site.network.on_boot

    def boot(booted, release):
        note(booted, release)
        assert booted != name or any(holds(flash, each, release) for each in releases)

    site.network.on_boot = boot
    for cut in count(1):
        flash.cut_at, edit = flash.writes + cut, edits[(cut - 1) % 2]
        outcome = site.update(edit)
        site.run(5)
        if outcome.problems:
            assert site.update(edit).problems == []
        assert holds(flash, releases[(cut - 1) % 2])
        if flash.writes < flash.cut_at:
            break
    assert cut > 15


class TestRecipes:
    """Four boards stand in a row, each within reach of the next two."""

    @pytest.fixture
    def folder(self, tmp_path):
        positions = np.column_stack([10.0 * np.arange(4), np.zeros(4)])
        options = {"network": {"range_m": 21, "loss": 0.2}, "sensor": {"period_s": 4}}
        task = {"basis": "constant", "method": "gather"}
        return sites.write_project(tmp_path, positions, sites.field_readings(positions), task=task, **options)

    WITHOUT_3 = {"network.exclude": ["3"]}  # noqa: RUF012

    @pytest.mark.parametrize("cable", ["0", "3"])
    def test_adding_a_node(self, folder, cable):
        site = Site(folder, self.WITHOUT_3)
        site.run(20)
        project, design = site.designed()
        site.network.deploy(project, design, {"3": "3"})
        site.run(10)
        assert states(site.update(cable=cable)) == [UPDATED] * 3 + [UP_TO_DATE]
        assert np.ptp([seconds for seconds, _, _ in site.boots[-3:]]) < 0.2
        assert settles(site, design)

    def test_a_node_with_no_board_yet_is_named(self, folder):
        site = Site(folder, self.WITHOUT_3)
        site.run(20)
        assert "knows no board of that id" in site.update(wait_s=3).problems[0]

    def test_moving_a_node(self, folder):
        site = Site(folder)
        site.run(20)
        table = folder / "nodes.csv"
        table.write_text(table.read_text().replace("3,30.0,0.0", "3,33.0,0.0"))
        design = site.designed()[1]
        assert design.network.degrees.tolist() == [2, 2, 3, 1]
        assert states(site.update()) == [UPDATED] * 4 and settles(site, design)

    def test_removing_a_node(self, folder):
        site = Site(folder)
        site.run(20)
        edit = {"network.exclude": ["1"]}
        outcome = site.update(edit, cable="1")
        assert (states(outcome), outcome.problems) == ([UPDATED] * 3, [])
        assert "calls itself node 1, has been removed" in outcome.warnings[0]
        assert settles(site, site.designed(edit)[1], "023")

    def test_replacing_a_board_and_keeping_the_old_one_out(self, folder):
        site = Site(folder, self.WITHOUT_3)
        site.run(20)
        network = site.network
        network.switch("2", False)
        network.deploy(*site.designed(self.WITHOUT_3), {"3": "2"})
        site.run(10)
        claim = release_of(network.board("3").flash)["claim"]
        assert states(site.update(self.WITHOUT_3)) == [UP_TO_DATE] * 3
        network.switch("2", True)
        outcome = site.update(self.WITHOUT_3 | EDIT)
        assert states(outcome) == [UPDATED] * 3 and "has been removed or replaced" in outcome.warnings[0]
        new, old = (json.loads(network.board(name).flash.read("current")) for name in "32")
        assert (new["node"], new["claim"]) == ("2", claim) and old["design"] != new["design"]
