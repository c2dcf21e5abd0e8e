"""The node's half: pass on the highest reading heard of. It runs under MicroPython and in the emulator.

An epoch turns one reading at each node into one result. It starts with `begin`, and then come rounds. In
each round a node calls `send` once, `hear` for each neighbour whose frame arrives, and at last `step`.
Frames get lost, so this task says all that it knows in every round.
"""

from struct import pack_into, unpack_from

from fieldmesh_node import record
from fieldmesh_node.tasks import NodeTask

NOTHING = -(2.0**100)  # stands for no reading: below any real one, and exact as a 4-byte float


class Task(NodeTask):
    def __init__(self, config):
        super().__init__(config)
        self.limit = config.params["limit"]  # from `node_params` in my_task.py
        self.highest = NOTHING  # the highest reading known when this round began
        self.heard = NOTHING  # the same, with this round's news

    def begin(self, epoch, reading, without, level):
        # `reading` is a sequence of numbers, or None if the sensor gave none. `without` names a dead node
        # that the others do without, and `level` rises with loss; this task needs neither.
        self.highest = self.heard = reading[0] if reading else NOTHING

    def send(self, frame, at):
        # Write the message into the frame from position `at` on, and return its size in bytes.
        pack_into("<f", frame, at, self.highest)
        return 4

    def hear(self, neighbour, frame, at, size):
        # News waits in `heard` until `step`. A neighbour may speak before or after this node does, and
        # what `send` writes must not depend on which.
        if size == 4:
            self.heard = max(self.heard, unpack_from("<f", frame, at)[0])

    def step(self):
        # Return whether nothing changed. Once that holds at every node, results are marked settled.
        unchanged = self.heard == self.highest
        self.highest = self.heard
        return unchanged

    def result(self):
        # One number for each of the `names` in my_task.py: the estimate and the alarm.
        return self.highest, float(self.highest > self.limit)

    def doubt(self):
        # A reason not to trust the result, or 0. If no node has a reading, there is no highest.
        return record.UNDETERMINED if self.highest == NOTHING else 0
