"""A run is read in pieces, and what is said of it must not depend on where they end or which are kept."""

import numpy as np
import pytest

from benchmarks.support import sites
from fieldmesh.report.contents import page_for
from fieldmesh.report.figures import run_figures
from fieldmesh.runs import Run, RunWriter, joined, reader
from fieldmesh_node import record

POSITIONS, EPOCHS = sites.grid(4, 3), 40


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Node 5 is far off from epoch 20 on, node 2 lacks two readings, and three results of node 3 are lost."""
    readings = sites.field_readings(POSITIONS, epochs=EPOCHS)
    readings[20:, 5] += 30
    readings[[4, 22], 2] = np.nan
    folder = sites.write_project(tmp_path_factory.mktemp("run"), POSITIONS, readings, task={"cost": "huber"})
    with sites.emulate(folder, engine="model") as made:
        rows = [row for row in made.records() if not (row[1:3] == (record.RESULT, 3) and 30 <= row[0] <= 32)]
        write(folder / "whole.run", made, rows)
    with Run(folder / "whole.run") as run:
        yield run


def write(path, like, rows):
    with RunWriter(path, like.design, like.task, like.about) as writer:
        writer.add_rows(rows)
        writer.mark_gaps()


def said(run):
    page = page_for(run)
    return run_figures(run), page.findings, page.tiles, page.explorer, run.events()


@pytest.mark.parametrize(("room", "values"), [(0, 1), (20_000, 150), (10**8, 10**5)])
def test_runs_that_share_epochs_say_what_the_whole_says(whole, tmp_path, monkeypatch, room, values):
    rows, wanted = list(whole.records()), said(whole)
    # The second holds late records of the first's epochs, and some of its records again.
    write(tmp_path / "1.run", whole, [row for row in rows if row[0] < 25 and row[2] != 7])
    write(tmp_path / "2.run", whole, [row for row in rows if row[0] >= 21 or row[2] == 7])
    monkeypatch.setattr(joined, "_KEPT_BYTES", room)
    monkeypatch.setattr(reader, "_KEPT_BYTES", room)
    monkeypatch.setattr(reader, "_STRETCH_VALUES", values)
    with joined.open_histories([tmp_path]) as [run]:
        run.skim()
        assert list(run.records()) == rows
        assert said(run) == wanted
        assert run.missing_readings() == {2: (2, EPOCHS, 22)}
        assert (run.summary.epochs, run.summary.missing) == (EPOCHS, 3)
        assert [event.text for event in run.events()] == [
            f"no result came from node {run.design.network.ids[3]} for epochs 30 to 32"
        ]
        assert any("looks wrong" in each.text and "from epoch 20" in each.text for each in wanted[1])


def test_the_page_does_not_open_on_a_node_with_nothing_to_draw(whole, tmp_path):
    write(tmp_path / "a.run", whole, [row for row in whole.records() if row[0] < 10 and row[2] != 4])
    with Run(tmp_path / "a.run") as run:
        assert page_for(run).explorer["start"]["node"] != 4


def test_a_report_keeps_to_the_epochs_that_it_began_with(whole, tmp_path):
    rows = list(whole.records())
    with RunWriter(tmp_path / "a.run", whole.design, whole.task, whole.about) as writer:
        writer.add_rows(row for row in rows if row[:2] < (10, record.RESULT))
        writer.commit()
        with joined.open_histories([tmp_path]) as [run]:
            assert run.numbers == list(range(10))
            writer.add_rows(rows)
            writer.commit()
            assert (run.summary.epochs, run.summary.missing) == (10, 0)
