"""Networks on the firmware engine that are deployed, edited and updated, with what they do kept in memory."""

from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

from fieldmesh.fleet import bundle
from fieldmesh.fleet.update.rollout import Rollout
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh_hil.emulator.updating import UpdatableNetwork
from fieldmesh_node import record


class Site:
    """Has a board for every node of the project in `folder`, and deploys it with the `overrides`."""

    def __init__(self, folder, overrides=None, seed=0):
        self.folder = folder
        self.network = UpdatableNetwork(*self.designed(), folder / "flash", seed)
        self.network.deploy(*self.designed(overrides))
        self.results = defaultdict(dict)  # by design and epoch: each node's status
        self.boots = []  # (seconds, board, design)
        self.said = []
        self.network.on_boot = lambda name, release: self.boots.append((self.now_s, name, release["design"]))
        take = self.network._take_records

        def note(station, records):
            for entry in map(record.Record, records):
                if entry.kind == record.RESULT and entry.node == station.number:
                    design = self.network.boards[station.index].design
                    self.results[design.id, entry.epoch][design.network.ids[entry.node]] = entry.status
            take(station, records)

        self.network._take_records = note

    @property
    def now_s(self):
        return self.network.now / 1e6

    def designed(self, overrides=None):
        project = load_project(self.folder, overrides)
        return project, design_for(project)

    def run(self, seconds):
        self.network.run_for(round(1e6 * seconds))

    def update(self, overrides=None, cable=None, watch=lambda states: None, **options):
        rollout = Rollout(*self.designed(overrides), tell=self.said.append, watch=watch, **options)
        return rollout.run(self.network.line(cable or self.network.design.network.ids[0]))

    def settled_share(self, keys):
        statuses = [status for key in keys for status in self.results[key].values()]
        return statuses.count(record.SETTLED) / max(1, len(statuses))


@contextmanager
def other_firmware(only=""):
    """Every file of the firmware, or those with `only` in their path, compiles to other bytes meanwhile."""
    real = bundle.sources

    def sources(*arguments):
        return {path: text + "\nREVISED = 1\n" * (only in path) for path, text in real(*arguments).items()}

    with patch.object(bundle, "sources", sources):
        yield
