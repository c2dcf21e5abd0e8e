"""The real board loop on a virtual clock: work takes time, waits end on a 10 ms tick, and printing blocks."""

import importlib
import sys
from collections import deque
from types import SimpleNamespace
from unittest.mock import patch

from fieldmesh.contract.lookup import task_for
from fieldmesh.provision import node_config
from fieldmesh_node import ticks

KEY = b"key"


class Chip:
    """Stands for time, select, the UART, the radio and the garbage collector."""

    def __init__(self):
        self.now, self.drained, self.typed, self.air, self.sent = 0, 0, bytearray(), deque(), []
        self.printed, self.buffer, self.frame = bytearray(), self, b""
        self.collection_us, self.collections, self.garbage = 2000, [], 0
        self.driver, self.restarts = SimpleNamespace(stats=lambda: [0] * 5), 0
        self.room = 12_000  # for garbage: half of what the node asks for at start-up

    def spend(self, us):
        self.now += round(us)

    def charge(self, owner, name, cost_us, garbage=0):
        """Makes a method take time, and leave so many bytes of garbage."""
        action = getattr(owner, name)

        def costly(*arguments):
            self.spend(cost_us(*arguments) if callable(cost_us) else cost_us)
            self.garbage += garbage
            if self.garbage > self.room:
                self.collect()
            return action(*arguments)

        setattr(owner, name, costly)

    def collect(self):
        self.collections.append((self.now, self.now + self.collection_us))
        self.garbage = 0
        self.spend(self.collection_us)

    def ipoll(self, timeout_ms):
        self.now += 30
        if timeout_ms and not self.typed:
            self.now = -(-(self.now + 1000 * timeout_ms) // 10_000) * 10_000
        return [1] if self.typed else []

    def readinto(self, byte):
        byte[0] = self.typed.pop(0)

    def write(self, data):
        self.printed += data
        self.drained = max(self.drained, self.now) + 87 * len(data)
        if self.drained - self.now > 87 * 128:
            self.now = -(-(self.drained - 87 * 128) // 10_000) * 10_000

    def receive(self):
        self.now += 50
        if not self.air or self.air[0][0] > self.now:
            return -1
        arrived, self.frame = self.air.popleft()
        return min(self.now, arrived + 1000)

    def send(self, data):
        self.sent.append((self.now, data))

    def boot(self, folder, project, design, node):
        """A board that runs node number `node`, with its flash in `folder`."""
        (folder / "history/log").mkdir(parents=True)
        (folder / "config").write_bytes(node_config(design, task_for(project), node))
        (folder / "key").write_bytes(KEY)
        release = {"config": "config", "key": "key", "history": "history", "first": 0}
        return self.loop.Board(f"{folder}/", release, self.commands.TABLE)


def running_on(chip):
    """Imports the board's modules afresh, with `chip` for their hardware."""
    hardware = SimpleNamespace(reset_cause=lambda: 1, WDT=lambda timeout: SimpleNamespace(feed=int))
    clock = SimpleNamespace(
        ticks_us=lambda: chip.now,
        ticks_ms=lambda: chip.now // 1000,
        ticks_diff=ticks.diff,
        time=lambda: 0,
        sleep_us=chip.spend,
        sleep_ms=lambda ms: chip.spend(1000 * ms),
    )
    stand_ins = dict.fromkeys(("machine", "network", "espnow", "micropython"), hardware) | {"time": clock}
    package = importlib.import_module("fieldmesh_node.board")
    with patch.dict(sys.modules, stand_ins), patch.dict(vars(package)):
        chip.commands = importlib.import_module("fieldmesh_node.board.commands")
        chip.loop = loop = importlib.import_module("fieldmesh_node.board.loop")
        cable = sys.modules["fieldmesh_node.board.cable"]
    cable.sys = SimpleNamespace(stdin=chip, stdout=chip)
    cable.select = SimpleNamespace(
        POLLIN=1, poll=lambda: SimpleNamespace(register=lambda *_: None, ipoll=chip.ipoll)
    )
    loop.Radio, loop.gc = lambda *_: chip, chip
    loop.open_sensor = lambda _: SimpleNamespace(read=lambda epoch: [20.0], notice_ms=0, fault="")
    return chip
