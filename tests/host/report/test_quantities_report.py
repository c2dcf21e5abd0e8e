"""The report of several quantities, on generated readings."""

import json

import pytest

from benchmarks.support import sites
from fieldmesh.report import write_report
from fieldmesh.report.figures import run_figures

PLACES = sites.grid(3, 2)
BOTH = {"temperature": sites.field_readings(PLACES, 3), "humidity": sites.field_readings(PLACES, 3, 50, 1)}


def test_the_report_shows_each_quantity(tmp_path, visit):
    task = {
        "cost": "huber",
        "alarm": {"temperature": 4, "humidity": 100},
        "method": "gather",
        "basis": "constant",
    }
    with sites.emulate(sites.write_quantities(tmp_path, PLACES, BOTH, task=task)) as run:
        write_report(run, tmp_path / "report.html")
        figures = json.loads(json.dumps(run_figures(run)))["quantities"]
    assert "2" in figures["temperature"]["alarms"] and not figures["humidity"]["alarms"]
    with visit(tmp_path / "report.html") as page:
        lead = page.inner_text("#findings")
        assert "temperature: Sensor 2" in lead and "humidity: No alarm was raised" in lead
        page.select_option("#node", "3")
        for quantity, readings in BOTH.items():
            page.select_option("#measure", quantity)
            drawn = page.evaluate("document.getElementById('series').data.find(t => t.name === 'reading').y")
            assert drawn == pytest.approx(readings[:, 3])
