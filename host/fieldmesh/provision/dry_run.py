"""How long each node is at work in an epoch, from a few epochs of the real kernels.

Epochs end when their work is done, so no formula gives their length. Here clocks are perfect, links lose
frames at random, and only the result takes time on the processor.
"""

import contextlib
import io
import sys
from collections.abc import Iterator
from heapq import heappop, heappush
from pathlib import PurePath
from random import Random

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.contract.own_node import load_node_half
from fieldmesh.contract.power import Workload
from fieldmesh.project.network import chain
from fieldmesh.provision.configs import node_config
from fieldmesh.provision.timing import frame_bytes
from fieldmesh_node import config, record, ticks
from fieldmesh_node.frame import airtime_us
from fieldmesh_node.node import Node
from fieldmesh_node.power.meter import MeteredNode

_EPOCHS = 9  # the first is a cold start and does not count; the rest are one cycle of the rarer records
_ENOUGH_FRAMES = 150_000  # heard, after which no further epoch is begun
_MOST_FRAMES = 5_000_000  # that an epoch could take. Beyond that, nothing is run.
_LONGEST_STEP_US = 100_000_000  # well within the ticks' reach


def planned(design: Design) -> Workload:
    """Without running anything: the usual rounds where the task knows them, or else the most."""
    timing, count = design.timing, len(design.network)
    rounds = min(timing.rounds, design.blueprint.usual_rounds or timing.rounds) + timing.tail_rounds
    sending_s = rounds * airtime_us(frame_bytes(design.blueprint.payload_bytes)) / 1e6
    return Workload([(rounds + timing.finish_rounds) * timing.round_us / 1e6] * count, [sending_s] * count)


def dry_run(design: Design, task: HostTask, inputs: Inputs, collected_at: int | None) -> Workload:
    if design.timing.rounds * design.network.delivery.nnz > _MOST_FRAMES:
        return planned(design)
    with _own_task(design), contextlib.redirect_stdout(io.StringIO()):
        network, spent = _Network(design, task, inputs, collected_at), list[Floats]()
        while len(spent) < 2 or (len(spent) < _EPOCHS and network.heard < _ENOUGH_FRAMES):
            spent.append(network.run_epoch(len(spent)))
    working_s, sending_s = (np.mean(spent[1:], axis=0) / 1e6).round(4).tolist()
    return Workload(working_s, sending_s)


@contextlib.contextmanager
def _own_task(design: Design) -> Iterator[None]:
    """Makes a user's task importable for a while."""
    name = PurePath(design.blueprint.firmware).stem
    if design.firmware_source is None:
        yield
        return
    before = sys.modules.get(name)
    sys.modules[name] = load_node_half(design.blueprint.firmware, design.firmware_source, design.blueprint)
    try:
        yield
    finally:
        del sys.modules[name]
        sys.modules |= {name: before} if before else {}


class _Network:
    """Times are microseconds from the start of epoch 0."""

    def __init__(self, design: Design, task: HostTask, inputs: Inputs, collected_at: int | None) -> None:
        self.heard = 0
        self._design, self._inputs, self._random = design, inputs, Random(0)
        timing, count = design.timing, len(design.network)
        self._period_us = (timing.rounds + timing.idle_rounds) * timing.round_us
        self._now = -(timing.prepare_rounds + timing.lead_rounds) * timing.round_us
        self._nodes = [self._boot(task, node) for node in range(count)]
        self._finish_us = [design.costs(node).finish_us for node in range(count)]
        self._collected_at = collected_at
        if collected_at is not None:
            self._nodes[collected_at].relay.collect(True, 0)
        links = design.network.delivery.tocoo()
        self._links: list[list[list[float]]] = [[] for _ in range(count)]
        for sender, *link in zip(
            *links.coords, links.data, *chain(links.data, design.network.burst), strict=True
        ):
            self._links[sender].append([float(each) for each in link])

    def _boot(self, task: HostTask, index: int) -> Node:
        def read(epoch: int) -> list[float] | None:
            reading = self._inputs.row(epoch)[index]
            return None if np.isnan(reading).all() else reading.astype("f").tolist()

        settings = config.decode(node_config(self._design, task, index))
        settings.period_rounds, settings.listen_us = settings.rounds + settings.idle_rounds, 0
        node = MeteredNode(settings, bytes(32), read, self._now & ticks.MASK)
        node.poll(self._now & ticks.MASK)
        return node

    def run_epoch(self, epoch: int) -> Floats:
        """By node: the time from round 0 until it could sleep, and that for which it sent."""
        nodes, timing, start = self._nodes, self._design.timing, epoch * self._period_us
        entry = start - timing.prepare_rounds * timing.round_us
        while self._now < entry:
            self._now = min(entry, self._now + _LONGEST_STEP_US)
            for node in nodes:
                node.poll(self._now & ticks.MASK)
        spent = np.zeros((2, len(nodes)))
        awake, busy_until = set(range(len(nodes))), [0] * len(nodes)
        events = [(start, index) for index in range(len(nodes))]
        while awake - {self._collected_at} and events[0][0] < entry + self._period_us - timing.round_us:
            self._now, index = heappop(events)
            node = nodes[index]
            frame = node.poll(self._now & ticks.MASK)
            if frame:
                spent[1, index] += airtime_us(len(frame))
                self._send(index, frame, awake)
            if any(data[0] == record.RESULT and record.Record(data).node == index for data in node.records):
                busy_until[index] = self._now + self._finish_us[index]
            node.records.clear()
            spent[0, index] = max(self._now, busy_until[index]) - start
            if node.resting() and index != self._collected_at:
                awake.remove(index)
            else:
                wait_us = min(ticks.diff(node.deadline, self._now & ticks.MASK), timing.round_us)
                heappush(events, (max(self._now + wait_us, busy_until[index], self._now + 1), index))
        return spent

    def _send(self, sender: int, frame: bytes, awake: set[int]) -> None:
        header = self._nodes[sender].seal.open(frame)
        arrival = (self._now + airtime_us(len(frame))) & ticks.MASK
        for link in self._links[sender]:
            receiver, chance, after_arrival, after_loss = link
            arrives = self._random.random() < chance
            link[1] = after_arrival if arrives else after_loss
            if arrives and header and receiver in awake:
                self._nodes[int(receiver)].accept(header, frame, arrival)
                self.heard += 1
