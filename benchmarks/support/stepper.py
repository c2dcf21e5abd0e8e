"""Steps a network's nodes in one process, with or without their kernels, under CPython or MicroPython.

As a program it takes a folder with job.json and each node's config, NODE.bin. See tests/support/stepping.py.
"""

import json
import sys
from array import array

from fieldmesh_node import config, frame, record, tasks, ticks
from fieldmesh_node.node import Node


def lossy(loss):
    """A function that says whether the next frame arrives. Both interpreters give the same answers."""
    state = 1

    def arrives():
        nonlocal state
        state = state * 75 % 65537  # Lehmer's generator, as in the ZX81
        return state >= loss * 65537

    return arrives


class BareTasks:
    """The firmware's tasks with no kernel, and so no clock: each is stepped when the caller says."""

    def __init__(self, configs, arrives):
        self.configs, self._arrives = configs, arrives
        self.tasks = {i: tasks.load(each) for i, each in enumerate(configs)}  # the living ones
        self.quiet = dict.fromkeys(self.tasks, False)
        # Per node: each neighbour, and the node's place among that neighbour's own.
        self._hearers = [
            [(j, list(configs[j].neighbours).index(i)) for j in each.neighbours]
            for i, each in enumerate(configs)
        ]
        self._frame = bytearray(frame.HEADER_SIZE + frame.MAX_PAYLOAD)

    def kill(self, node):
        del self.tasks[node], self.quiet[node]

    def round(self):
        living = sorted(self.tasks)  # MicroPython's dicts keep no order
        for i in living:
            self._broadcast(i)
        for i in living:
            self.quiet[i] = self.tasks[i].step()

    def wake(self, node):
        self.quiet[node] = self.tasks[node].step()
        self._broadcast(node)

    def _broadcast(self, i):
        size = self.tasks[i].send(self._frame, frame.HEADER_SIZE)
        assert len(self._frame) == frame.HEADER_SIZE + frame.MAX_PAYLOAD, "the task wrote past the frame"
        for j, place in self._hearers[i]:
            if j in self.tasks and self._arrives():
                self.tasks[j].hear(place, memoryview(self._frame), frame.HEADER_SIZE, size)


def run_tasks(configs, readings, arrives):
    """Takes bare tasks through one epoch. Prints, per node, whether it is quiet, its doubt and its result."""
    network, nodes = BareTasks(configs, arrives), range(len(configs))
    for i in nodes:
        network.tasks[i].begin(0, readings[i] and array("f", readings[i]), -1, 0)
    for _ in range(configs[0].rounds):
        network.round()
    ended = [[network.quiet[i], network.tasks[i].doubt(), list(network.tasks[i].result())] for i in nodes]
    print(json.dumps(ended))


def run_kernels(configs, readings, arrives, epochs):
    """Runs whole nodes in virtual time, in which a frame takes a millisecond. Prints their records."""
    # Every clock wraps early in the run.
    zeros = [ticks.add(ticks.MASK - 2_000_000, 77_777 * i) for i in range(len(configs))]
    nodes = [Node(each, b"key", lambda _, y=readings[i]: y, zeros[i]) for i, each in enumerate(configs)]
    now, finished = 0, 0
    while finished < len(nodes) * epochs and now < 600_000_000:
        now += min(max(0, ticks.diff(n.deadline, ticks.add(zeros[i], now))) for i, n in enumerate(nodes))
        for i, node in enumerate(nodes):
            sent = node.poll(ticks.add(zeros[i], now))
            if sent:
                now += 1000
                for j in node.config.neighbours:
                    if arrives():
                        nodes[j].receive(sent, ticks.add(zeros[j], now))
            for data in node.records:
                finished += data[0] == record.RESULT
                print(record.to_line(node.config.design, data))
            node.records.clear()


def main(folder):
    with open(folder + "/job.json") as file:
        job = json.load(file)
    configs = []
    for node in range(len(job["readings"])):
        with open(folder + "/" + str(node) + ".bin", "rb") as file:
            configs.append(config.decode(file.read()))
    if "epochs" in job:
        run_kernels(configs, job["readings"], lossy(job["loss"]), job["epochs"])
    else:
        run_tasks(configs, job["readings"], lossy(job["loss"]))


if __name__ == "__main__":
    main(sys.argv[1])
