"""The collaboration task, against the generated quantity."""

import numpy as np

from benchmarks.campaign.data import DataFault
from benchmarks.campaign.site import Site, pick, random_radio
from benchmarks.support import sites
from fieldmesh.contract import Inputs

HISTORY = 120
WRONG_DEVIATIONS = 5
PAST_FLAWS = ("twins", "near twins", "past spike", "past offset")


class Sensors:
    """Generated sensors with noise near 1, which watch a quantity near 20. `flaw` is of `PAST_FLAWS`."""

    def __init__(self, random, nodes, flaw=None):
        self.correlation, self.spread = random.choice([0, 0.7, 0.95]), random.choice([1, 3, 10])
        self.noise, self.flaw = random.uniform(0.7, 1.4, nodes), flaw
        gains, offsets = random.uniform(0.9, 1.1, nodes), random.normal(0, 0.5, nodes)
        if flaw == "twins":
            gains[:], offsets[:] = 1, 0
        self.gains, self.offsets = gains / gains.mean(), offsets - offsets.mean()

    def read(self, random, rows, fault=None):
        """Readings and truth. A lasting change at all sensors is one of the quantity, or of its unit."""
        change = random.normal(0, self.spread, rows)
        for row in range(1, rows):
            change[row] = self.correlation * change[row - 1] + np.sqrt(1 - self.correlation**2) * change[row]
        noise = random.normal(size=(rows, len(self.noise))) * self.noise
        if self.flaw in ("twins", "near twins"):
            noise[:, 1] = noise[:, 0] + 0.2 * noise[:, 1] * (self.flaw == "near twins")
        truth = 20 + change
        shared = fault and len(fault.columns) == len(self.noise)
        if shared and fault.kind in ("step", "drift", "unit"):
            truth = fault.applied(np.tile(truth[:, None], len(self.noise)))[:, 0]
            if fault.kind != "unit":
                change, fault = truth - 20, None
        readings = 20 + self.offsets + np.outer(change, self.gains) + noise
        return fault.applied(readings) if fault else readings, truth

    def history(self, random, size, rows=HISTORY, fault=None):
        """The readings to design from. A past offset stays in every later reading."""
        readings, truth = self.read(random, rows, fault)
        if self.flaw == "past spike":
            readings[50, 0] += 10 * size
        elif self.flaw == "past offset":
            readings[random.integers(30, HISTORY) :, 0] += size
            self.offsets[0] += size
        return readings, truth


class Collaboration(Site):
    """Only the fusion node has an estimate. It is right within five of its own deviations."""

    epochs = 12
    sleeps = ("light",)

    def __init__(self, folder, random):
        super().__init__(folder, random)
        positions = sites.grid(*((3, 1), (2, 2), (5, 1), (3, 2), (4, 2))[random.integers(5)])
        self.flaw = str(random.choice(PAST_FLAWS)) if random.random() < 0.2 else None
        self.sensors = Sensors(random, len(positions), self.flaw)
        self.keys = {"kind": "collaboration", "channel": pick(random, packets=3, analogue=1)}
        history, _ = self.sensors.history(random, random.choice([8, 30, 200]))
        sites.write_project(folder, positions, history.round(3), network=random_radio(random), task=self.keys)

    def inputs(self, random, spoil):
        fault = DataFault.drawn(random, len(self.sensors.noise), random.integers(1, 6)) if spoil else None
        readings, self.truth = self.sensors.read(random, self.epochs, fault)
        return Inputs(readings[:, :, None]), fault

    def judge(self, epoch):
        blueprint = self.design.blueprint
        fusion = blueprint.scalars["fusion"]
        if epoch.status[fusion] >= 0:
            result = dict(zip(blueprint.names, epoch.values[fusion], strict=True))
            miss = abs(result["estimate"] - self.truth[epoch.number])
            yield bool(epoch.settled[fusion]), bool(miss <= WRONG_DEVIATIONS * result["deviation"] < np.inf)
