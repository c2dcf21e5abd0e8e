"""What a task supplies to the campaign: a random project, its readings, and a judge."""

from functools import cached_property

import numpy as np

from benchmarks.campaign.data import DataFault
from benchmarks.support import sites
from fieldmesh.contract import Inputs
from fieldmesh.project import load_project
from fieldmesh.provision import make_design

HISTORY = 24  # rows from which a design is made, and which are never run


def covered(epoch, node):
    """Whose readings the run says that this node's result rests on."""
    return ~np.isin(np.arange(len(epoch.status)), epoch.left_out(node))


def pick(random, **shares):
    return str(random.choice(list(shares), p=np.array(list(shares.values())) / sum(shares.values())))


def random_radio(random, reach=(9, 15)):
    """The keys of [network], for nodes about 6 m apart."""
    loss = float(random.choice([0, 0.1, 0.3]))
    burst = 4 if loss and random.random() < 0.2 else None
    return {"range_m": round(random.uniform(*reach), 1), "loss": loss, "burst": burst}


class Site:
    """Making one writes a random project into `folder`. No judge may use the task's central answer."""

    schedules = 10  # the most for one design
    epochs = 5  # of a run
    unfit = ()  # kinds of fault that mean nothing for these readings
    flaw = None  # a fault in the data that the design is made from
    engine = "firmware"
    sleeps = ("light", "deep")

    def __init__(self, folder, random):
        self.folder = folder
        self.keys = {}  # of [task], to name the site by
        self.pace = {}
        if self.sleeps and random.random() < 0.35:
            self.pace = {"sensor.period_s": 120, "power.sleep": str(random.choice(self.sleeps))}
        elif self.sleeps and random.random() < 0.15:
            self.pace = {"sensor.period_s": 120}

    @cached_property
    def project(self):
        return load_project(self.folder, self.pace)

    @cached_property
    def design(self):
        return make_design(self.project)

    def inputs(self, random, spoil):
        """The next run's `Inputs`, or None for the project's; and the `DataFault` in them, if any."""
        return None, None

    def judge(self, epoch):
        """Yields, for each result that a user would get, whether it is settled and whether it is right."""
        for node in np.flatnonzero(epoch.status >= 0):
            yield bool(epoch.settled[node]), bool(self.is_right(epoch, node))

    def is_right(self, epoch, node):
        raise NotImplementedError


class ReadingSite(Site):
    """Four to eight nodes with one reading each. Every run gets readings that the design has not seen."""

    unit = 1.0  # a usual difference between readings

    def write(self, random, task, shapes=((2, 2), (5, 1), (3, 2), (3, 2), (4, 2)), reach=(9, 15), **columns):
        """`columns` of the node table are functions of the number of nodes."""
        self.keys = task
        self.positions = sites.grid(*shapes[random.integers(len(shapes))], random.integers(1 << 30))
        self.level = random.choice([0, 20, 1000])
        self.columns = {name: make(len(self.positions)) for name, make in columns.items()}
        history = _with_gaps(self.readings(random, HISTORY), random, 0)
        if random.random() < 0.15:
            self.flaw = DataFault.drawn(random, len(self.positions), random.integers(HISTORY), self.unit)
            history = self.flaw.applied(history)
        network = random_radio(random, reach)
        if task.get("method", "").startswith("sync"):  # made for links that lose nothing
            network |= {"loss": 0, "burst": None}
        sites.write_project(self.folder, self.positions, history, self.columns, network=network, task=task)

    def readings(self, random, rows):
        return sites.field_readings(self.positions, rows, self.level, random.integers(1 << 30))

    def inputs(self, random, spoil):
        readings, fault = self.readings(random, self.epochs), None
        if spoil:
            fault = DataFault.drawn(random, readings.shape[1], random.integers(1, self.epochs - 1), self.unit)
            readings = _with_gaps(fault.applied(readings), random, fault.onset)
        return Inputs(readings[:, :, None]), fault


def _with_gaps(readings, random, onset):
    readings[onset:][random.random(readings[onset:].shape) < 0.03] = np.nan
    return readings


def readings_for(epoch, node):
    """The readings behind a node's result, as the nodes logged them. NaN for the others."""
    return np.where(covered(epoch, node), epoch.readings[:, 0], np.nan)
