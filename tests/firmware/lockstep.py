"""Runs under MicroPython: steps the nodes whose configs lie in a folder, and prints their records."""

import json
import sys

sys.path.insert(0, sys.argv[1])

from fieldmesh_node import config, record, ticks
from fieldmesh_node.node import Node

with open(sys.argv[2] + "/job.json") as file:
    job = json.load(file)
nodes, zeros = [], []
for i, reading in enumerate(job["readings"]):
    with open(sys.argv[2] + "/" + str(i) + ".bin", "rb") as file:
        settings = config.decode(file.read())
    zeros.append(ticks.add(ticks.MASK - 2_000_000, 77_777 * i))  # every clock wraps early in the run
    nodes.append(Node(settings, b"key", lambda _, y=reading: None if y is None else [y], zeros[i]))

now, seed, finished = 0, 1, 0
while finished < len(nodes) * job["epochs"] and now < 600_000_000:
    now += min(max(0, ticks.diff(n.deadline, ticks.add(zeros[i], now))) for i, n in enumerate(nodes))
    for i, node in enumerate(nodes):
        frame = node.poll(ticks.add(zeros[i], now))
        for j in node.config.neighbours if frame else ():
            seed = seed * 75 % 65537
            if seed >= job["loss"] * 65537:
                nodes[j].receive(frame, ticks.add(zeros[j], now + 1000))
        if frame:
            now += 1000
        for data in node.records:
            finished += data[0] == record.RESULT
            print(record.to_line(node.config.design, data))
        node.records.clear()
