"""The half of work.py that runs under MicroPython. Prints each call: part, repeat, microseconds."""

import gc
import json
import sys
from time import ticks_us

sys.path.insert(0, sys.argv[1])

from fieldmesh_node import config, record
from fieldmesh_node.node import Node

REPEATS = int(sys.argv[3])


def yardstick():
    values, total = [0.5] * 8, 0.0
    for i in range(400):
        total += abs(values[i & 7] * i - total) / 3


def timed(name, action, *arguments):
    began = ticks_us()
    value = action(*arguments)
    ended = ticks_us()
    print(name, repeat, ended - began)
    return value


def make_line(design, data):
    record.Record(data)
    return (record.to_line(design, data) + "\r\n").encode()


class TimedTask:
    def __init__(self, task):
        self.doubt = task.doubt
        for name in ("begin", "send", "hear", "step", "result"):
            setattr(self, name, self._timing(name, getattr(task, name)))
        self._task = task

    def _timing(self, name, method):
        return lambda *arguments: timed(name, method, *arguments)

    def __getattr__(self, name):
        return getattr(self._task, name)


def replay(by_part):
    """Times the task's methods, or else the kernel's calls as a whole."""
    with open(sys.argv[2]) as file:
        tape = json.loads(file.readline())
        readings, settings = tape["readings"], config.decode(bytes.fromhex(tape["config"]))
        node = Node(settings, bytes.fromhex(tape["key"]), lambda epoch: readings.pop(0), tape["boot"])
        node.relay.collect(tape["collecting"], node.epoch)
        if by_part:
            node.task = TimedTask(node.task)
        for line in file:
            now, frame = line[:-1].split(" ")
            call = ("receive", node.receive, bytes.fromhex(frame)) if frame else ("poll", node.poll)
            if by_part:
                call[1](*call[2:], int(now))
            else:
                timed(*call, int(now))
            if not frame:
                for data in node.records if by_part else ():
                    timed("line", make_line, settings.design, data)
                node.records.clear()
                gc.collect()  # which is a cost of its own


for repeat in range(REPEATS):  # noqa: B007 - `timed` prints it
    for by_part in (True, False):
        replay(by_part)
        for _ in range(10):
            gc.collect()
            timed("yardstick", yardstick)
