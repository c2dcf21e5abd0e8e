"""The separation task, by what its weights leave of the other generated sources in each output."""

import numpy as np

from benchmarks.campaign import mixtures
from benchmarks.campaign.site import Site, pick
from benchmarks.support import sites
from fieldmesh.tasks.separation.quality import recovered_in

GOOD_DB = 15
SHAPES = ((3, 2), (4, 2), (4, 2), (5, 2), (5, 3))  # sensors and sources
_METHODS = {
    "clip": {},
    "short": {"method": "clip", "samples": 800},
    "live": {"method": "clip"},
    "scheme1": {"blocks": 100},
    "scheme2": {"blocks": 40},
    "algorithm11": {"blocks": 150},
    "algorithm9": {"batch": 50, "samples": 15_000},
}


class Separation(Site):
    """An epoch has one result: the weights that `export` would apply if the run ended there."""

    schedules = 2
    epochs = 2
    sleeps = ()

    def __init__(self, folder, random):
        super().__init__(folder, random)
        method = pick(random, clip=4, short=2, live=4, scheme1=1, scheme2=1, algorithm11=1, algorithm9=1)
        # The firmware takes seconds for an epoch, so most sites try only their data, on the array model.
        self.engine = "model" if method == "algorithm9" or random.random() < 0.85 else "firmware"
        sensors, sources = SHAPES[random.integers(len(SHAPES))]
        self.flaw = str(random.choice(mixtures.FAULTS[1:])) if random.random() < 0.6 else None
        keys, live = {"method": method, **_METHODS[method]}, method == "live"
        # A live epoch takes 800 samples, so each is judged on just the recording that it had.
        seed, length = random.integers(1 << 30), 800 if live else 2500
        self.case = mixtures.case(
            self.flaw or "none", seed, sensors, sources, length, keys["method"] == "clip"
        )
        self.keys = {"kind": "separation", "sources": self.case.asked, **keys}
        if live:
            self.pace = {"sensor.driver": "adc", "sensor.pin": 34}
        network = {"nodes": "nodes.csv", "loss": float(random.choice([0, 0.1]))}
        sites.write_settings(folder, {"network": network, "task": self.keys | {"mixtures": "mixtures.csv"}})
        (folder / "nodes.csv").write_text("id\n" + "".join(f"{k}\n" for k in range(sensors)))
        np.savetxt(folder / "mixtures.csv", self.case.mixtures.T, "%.12g", ",")

    def judge(self, epoch):
        found = recovered_in(self.design, epoch, True) or recovered_in(self.design, epoch, False)
        if found or (epoch.status >= 0).any():
            yield bool(found and found.settled), bool(found and self.case.sir_db(found.weights) >= GOOD_DB)
