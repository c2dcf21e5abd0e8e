"""A task's own figures as a sweep's columns and plots."""

import pytest

from fieldmesh.contract.lookup import task_named
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.runs import Run
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_hil.sweep import jobs, plot, table


def measured(folder, keys):
    project, out = load_project(folder, keys), folder / "a.run"
    emulate(project, make_design(project), out, engine="model", epochs=4, overwrite=True)
    with Run(out) as run:
        return table.Row(keys, 0, "ok", jobs._figures(run)), run.task.figures(run)


def test_distortion_is_tabled_summed_up_and_drawn(tmp_path):
    task_named("collaboration").write_starter(tmp_path)
    (poor, reported), (rich, _) = (
        measured(tmp_path, {"task.energy": energy, "task.channel": "analogue"}) for energy in (0.1, 10)
    )
    for name in ("designed", "predicted", "observed"):
        assert poor.figures[f"distortion_{name}"] == reported["distortion"][name]
    assert rich.figures["distortion_designed"] < poor.figures["distortion_designed"] / 2
    assert "distortion_observed" in table.summary([poor, rich])[0]
    plot.write([poor, rich], "model", tmp_path / "sweep.html")
    assert "Distortion per block against the true values" in (tmp_path / "sweep.html").read_text()


def test_figures_by_user_become_their_least_and_mean(tmp_path):
    task_named("precoding").write_starter(tmp_path)
    row, reported = measured(tmp_path, {"task.users_per_site": 1})
    assert row.figures["sinr_db_min"] == min(value for value in reported["sinr_db"] if value is not None)
    assert row.figures["sum_rate"] == pytest.approx(sum(reported["rate"]))
    assert row.figures["rate_mean"] == pytest.approx(row.figures["sum_rate"] / len(reported["rate"]))
    assert row.figures["unserved_count"] == len(reported["unserved"])
