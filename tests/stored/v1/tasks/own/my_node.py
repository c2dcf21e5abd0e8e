"""The node's half: pass on the highest reading heard of. It runs under MicroPython and in the emulator."""

from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.tasks import NodeTask

NOTHING = -(2.0**100)  # below any reading, and exact in a frame's single precision


class Task(NodeTask):
    def __init__(self, config):
        super().__init__(config)
        self.limit = config.params["limit"]
        self.highest = self.heard = NOTHING

    def begin(self, epoch, reading, without, level):
        self.highest = self.heard = reading[0] if reading else NOTHING

    def send(self, frame, at):
        pack_into("<f", frame, at, self.highest)
        return 4

    def hear(self, neighbour, frame, at, size):
        # Kept apart until `step`, because hearing must not change what this round's `send` writes.
        if size == 4:
            self.heard = max(self.heard, unpack_from("<f", frame, at)[0])

    def step(self):
        quiet = self.heard == self.highest
        self.highest = self.heard
        return quiet

    def result(self):
        return self.highest, float(self.highest > self.limit)

    def doubt(self):
        return record.UNDETERMINED if self.highest == NOTHING else 0
