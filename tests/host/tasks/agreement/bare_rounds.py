"""Runs under MicroPython: steps the tasks whose configs lie in a folder, with no kernel and no loss."""

import json
import sys

sys.path.insert(0, sys.argv[1])

from fieldmesh_node import config, tasks

with open(sys.argv[2] + "/job.json") as file:
    job = json.load(file)
nodes, frame = [], bytearray(218)
for i, reading in enumerate(job["readings"]):
    with open(sys.argv[2] + "/" + str(i) + ".bin", "rb") as file:
        nodes.append(tasks.load(config.decode(file.read())))
    nodes[i].begin(0, reading, -1, 0)

for _ in range(job["rounds"]):
    for i, node in enumerate(nodes):
        size = node.send(frame, 0)
        for j in node.config.neighbours:
            nodes[j].hear(list(nodes[j].config.neighbours).index(i), frame, 0, size)
    quiet = [node.step() for node in nodes]
print(json.dumps([quiet, [node.doubt() for node in nodes], [list(node.result()) for node in nodes]]))
