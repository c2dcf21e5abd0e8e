"""Runs: scoring, export, and what is left of a damaged one."""

import csv
import sqlite3
from random import Random

import numpy as np
import pytest

from benchmarks.support import fits, sites
from fieldmesh import FieldmeshError
from fieldmesh.runs import Run, RunWriter
from fieldmesh.runs.export import export_csv
from fieldmesh_node import record

POSITIONS = sites.grid(3, 2)
READINGS = sites.field_readings(POSITIONS, epochs=60)
READINGS[1, 4] = np.nan
IDS = ["007", "=1+1", "<b>hall</b>", 'the "attic", east', "-3", "Küche"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = sites.write_project(
        tmp_path_factory.mktemp("run"), POSITIONS, READINGS, ids=IDS, task={"width": 3.0}
    )
    return sites.emulate(folder, engine="model")


def exported(run, path, everything=False):
    export_csv(run, path, everything)
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_export_has_the_fixed_columns_and_names_stay_text(run, tmp_path):
    rows = exported(run, tmp_path / "run.csv")
    assert list(rows[0]) == ["epoch", "time", "node", "quantity", "value"]
    assert {row["quantity"] for row in rows} == {"reading", "estimate", "anomaly"}
    estimates = [row for row in rows if (row["epoch"], row["quantity"]) == ("1", "estimate")]
    assert [row["node"] for row in estimates] == ["007", "'=1+1", *IDS[2:]]
    expected = fits.huber_fit(fits.plane(POSITIONS), READINGS[1], 3.0)
    np.testing.assert_allclose([float(row["value"]) for row in estimates], expected, atol=1e-3)
    assert sum(row["quantity"] == "reading" for row in rows) == np.isfinite(READINGS).sum()
    assert {"alarm", "central"} <= {row["quantity"] for row in exported(run, tmp_path / "all.csv", True)}


def test_scores_see_an_estimate_that_is_wrong_marked_or_missing(run, tmp_path):
    central = fits.huber_fit(fits.plane(POSITIONS), READINGS[0], 3.0)
    with RunWriter(tmp_path / "made.run", run.design, run.task, {"source": "boards"}) as writer:
        for epoch in (0, 1):
            for node in range(6 - epoch):
                value, status = central[node] + [0.5, 9, 0, 0, 0, 0][node], int(node == 1)
                reading = record.encode(record.READING, 0, node, epoch, 0, 0, [READINGS[0, node]])
                rest = [0] * (run.design.blueprint.result_size - 1)
                result = record.encode(record.RESULT, status, node, epoch, 0, 5, [value, *rest])
                assert [writer.add(data) for data in (*reading, *result, *result)] == [True, True, False]
    made = Run(tmp_path / "made.run")
    summary = made.summary
    assert (summary.wrong, summary.unsettled, summary.missing, summary.scored_epochs) == (1, 2, 1, 1)
    assert summary.error == pytest.approx(0.5 / np.linalg.norm(np.delete(central, 1)), rel=1e-4)
    assert summary.error_all == pytest.approx(np.hypot(0.5, 9) / np.linalg.norm(central), rel=1e-4)
    assert [row["node"] for row in exported(made, tmp_path / "x.csv") if row["quantity"] == "unsettled"] == [
        "'=1+1"
    ] * 2


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_truncated_run_says_so_and_exports_what_is_left(run, tmp_path, share):
    whole = run.path.read_bytes()
    (tmp_path / "cut.run").write_bytes(whole[: int(len(whole) * share)])
    cut = Run(tmp_path / "cut.run")
    assert "truncated or damaged" in cut.damage
    rows, all_rows = exported(cut, tmp_path / "cut.csv"), exported(run, tmp_path / "whole.csv")
    kept = whole[: int(len(whole) * share) // 1024 * 1024]
    checksums = (
        sqlite3.connect(run.path).execute("SELECT epoch, kind, node, checksum FROM records").fetchall()
    )
    present = {row[:3] for row in checksums if row[3].to_bytes(4) in kept}
    assert len(present) > 100
    assert present <= {row[:3] for row in cut.records()}
    assert 0 < len(rows) <= len(all_rows)
    untimed = [row | {"time": ""} for row in all_rows]
    assert all(row in all_rows or row in untimed for row in rows)


@pytest.mark.parametrize("seed", range(25))
def test_a_run_with_overwritten_bytes_is_refused_or_reported_but_never_misread(run, tmp_path, seed):
    data, random = bytearray(run.path.read_bytes()), Random(seed)
    at, size = random.randrange(len(data) - 600), random.choice([1, 1, 30, 600])
    data[at : at + size] = random.randbytes(size)
    (tmp_path / "bad.run").write_bytes(data)
    try:
        bad = Run(tmp_path / "bad.run")
    except FieldmeshError as error:
        assert "bad.run" in str(error)
        return
    whole = set(run.records())
    assert set(bad.records()) <= whole
    assert bad.damage or set(bad.records()) == whole
    assert bad.summary.wrong == 0
    assert exported(bad, tmp_path / "bad.csv")


def test_other_files_and_later_formats_are_refused(run, tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n")
    with pytest.raises(FieldmeshError, match="not a Fieldmesh run"):
        Run(tmp_path / "table.csv")
    (tmp_path / "later.run").write_bytes(run.path.read_bytes())
    sqlite3.connect(tmp_path / "later.run").execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(FieldmeshError, match=r"format 2.*Upgrade"):
        Run(tmp_path / "later.run")
    with pytest.raises(FieldmeshError, match="is a run"):
        export_csv(run, run.path)
