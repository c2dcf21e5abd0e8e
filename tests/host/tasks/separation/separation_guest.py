"""Runs under MicroPython: takes four nodes' tasks through an epoch that loses a fifth of its frames."""

import json
import sys
from array import array

sys.path.insert(0, sys.argv[1])

from fieldmesh_node import config, tasks


def stored(node, suffix):
    with open(sys.argv[2] + "/" + str(node) + suffix, "rb") as file:
        return file.read()


nodes = [tasks.load(config.decode(stored(node, ".bin"))) for node in range(4)]
for task in nodes:
    task.begin(0, array("f", stored(task.config.node, ".clip")), -1, 0)
frame, seed = bytearray(250), 1
for _ in range(nodes[0].config.rounds):
    for task in nodes:
        size = task.send(frame, 24)
        for other in (nodes[j] for j in task.config.neighbours):
            seed = seed * 75 % 65537
            if seed % 5:
                other.hear(list(other.config.neighbours).index(task.config.node), memoryview(frame), 24, size)
    quiet = [task.step() and not task.doubt() for task in nodes]
assert all(quiet) and len(frame) == 250
print(json.dumps([task.result() for task in nodes]))
