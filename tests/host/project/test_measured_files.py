"""Published files, unmodified. The expected values are picked from their text or from cleaned copies."""

import csv
import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.projects import project_of, warned


@pytest.fixture
def intel(shared, tmp_path):
    folder = shared("data/intel-lab")
    return lambda **keys: project_of(tmp_path, nodes=folder / "mote_locs.txt", **keys), folder


def test_intel_positions_and_links(intel):
    make, folder = intel
    project = make(links=folder / "connectivity.txt")
    assert project.nodes.ids == tuple(str(i) for i in range(1, 55))
    assert project.nodes.positions[:3].tolist() == [[21.5, 23], [24.5, 20], [19.5, 19]]
    assert project.links[0, 30] == 0.51040137053352912  # listed after the line with no probability
    expected = np.zeros((54, 54))
    for sender, receiver, delivery in np.loadtxt(folder / "links.csv", delimiter=",", skiprows=1):
        expected[int(sender) - 1, int(receiver) - 1] = delivery
    assert_allclose(project.links.toarray(), expected, atol=6e-7)
    assert project.links.nnz == 2405 and warned(project, '"0" (line 2918)')


def test_intel_log_gives_the_published_five_minute_table(intel):
    make, folder = intel
    columns = {"node": 4, "value": 5}
    readings = make(replay=folder / "data_excerpt.txt", columns=columns, period_s=300).readings
    table = np.genfromtxt(folder / "temperature.csv", delimiter=",", skip_header=1)[1404:1428, 1:]
    assert (readings.times[0], readings.times[-1]) == ("2004-03-08T21:00:00", "2004-03-08T22:55:00")
    assert readings.values[0, 0] == 23.6144
    assert_array_equal(readings.values, table)


@pytest.mark.parametrize(("column", "mote_1", "mote_28"), [(7, 8.28, np.nan), (8, 2.62796, 2.73696)])
def test_intel_voltage_does_not_slip_into_an_empty_light_field(intel, column, mote_1, mote_28):
    make, folder = intel
    project = make(replay=folder / "data_excerpt.txt", columns={"node": 4, "value": column}, step_s=60)
    assert_array_equal(project.readings.values[0, [0, 27]], [mote_1, mote_28])


@pytest.mark.parametrize("channels", [[], [11, 26]])
def test_grenoble_absent_rows_count_as_nothing_heard(shared, tmp_path, channels):
    path = shared("data/grenoble-k7/grenoble.k7.gz")
    project = project_of(tmp_path, links=path, link_channels=channels)
    assert project.nodes.ids == tuple(str(i) for i in range(50)) and project.nodes.positions is None
    expected = np.zeros((50, 50))
    with gzip.open(path, "rt") as file:
        for _, sender, receiver, channel, _, pdr, _ in list(csv.reader(file))[2:]:
            if not channels or int(channel) in channels:
                # Each sender's times on each channel fall into 19 bursts, hours apart.
                expected[int(sender), int(receiver)] += float(pdr) / 19 / (len(channels) or 16)
    assert_allclose(project.links.toarray(), expected)
    assert channels or project.links.nnz == 477


def test_abilene_topology_under_its_title(shared, tmp_path):
    links = project_of(tmp_path, links=shared("data/abilene/topology.txt")).links
    assert links.shape == (12, 12) and links.nnz == 30 and links[0, 1] == 1


def test_molene_reads_as_it_comes(shared, tmp_path):
    folder = shared("data/molene")
    project = project_of(tmp_path, nodes=folder / "nodes.csv", replay=folder / "temperature.csv")
    expected = np.genfromtxt(folder / "temperature.csv", delimiter=",", skip_header=1)[:, 1:]
    assert_array_equal(project.readings.values, expected)
    assert project.readings.times[0] == "2014-01-01T00:00:00" and not project.warnings
    assert 100e3 < np.ptp(project.nodes.positions, axis=0).min() < 300e3  # Brittany
