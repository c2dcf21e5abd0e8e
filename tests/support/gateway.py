"""A source for the gateway whose records a test writes by hand."""

import time

from fieldmesh.contract.lookup import task_for
from fieldmesh.live.gateway import Gateway
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs.writer import now
from fieldmesh_node import record


class Scripted:
    kind = "boards"
    catching_up = False

    def __init__(self, folder, ids="abc"):
        folder.mkdir(exist_ok=True)
        (folder / "nodes.csv").write_text(
            "id,x,y\n" + "".join(f"{name},{i},{i % 2}\n" for i, name in enumerate(ids))
        )
        (folder / "fieldmesh.toml").write_text(
            '[network]\nnodes = "nodes.csv"\nrange_m = 2.5\n[sensor]\ndriver = "sht3x"\n'
            '[task]\nkind = "field"\n'
            'basis = "constant"\nmethod = "gather"\nrounds = 16\ncost = "huber"\nwidth = 1.0\nalarm = 3.0\n'
        )
        self.project, self.folder = load_project(folder), folder / "runs"
        self.design, self.said, self.archive = design_for(self.project), [], None

    def gateway(self, **options):
        self.gate = Gateway(self.project, self, self.said.append, **options)
        self.gate.step()
        return self.gate

    def epoch_s(self, design):
        return 1.0

    def step(self, open_archive, notices):
        if self.archive is None or self.archive.design.id != self.design.id:
            self.archive = open_archive(self.design, task_for(self.project), None)
        time.sleep(0.002)

    def close(self):
        self.archive = None

    def epoch(self, number, nodes=None, unsettled=(), alarmed=()):
        """Every node reads and estimates 20 + number."""
        for node in range(len(self.design.network)) if nodes is None else nodes:
            status = record.MOVING if node in unsettled else record.SETTLED
            result = [20.0 + number, 0, node in alarmed, *[0] * (len(self.design.blueprint.names) - 3)]
            for kind, state, values in (
                (record.READING, 0, [20.0 + number]),
                (record.RESULT, status, result),
            ):
                self.archive.add(record.encode(kind, state, node, number, 0, 5, values)[0], now())
        self.gate.step()

    def has_said(self, words):
        return any(words in text for text in self.said)
