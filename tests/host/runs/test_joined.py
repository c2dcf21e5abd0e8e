import csv
import json

import pytest
from typer.testing import CliRunner

from fieldmesh.runs import Run, RunWriter
from fieldmesh_cli import results
from fieldmesh_cli.main import app
from fieldmesh_hil.emulator.engines import emulate
from support.fleet import reading, small


def run(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def estimates(path):
    rows = [row for row in csv.DictReader(path.read_text().splitlines()) if row["quantity"] == "estimate"]
    return [(int(row["epoch"]), row["node"], pytest.approx(float(row["value"]), abs=1e-3)) for row in rows]


@pytest.fixture
def runs(tmp_path):
    """Epochs 0 to 5 of three nodes, in two runs that both hold epoch 3."""
    project, design = small(tmp_path / "site")
    emulate(project, design, tmp_path / "whole.run", epochs=6)

    with Run(tmp_path / "whole.run") as whole:
        for name, span in (("1.run", range(4)), ("2.run", range(3, 6))):
            with RunWriter(tmp_path / "runs" / name, design, whole.task, whole.about) as writer:
                for number in span:
                    writer.add_rows(whole.rows(number))
                    writer.open_epoch(number, whole.time_of(number))
    return tmp_path / "runs"


def test_overlapping_runs_export_and_report_as_the_whole(runs, tmp_path):
    run("export", runs / "2.run", runs / "1.run", "--out", tmp_path / "a.csv")
    assert estimates(tmp_path / "a.csv") == [(e, node, reading(e, 1)) for e in range(6) for node in "abc"]
    for name, given in (("joined", runs), ("whole", tmp_path / "whole.run")):
        run("report", given, "--out", tmp_path / "a.html", "--json", tmp_path / name)
    assert json.loads((tmp_path / "joined").read_text()) == json.loads((tmp_path / "whole").read_text())


def test_an_empty_file_left_by_a_crash_does_not_spoil_the_folder(runs, tmp_path):
    (runs / "3.run").touch()
    assert "Converged in 6 of 6" in run("report", runs, "--out", tmp_path / "a.html")


def test_a_run_of_another_design_is_neither_mixed_in_nor_hidden(runs, tmp_path):
    emulate(*small(tmp_path / "other", count=2), runs / "3.run", epochs=1)
    run("export", runs, "--out", tmp_path / "a.csv")
    assert estimates(tmp_path / "a.csv")[17:] == [(5, "c", 25.5), (0, "a", 20.25), (0, "b", 20.25)]
    assert "only its findings" in run("report", runs, "--out", tmp_path / "a.html")
    assert "Converged in 6 of 6" in (tmp_path / "a.html").read_text()


def test_a_long_report_says_that_it_samples_and_its_figures_never_do(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_LONG_RUN", 4)
    monkeypatch.setattr(results, "_SCORED", 2)
    assert "6 of 6" in run("report", runs, "--out", tmp_path / "a.html")
    assert (
        "One epoch in 3 was compared with the central answer, 2 in all" in (tmp_path / "a.html").read_text()
    )
    assert "One epoch in" not in run("report", runs, "--out", tmp_path / "a.html", "--json", tmp_path / "j")
