"""A small network that sleeps, on the firmware engine, with what it does kept in memory."""

from collections import defaultdict

import numpy as np

from benchmarks.support import sites
from fieldmesh.contract.lookup import task_for
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_node import record

PERIOD_S = 300


def write_line(folder, count=5, loss=0.2, period_s=PERIOD_S, task=None, **power):
    """C3s in a line, each of which hears only the next, and generated readings."""
    positions = np.column_stack([10.0 * np.arange(count), np.zeros(count)])
    return sites.write_project(
        folder,
        positions,
        sites.field_readings(positions),
        network={"range_m": 11, "loss": loss},
        sensor={"period_s": period_s},
        task=task or {"basis": "constant", "method": "gather"},
        board={"profile": "c3"},
        power={"sleep": "light", "battery_mah": 2500} | power,
    )


class Site:
    def __init__(self, folder, seed=0):
        project = load_project(folder)
        self.design, task = design_for(project), task_for(project)
        self.emulator = Emulator(self.design, task, task.inputs(project, self.design), seed)
        self.batteries = [station.battery for station in self.emulator.stations]
        self.begun = defaultdict(list)  # by node: (epoch, seconds) of each reading
        self.settled = defaultdict(set)  # by epoch: the nodes with a settled result
        self.emulator.on_record = self._note

    def _note(self, data):
        entry = record.Record(data)
        if entry.kind == record.READING:
            self.begun[entry.node].append((entry.epoch, self.emulator.now / 1e6))
        elif entry.kind == record.RESULT and entry.status == record.SETTLED:
            self.settled[entry.epoch].add(entry.node)

    def run(self, periods):
        self.emulator.run_for(round(periods * self.design.timing.epoch_s * 1e6))

    def periods_s(self, node=0):
        return np.diff([time_s for _, time_s in self.begun[node]])

    def together(self, nodes=None):
        """Whether these nodes, or all, began their latest common epoch within a second, and settled in it."""
        nodes = set(range(len(self.batteries)) if nodes is None else nodes)
        epoch = max(self.begun[node][-1][0] for node in nodes) - 1
        times = [dict(self.begun[node]).get(epoch, np.nan) for node in nodes]
        return bool(np.ptp(times) < 1) and nodes <= self.settled[epoch]

    def drawn_mc(self):
        """By the emulator's own meters."""
        return np.array([battery.drawn_mc(self.emulator.now) for battery in self.batteries])
