"""Several quantities in a test's network."""

import numpy as np
import pytest

from benchmarks.support import sites
from fieldmesh import FieldmeshError

READINGS = {
    "temperature": 20 + np.arange(6)[:, None] + np.arange(3.0),
    "humidity": 50 - 2 * np.arange(6)[:, None] + 3 * np.arange(3.0),
}


@pytest.fixture
def network(mesh, tmp_path):
    return mesh(
        sites.write_quantities(tmp_path, sites.grid(3, 1), READINGS, task={"kind": "average"}), seed=1
    )


def test_quantities_are_fed_together_or_singly(network):
    network.feed({0: [30, 70], 1: {"humidity": 10}, 2: {"temperature": None}})
    network.feed({1: {"temperature": 12}})
    outcome = network.run()
    np.testing.assert_equal(outcome.of("temperature").readings, [[30, 12, np.nan]])
    np.testing.assert_equal(outcome.of("humidity").readings, [[70, 10, 56]])
    assert outcome.settled.all() and outcome.wrong == 0
    assert outcome.of("temperature").estimate(2) == pytest.approx(21, abs=0.01)
    assert outcome.values["estimate:humidity"] == pytest.approx(np.full((1, 3), 136 / 3), abs=0.02)


def test_a_sensor_fault_acts_on_one_quantity_or_on_all(network):
    network.fault("stuck", node=0, quantity="humidity")
    network.fault("drift", node=1, quantity="temperature", value=10)
    network.fault("missing", node=2, epochs=1)
    network.fault("missing", node=2, quantity="humidity")
    outcome = network.run(2)
    np.testing.assert_equal(outcome.of("temperature").readings, [[20, 31, np.nan], [21, 42, 23]])
    np.testing.assert_equal(outcome.of("humidity").readings, [[50, 53, np.nan], [50, 51, np.nan]])


def test_each_quantity_has_its_own_marks(network):
    network.fault("missing", nodes=[0, 1, 2], quantity="humidity")
    outcome = network.run()
    marks = [each.mark(0) for each in (outcome, outcome.of("humidity"), outcome.of("temperature"))]
    assert marks == ["undetermined", "undetermined", "settled"]


def test_mistakes_name_the_quantities(network):
    for mistake in (
        lambda: network.feed({0: 20}),
        lambda: network.feed({0: {"pressure": 20}}),
        lambda: network.fault("missing", node=0, quantity="pressure"),
        lambda: network.run().of("pressure"),
    ):
        with pytest.raises(FieldmeshError, match="temperature, humidity"):
            mistake()
