import gc
import resource
import sys
import time
from contextlib import contextmanager

import pytest
from typer.testing import CliRunner

from fieldmesh.errors import FieldmeshError
from fieldmesh.live import archive, sources
from fieldmesh.live.gateway import Gateway
from fieldmesh.runs import Run
from fieldmesh.runs.joined import open_histories
from fieldmesh_cli.main import app
from support.gateway import Scripted


def stored(folder):
    """The estimates of each history, by epoch."""
    with open_histories([folder]) as histories:
        assert not any(run.damage for run in histories)
        return [{e.number: e.values[:, 0].tolist() for e in run.epochs()} for run in histories]


def truth(epochs, nodes=3):
    return {epoch: [20 + epoch] * nodes for epoch in range(epochs)}


def test_runs_roll_over_by_size_and_design_and_a_restart_repeats_nothing(tmp_path):
    site = Scripted(tmp_path)
    for epochs in (40, 60):  # the second time, the first 40 come again, as from a board's log
        with site.gateway(roll_mb=0.02):
            for epoch in range(epochs):
                site.epoch(epoch)
    files, records = sorted(site.folder.glob("*.run")), 0
    for path in files:
        with Run(path) as run:
            records += len(list(run.records()))
    assert len(files) > 2 and records == 60 * 3 * 2
    with site.gateway() as gateway:
        assert gateway.snapshot.states[0].result.values["estimate"] == 79
        site.design = Scripted(tmp_path, "ab").design
        gateway.step()
        site.epoch(0)
    assert stored(site.folder) == [truth(60), truth(1, nodes=2)]


@contextmanager
def no_room():
    """No file of this process can be written to."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("room", "roll_mb", "words"), [(1000, 9, "Nothing was lost"), (12, 0.001, "oldest 12 records")]
)
def test_a_full_disk_is_outlived_and_what_it_cost_is_told(tmp_path, monkeypatch, room, roll_mb, words):
    monkeypatch.setattr(archive, "_RETRY_S", 0)
    monkeypatch.setattr(archive, "MOST_UNWRITTEN", room)
    site = Scripted(tmp_path)
    with site.gateway(roll_mb=roll_mb) as gateway:
        site.epoch(0)
        with no_room():
            for epoch in range(1, 5):
                site.epoch(epoch)
        assert "cannot be written" in gateway.snapshot.troubles[0]
        assert gateway.snapshot.states[0].result.epoch == 4
        gateway.step()
        assert not gateway.snapshot.troubles
    assert site.has_said(words)
    assert stored(site.folder) == [{e: v for e, v in truth(5).items() if room > 12 or e not in (1, 2)}]


def test_a_step_of_the_clock_is_recorded_and_makes_no_node_overdue(tmp_path, monkeypatch):
    site, clock = Scripted(tmp_path), time.time
    with site.gateway() as gateway:
        site.epoch(0)
        monkeypatch.setattr(time, "time", lambda: clock() + 86400)
        gateway.step()
        assert all(state.current for state in gateway.snapshot.states)
    with Run(next(site.folder.glob("*.run"))) as run:
        assert any("stepped forward by 86,400 s" in event.text for event in run.events())


def test_an_unreadable_last_run_is_left_alone_and_a_second_gateway_is_refused(tmp_path):
    site = Scripted(tmp_path)
    broken = site.folder / f"00007-{site.design.id}.run"
    site.folder.mkdir()
    broken.write_bytes(b"rubble")
    with site.gateway():
        site.epoch(0)
        with pytest.raises(FieldmeshError, match="Another `fieldmesh serve`"):
            Scripted(tmp_path).gateway()
    assert broken.read_bytes() == b"rubble" and site.has_said("cannot be read")
    assert stored(site.folder / f"00008-{site.design.id}.run") == [truth(1)]


def test_memory_stays_flat(tmp_path):
    site, blocks = Scripted(tmp_path), []
    with site.gateway():
        for epoch in range(250):
            site.epoch(epoch)
            if epoch in (49, 249):
                sys._clear_type_cache()  # it holds up to 4,096 names that are otherwise garbage
                gc.collect()
                blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 200  # not even one object for each epoch


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("", "either --port"),
        ("--emulate --every nan", "above 0"),
        ("--emulate --http eighty", "give a port"),
        ("--emulate --mqtt mqtt://me:hunter2@127.0.0.1:port", "needs an address"),
        ("--emulate --mqtt me:hunter2@127.0.0.1", "needs an address"),
        ("--emulate --mqtt mqtts://127.0.0.1 --mqtt-ca absent.pem", "absent.pem: No such file"),
    ],
)
def test_bad_options_are_named_and_a_password_is_not(tmp_path, words, complaint):
    error = CliRunner().invoke(app, ["serve", str(tmp_path), *words.split()]).exception
    assert isinstance(error, FieldmeshError) and complaint in str(error) and "hunter2" not in str(error)


def test_old_results_do_not_become_current_through_restarts(tmp_path, monkeypatch):
    site = Scripted(tmp_path)
    monkeypatch.setattr("support.gateway.now", lambda: "2020-01-01T00:00:00+00:00")
    with site.gateway():
        site.epoch(0)
    with site.gateway() as gateway:  # the run has only just been written to
        assert [(state.result.epoch, state.current) for state in gateway.snapshot.states] == [(0, False)] * 3


def test_the_gateway_goes_on_while_it_waits_for_a_board_that_may_sleep(tmp_path, monkeypatch):
    site = Scripted(tmp_path)
    with site.gateway():
        site.epoch(0)
    monkeypatch.setattr(sources.waking, "sleep_s", lambda design: 300.0)
    monkeypatch.setattr(sources, "_RETRY_S", 0.0)
    cable = sources.Cable(site.project, site.design, [str(tmp_path / "absent")])
    with Gateway(site.project, cable, site.said.append) as gateway:
        gateway.step()
        assert [state.result.epoch for state in gateway.snapshot.states] == [0] * 3
        assert gateway.snapshot.troubles == ["Waiting for a board, which may be asleep. Check its cable."]
