"""The real board loop on a virtual clock: work takes time, waits end on a 10 ms tick, and printing blocks."""

import importlib
import sys
from collections import deque
from dataclasses import replace
from types import SimpleNamespace

import pytest

from fieldmesh.contract.lookup import task_for
from fieldmesh.fleet.selftest import example
from fieldmesh.provision import make_design, node_config
from fieldmesh_node import frame, message, record, ticks

ROUNDS = 100
DESIGNS = {}  # by number of neighbours


class Chip:
    """Stands for time, select, the UART and the radio. Every neighbour is punctual."""

    POLLIN = 1

    def __init__(self):
        self.now, self.drained, self.typed, self.air, self.sent = 0, 0, bytearray(), deque(), []
        self.printed, self.buffer, self.frame = b"", self, b""

    def spend(self, us):
        self.now += us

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


@pytest.fixture
def chip(monkeypatch):
    made = Chip()
    hardware = SimpleNamespace(reset_cause=lambda: 1, WDT=lambda timeout: SimpleNamespace(feed=int))
    for name in ("machine", "network", "espnow", "micropython"):
        monkeypatch.setitem(sys.modules, name, hardware)
    clock = SimpleNamespace(
        ticks_us=lambda: made.now,
        ticks_ms=lambda: made.now // 1000,
        ticks_diff=ticks.diff,
        time=lambda: 0,
        sleep_us=made.spend,
        sleep_ms=lambda ms: made.spend(1000 * ms),
    )
    before = set(sys.modules)
    with monkeypatch.context() as importing:
        importing.setitem(sys.modules, "time", clock)
        made.commands = importlib.import_module("fieldmesh_node.board.commands")
        made.loop = loop = importlib.import_module("fieldmesh_node.board.loop")
    cable = sys.modules["fieldmesh_node.board.cable"]
    cable.sys = SimpleNamespace(stdin=made, stdout=made)
    cable.select = SimpleNamespace(
        POLLIN=1, poll=lambda: SimpleNamespace(register=lambda *_: None, ipoll=made.ipoll)
    )
    loop.Radio, loop.gc = lambda *_: made, SimpleNamespace(collect=lambda: made.spend(2000))
    loop.open_sensor = lambda _: SimpleNamespace(read=lambda epoch: [20.0], notice_ms=0)
    yield made
    for name in set(sys.modules) - before:
        if name.startswith(("fieldmesh_node.board.", "fieldmesh_node.sensors")):
            package, _, last = name.rpartition(".")
            vars(sys.modules.get(package, made)).pop(last, None)
            del sys.modules[name]


def costly(chip, action, cost_us):
    return lambda *arguments: (chip.spend(cost_us), action(*arguments))[1]


def punctual_share(chip, folder, neighbours, slot, frame_us, hasty=False):
    """Of one node's frames, those that are on the air within its slot, while a host collects."""
    project = example(folder, neighbours + 1)
    design = DESIGNS[neighbours] = DESIGNS.get(neighbours) or make_design(project)
    design.timing = timing = replace(design.timing, rounds=1000)
    own = design.slots.tolist().index(slot)
    (folder / "config").write_bytes(node_config(design, task_for(project), own))
    (folder / "key").write_bytes(b"key")
    (folder / "history/log").mkdir(parents=True)
    release = {"config": "config", "key": "key", "history": "history", "first": 0}
    board = chip.loop.Board(f"{folder}/", release, chip.commands.TABLE)
    node, seal = board.node, frame.Seal(b"key", design.id)
    node.receive = costly(chip, node.receive, frame_us)
    node.task.step = costly(chip, node.task.step, frame_us)
    node.task.send = costly(chip, node.task.send, frame_us)
    if hasty:  # the fault to be guarded against: wait on the cable, read all that has piled up, then poll
        board._until_speaking_us = lambda: 1

        def turn():
            board._listen()
            if data := node.poll(chip.now):
                chip.send(data)
            spare_us = board.spare_us()
            chip.ipoll(min(spare_us // 1000 - 10, 25)) if spare_us > 12_000 else chip.spend(max(spare_us, 0))

        board.turn = turn
    for round in range(ROUNDS + 10):
        for other in sorted(node.config.neighbours, key=design.slots.__getitem__):
            phase = timing.slot_us(int(design.slots[other]))
            data = seal.close(bytearray(250), frame.HEADER_SIZE + 8, other, 0, round, phase, 0, 0, 0, 8)
            chip.air.append((round * timing.round_us + phase + frame.airtime_us(len(data)), data))
    for round in range(ROUNDS + 10):
        node.records += record.encode(record.HEALTH, 0, 999, round, 0, 0, [0] * 27)
        if not round % 5:
            chip.typed += message.to_line(message.COMMAND, [round, "collect", True, True])
        while chip.now < (round + 1) * timing.round_us:
            board.turn()
    lateness = {}
    for time, data in chip.sent:
        round = seal.open(data)[frame.ROUND]
        lateness[round] = time + frame.airtime_us(len(data)) - round * timing.round_us - timing.slot_us(slot)
    if not hasty:
        assert min(node.neighbours.heard) >= ROUNDS
        assert chip.printed.count(b"@fm1") >= ROUNDS and chip.printed.count(b"@fr1") >= ROUNDS // 5
    return (
        sum(0 < lateness.get(round, 0) <= timing.slot_width_us for round in range(10, ROUNDS + 10)) / ROUNDS
    )


@pytest.mark.parametrize("frame_us", [500, 1400, 3000])
@pytest.mark.parametrize(("neighbours", "slot"), [(2, 0), (2, 2), (8, 0), (8, 1), (8, 8), (20, 0), (20, 20)])
def test_frames_leave_inside_their_slot(chip, tmp_path, neighbours, slot, frame_us):
    assert punctual_share(chip, tmp_path, neighbours, slot, frame_us) >= 0.99


def test_a_loop_that_lets_frames_pile_up_misses_the_last_slot(chip, tmp_path):
    assert punctual_share(chip, tmp_path, 8, 8, 1400, hasty=True) < 0.5
