"""One real board loop that a host collects from, among punctual kernels that all hear each other."""

import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.support.chip import KEY, Chip, running_on
from fieldmesh.contract import work
from fieldmesh.contract.lookup import task_for
from fieldmesh.fleet.selftest import example
from fieldmesh.project import load_project
from fieldmesh.provision import make_design, node_config
from fieldmesh_hil.emulator.radio import RING_OVERHEAD
from fieldmesh_node import config, frame, message, record
from fieldmesh_node.node import Node

_COMMAND_EVERY_US = 250_000
_FRAME_GARBAGE, _LINE_GARBAGE = 330, 700  # bytes on a board


@dataclass
class Outcome:
    due: int  # frames that the board sent, or should have, once it had joined
    punctual: int  # those wholly on the air within their slot
    results: int  # of the whole network, which reached the cable
    expected_results: int
    collections: int
    collections_in_slot: int  # those that were under way when the slot began


@cache
def _site(neighbours, frame_us):
    """A design for chips on which a frame takes so long, told of slower ones as `selftest` would tell it."""
    folder = tempfile.TemporaryDirectory()
    project = example(Path(folder.name), neighbours + 1)
    design = make_design(project)
    slowness = frame_us / design.costs(0).frame_us
    if slowness > 1:
        (project.folder / "own.toml").write_text(f'version = 1\nchip = "esp32"\nslowness = {slowness}\n')
        project = load_project(project.path, {"board.profile": "own.toml"})
        design = make_design(project)
    design.slowness = dict.fromkeys(design.slowness, slowness)
    configs = [node_config(design, task_for(project), node) for node in range(neighbours + 1)]
    return folder, project, design, configs, slowness


class _Surrounded(Chip):
    """A chip whose radio reaches `peers`, which are run up to its own time whenever it uses the radio."""

    def __init__(self, design, peers):
        super().__init__()
        self.peers, self.seal, self._next = peers, frame.Seal(KEY, design.id), 0

    def _advance(self):
        while self._next <= self.now:
            peer = min(self.peers, key=lambda each: each.deadline)
            self._next = now = peer.deadline
            if now <= self.now and (data := peer.poll(now)):
                end = self._broadcast(peer, data, now)
                if sum(len(each) + RING_OVERHEAD for _, each in [*self.air, (end, data)]) < frame.RING_BYTES:
                    self.air.append((end, data))
            peer.records.clear()

    def _broadcast(self, sender, data, now):
        header, end = self.seal.open(data), now + frame.airtime_us(len(data))
        for peer in self.peers:
            if peer is not sender:
                peer.accept(header, data, end)
        self._next = 0
        return end

    def receive(self):
        self._advance()
        return super().receive()

    def send(self, data):
        self._advance()
        super().send(data)
        self._broadcast(None, data, self.now)


def _charge(chip, board, design, slowness):
    """Every cost that `design` plans with, and those of the cable."""
    node, costs, line_us = board.node, design.costs(board.node.config.node), slowness * work.LINE_US
    plain = frame.HEADER_SIZE + design.blueprint.payload_bytes + frame.TAG_SIZE
    chip.collection_us = round(slowness * work.COLLECTION_US)

    def trailer_us(size):
        return costs.trailer_us + costs.byte_us * max(0, size - plain) if node.relay.routed else 0

    chip.charge(node, "receive", lambda data, _: costs.frame_us + trailer_us(len(data)), _FRAME_GARBAGE)
    chip.charge(node.seal, "close", lambda _, end, *__: costs.send_us + trailer_us(end), _FRAME_GARBAGE)
    chip.charge(node.task, "step", costs.step_us, 50 * len(node.config.neighbours))
    chip.charge(node.task, "begin", costs.begin_us - work.MARK_US - line_us)
    chip.charge(node.task, "result", costs.finish_us - work.ERASE_US - 2 * line_us)
    chip.charge(board.history, "_write_mark", work.MARK_US)
    chip.charge(board.history, "_commit", lambda *_: work.ERASE_US if board.history._file else 0)
    chip.charge(board.history, "add", line_us, _LINE_GARBAGE)
    chip.charge(board.cable, "put", line_us, _LINE_GARBAGE)
    chip.charge(board.cable, "confirm", 2 * line_us, 2 * _LINE_GARBAGE)


def collect_at(neighbours, slot, frame_us, epochs=3):
    """Runs whole epochs, with results and flash writes, while a host collects at the node in `slot`."""
    _, project, design, configs, slowness = _site(neighbours, frame_us)
    timing, own = design.timing, design.slots.tolist().index(slot)
    peers = [
        Node(config.decode(stored), KEY, lambda epoch, node=node: [20 + (node + epoch) % 5 / 9], 0)
        for node, stored in enumerate(configs)
        if node != own
    ]
    chip, due, starts = running_on(_Surrounded(design, peers)), set(), {}
    with tempfile.TemporaryDirectory() as folder:
        board = chip.boot(Path(folder), project, design, own)
        _charge(chip, board, design, slowness)
        asked = 0
        while not peers[0].joined or peers[0].epoch != epochs + 2:
            if chip.now >= asked and not chip.typed:
                asked = chip.now + _COMMAND_EVERY_US
                chip.typed += message.to_line(message.COMMAND, [asked, "collect", True, True])
            board.turn()
            # The network's time, and its rounds of work, are read off a neighbour.
            peer = peers[0]
            if peer.joined and peer.epoch < epochs:
                starts[peer.epoch] = peer._start - peer.round * timing.round_us
                if peer.working:
                    due.update((peer.epoch, round) for round in range(max(0, peer.round - 9), peer.round + 1))
        board.history.close()

    def slot_start(epoch, round):
        return starts[epoch] + round * timing.round_us + timing.slot_us(slot)

    # The schedule has no frame in the rounds after the one that says "done". Tails allow for them.
    silent, done = board.node.config.result_rounds, set()
    assert silent <= timing.finish_rounds < timing.tail_rounds
    punctual = set()
    for time, data in chip.sent:
        header = chip.seal.open(data)
        epoch, round = place = header[frame.EPOCH : frame.ROUND + 1]
        if epoch < epochs:
            if frame.DONE <= header[frame.CALM] < frame.BEACON and epoch not in done:
                done.add(epoch)
                due -= {(epoch, round + 1 + later) for later in range(silent)}
            due.add(place)
            end_us = time + frame.airtime_us(len(data)) - slot_start(*place)
            if 0 < end_us <= timing.slot_width_us:
                punctual.add(place)
    slots = [slot_start(*place) for place in due]
    lines = filter(None, map(record.from_line, chip.printed.decode().splitlines()))
    entries = [record.Record(data) for _, data in lines]
    return Outcome(
        due=len(due),
        punctual=len(punctual),
        results=len({(e.node, e.epoch) for e in entries if e.kind == record.RESULT and e.epoch < epochs}),
        expected_results=epochs * (neighbours + 1),
        collections=len(chip.collections),
        collections_in_slot=sum(any(a <= time < b for time in slots) for a, b in chip.collections),
    )
