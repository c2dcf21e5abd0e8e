import base64
import io
import json
import re
import sqlite3
import wave
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from plotly.graph_objects import Bar, Figure
from scipy import sparse
from scipy.spatial.distance import pdist

from fieldmesh.contract.parts import Part, label
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import load_project
from fieldmesh.project.network import Network
from fieldmesh.provision import design_for
from fieldmesh.report import timeline, write_report
from fieldmesh.report.layout import places
from fieldmesh.runs import Run, RunWriter
from fieldmesh.tasks import field
from fieldmesh.tasks.starters import write_csv, write_readings
from fieldmesh_hil.emulator.engines import emulate
from fieldmesh_hil.emulator.faults import Fault
from fieldmesh_node import record

NAMES = ["007", "<script>alert(1)", "</script>", "<b>x</b>", "=A1", "<!--&amp;", "a%{y}", "1e3"]
WRONG, DEAD = 3, 7
READINGS = 20 + np.arange(6)[:, None] + np.linspace(0, 0.7, len(NAMES))
READINGS[3, WRONG] += 9
READINGS[1, 0] = np.nan


def project_in(folder, placed=True):
    rows = [(name, 3 * (k % 4), 3 * (k // 4))[: 3 if placed else 1] for k, name in enumerate(NAMES)]
    write_csv(folder / "nodes.csv", ["id", "x", "y"][: len(rows[0])], rows)
    write_readings(folder / "readings.csv", NAMES, READINGS, step_s=60)
    (folder / "fieldmesh.toml").write_text(
        '[network]\nnodes = "nodes.csv"\nloss = 0.2\n[sensor]\nreplay = "readings.csv"\n'
        '[task]\nkind = "field"\nbasis = "constant"\ncost = "huber"\nwidth = 1\nalarm = 3\n'
    )
    return load_project(folder)


@pytest.fixture(scope="module")
def run_path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hall")
    project = project_in(folder)
    death = Fault.of("death", node=NAMES[DEAD], epoch=4, round=5)
    emulate(project, design_for(project), folder / "hall.run", faults=[death])
    return folder / "hall.run"


def report_of(path, out, task=None):
    with Run(path, task) as run:
        write_report(run, out)
    return out


def explorer_data(page_path):
    found = re.search(r'id="explorer-data"[^>]*>(.*?)</script>', page_path.read_text("utf-8"))
    return found and json.loads(found[1])


def trace(page, chart, name):
    return page.evaluate(f"name => document.getElementById('{chart}').data.find(t => t.name === name)", name)


class Showy(field.Task):
    def view(self, run):
        with wave.open(sound := io.BytesIO(), "wb") as file:
            file.setparams((1, 2, 8000, 0, "NONE", ""))
            file.writeframes(bytes(8000))
        # All of these would pass for numbers.
        figure = Figure(Bar(x=[label("007"), label("1e3")], y=np.array([1.0, 2.0])))
        return [Part("<i>Own", "</p>text", [figure], [["node"], *zip(NAMES)], {"<u>": sound.getvalue()})]


def test_the_page_works_offline_and_keeps_names_as_text(run_path, tmp_path, visit):
    with visit(report_of(run_path, tmp_path / "report.html", Showy())) as page:
        lead = page.locator("main section").first.inner_text()
        assert lead.startswith("Converged in") and f"Sensor {NAMES[WRONG]} had a brief spike" in lead
        assert page.locator("#map .textpoint text").all_text_contents() == NAMES
        options = [name + " (1 alarm)" * (k == WRONG) for k, name in enumerate(NAMES)]
        assert page.locator("#node option").all_text_contents() == options
        assert page.locator("section:has(h2:text('Airtime')) .xtick").all_text_contents() == NAMES
        assert NAMES[DEAD] in page.locator("section:has(h2:text('Faults')) td").all_text_contents()
        assert page.locator(".figure").count() == page.locator(".figure.js-plotly-plot").count() == 6

        own = page.locator("section:has(audio)")
        assert own.locator("h2, p, figcaption").all_text_contents() == ["<i>Own", "</p>text", "<u>"]
        assert own.locator("td").all_text_contents() == NAMES
        assert own.locator(".xtick").all_text_contents() == ["007", "1e3"]
        page.wait_for_function("document.querySelector('audio').duration === 0.5")

        # It opens on the alarm.
        assert (page.input_value("#node"), page.input_value("#epoch")) == (str(WRONG), "3")
        assert (trace(page, "map", "alarm")["x"], trace(page, "map", "alarm")["y"]) == ([9], [0])
        assert trace(page, "series", "reading")["y"] == pytest.approx(READINGS[:, WRONG])

        page.locator("#epoch").fill("0")
        assert page.inner_text("#when") == "epoch 0 · 2026-06-01T00:00:00"
        assert trace(page, "map", "alarm")["x"] == []
        assert trace(page, "map", "reading")["marker"]["color"] == pytest.approx(READINGS[0])
        colours = trace(page, "map", "estimate")["marker"]["color"]
        assert colours == pytest.approx([READINGS[0].mean()] * len(NAMES), abs=0.01)
        page.locator("#epoch").fill("4")
        assert trace(page, "map", "no result")["x"] == [9] and len(trace(page, "map", "unsettled")["x"]) == 7

        page.select_option("#node", "0")
        assert page.inner_text("#state").startswith("Node 007 in epoch 4")
        assert trace(page, "series", "reading")["y"][:3] == [20, None, 22]
        assert [y is not None for y in trace(page, "series", "unsettled")["y"]] == [0, 0, 0, 0, 1, 0]

        page.locator("#map").scroll_into_view_if_needed()
        box = page.locator("#map .trace").last.locator(".point").nth(2).bounding_box()
        page.mouse.move(*(middle := (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)))
        page.locator("#map .hovertext", has_text=NAMES[2]).wait_for()
        page.mouse.click(*middle)
        page.locator("#state", has_text=f"Node {NAMES[2]} in").wait_for()

        page.locator("#epoch").fill("3")
        page.click("#play")
        page.locator("#when", has_text="epoch 5").wait_for()
        assert page.inner_text("#play") == "Play"


def test_an_interrupted_run_without_positions_fits_a_phone(tmp_path, visit):
    project = project_in(tmp_path, placed=False)

    def interrupt(what, done, total):
        if done >= 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        emulate(project, design_for(project), tmp_path / "a.run", engine="model", progress=interrupt)
    with closing(sqlite3.connect(tmp_path / "a.run")) as database, database:
        database.execute("DELETE FROM records WHERE kind = ? AND node < 2", (record.RESULT,))
    writer = RunWriter(tmp_path / "a.run", design_for(project), field.Task(), {}, append=True)
    for node, value in enumerate([np.nan, np.inf]):
        writer.add(*record.encode(record.RESULT, record.RUNAWAY, node, 0, 0, 0, [value] * 3))
    writer.close(finished=False)
    with visit(report_of(tmp_path / "a.run", tmp_path / "report.html"), width=360) as page:
        assert "was interrupted" in page.inner_text("#findings")
        assert "placed by their links" in page.inner_text("#explorer")
        assert len(set(trace(page, "map", "reading")["x"])) == len(NAMES)
        assert len(trace(page, "map", "no result")["x"]) == 2
        assert page.is_disabled("#play")
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_an_empty_run_says_so(run_path, tmp_path):
    with Run(run_path) as run:
        RunWriter(tmp_path / "empty.run", run.design, run.task, {"source": "boards"}).close()
    page = report_of(tmp_path / "empty.run", tmp_path / "report.html")
    text = page.read_text("utf-8")
    assert "holds no finished epoch" in text and "Collected from boards" in text and "Design id" in text
    assert explorer_data(page) is None


def test_a_damaged_run_says_so(run_path, tmp_path):
    (tmp_path / "cut.run").write_bytes(run_path.read_bytes()[:-4096])
    text = report_of(tmp_path / "cut.run", tmp_path / "report.html").read_text("utf-8")
    assert "truncated or damaged" in text and "Damaged, and read in part" in text


def test_a_report_never_replaces_its_run(run_path):
    before = run_path.read_bytes()
    with pytest.raises(FieldmeshError, match="is a run"):
        report_of(run_path, run_path)
    assert run_path.read_bytes() == before


def test_thinning_keeps_the_one_alarm_and_says_what_it_left_out(run_path, tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "MOST_NODES", 2)
    monkeypatch.setattr(timeline, "MOST_CELLS", 4)
    data = explorer_data(report_of(run_path, tmp_path / "report.html"))
    assert "2 of 8 nodes" in data["note"] and "2 of 6 epochs" in data["note"]
    alarms = np.frombuffer(base64.b64decode(data["alarm"]), "i1").reshape(2, 2)
    assert [(data["epochs"][e], data["names"][n]) for e, n in np.argwhere(alarms)] == [(3, NAMES[WRONG])]


@pytest.mark.parametrize("side", [6, 100])
def test_a_layout_unfolds_a_grid(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    links = sparse.csr_array(sparse.kronsum(line, line))
    network = Network(tuple(map(str, range(side**2))), None, links, links.astype(bool), 0.0, None)
    truth = np.column_stack(np.divmod(np.arange(side**2), side)).astype(float)
    some = np.random.default_rng(0).permutation(side**2)[:200]
    assert np.corrcoef(pdist(places(network)[some]), pdist(truth[some]))[0, 1] > 0.95
    assert np.array_equal(places(replace(network, positions=truth)), truth)
