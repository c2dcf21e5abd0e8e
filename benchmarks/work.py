"""Processor time under real MicroPython, beside what is declared: python -m benchmarks.work [KIND ...]

The busiest node of each starter is emulated for an epoch, and its calls are then made again under the unix
port, several times. Times are scaled to an ESP32 by a yardstick, a loop that is timed between the repeats,
so a slow or busy computer gives much the same figures.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fieldmesh_node
from benchmarks.support import sites
from benchmarks.support.bounds import Bounds
from fieldmesh.contract.lookup import task_for, task_named
from fieldmesh.contract.work import DRIVER_US, ERASE_US, GARBAGE_US, LINE_US, NodeCosts, Work
from fieldmesh.project import load_project
from fieldmesh.provision import make_design
from fieldmesh.provision.timing import frame_bytes
from fieldmesh_hil.emulator.firmware_engine import Emulator
from fieldmesh_node import config
from fieldmesh_node.node import Node

# The yardstick on an ESP32: 100 times its time on the computer where that ratio was found. docs/timing.md
YARDSTICK_US = 10_000
LEAST_SHARE = 0.6  # of the measured time, that a declared one must reach
NOISE_US = 100  # the unix port's clock counts whole microseconds, each worth this much
CASES = {
    "field": [{"method": "sums"}, {"method": "gather"}, {"method": "gather", "cost": "absolute"}],
    "average": [{}, {"method": "amm"}, {"cost": "huber"}, {"cost": "absolute"}],
    "regression": [{}, {"cost": "huber"}, {"cost": "lasso", "penalty": 500}],
    "budget": [{}],
    "collaboration": [{}],
    "separation": [
        {},
        {"method": "scheme1", "blocks": 20},
        {"method": "scheme2", "blocks": 20},
        *({"method": f"algorithm{n}", "blocks": 20} for n in (10, 12)),
    ],
    "precoding": [{}],
}


class Taped(Node):
    """A kernel that notes the calls made on it, and its readings."""

    def __init__(self, tape, stored, key, read, now, resume):
        def sense(epoch):
            tape["readings"].append(read(epoch))
            return tape["readings"][-1]

        super().__init__(config.decode(stored), key, sense, now, resume)
        self.calls = tape["calls"]
        self.relay.collect(tape["collecting"], self.epoch)
        tape.update(key=key.hex(), boot=now, config=stored.hex())

    def poll(self, now):
        self.calls.append([now, ""])
        return super().poll(now)

    def accept(self, header, frame, now):
        self.calls.append([now, frame.hex()])
        return super().accept(header, frame, now)


def measure(project, design, collecting=False, count=6):
    """For each part of the busiest node's work, the time of every call on an ESP32, from `count` repeats."""
    task, node = task_for(project), int(design.network.degrees.argmax())
    emulator, tape = Emulator(design, task, task.inputs(project, design)), {"calls": [], "readings": []}
    tape["collecting"] = collecting
    emulator.stations[node].boot = lambda *given: Taped(tape, emulator.configs[node], emulator.key, *given)
    emulator.run_through(0)
    calls = tape.pop("calls")
    path = project.folder / "tape"
    path.write_text("\n".join([json.dumps(tape), *(f"{now} {frame}" for now, frame in calls)]) + "\n")
    program = shutil.which("micropython") or Path(sys.executable).with_name("micropython")
    guest, firmware = Path(__file__).with_name("work_guest.py"), Path(fieldmesh_node.__file__).parents[1]
    command = [program, "-X", "heapsize=1M", guest, firmware, path, str(count)]
    output = subprocess.check_output(command, text=True)
    repeats = {}
    for line in output.splitlines():
        name, repeat, duration = line.split()
        repeats.setdefault(name, {}).setdefault(repeat, []).append(int(duration))
    times = {}
    for name, runs in repeats.items():
        # The mean of the repeats near a call's least, which is rounded down. The rest met a busy computer.
        table = np.array(list(runs.values()))
        times[name] = table.mean(axis=0, where=table <= 1.1 * table.min(axis=0) + 1)
    scale = YARDSTICK_US / np.median(times.pop("yardstick"))
    return {name: values * scale for name, values in times.items()}


def compare(title, declared, measured, bounds, share=LEAST_SHARE):
    print(f"{title:40}" + "".join(f"{declared[name]:>9.0f} {measured[name]:<8.0f}" for name in declared))
    for name, value in declared.items():
        least = share * measured[name] - NOISE_US
        bounds.at_least(f"{title}: the time declared for {name}", value, least)


def check_quantities(bounds):
    """Two quantities on 30 nodes, whose readings do not fit one frame."""
    places = sites.grid(6, 5)
    readings = {
        name: sites.field_readings(places, seed=k) for k, name in enumerate(("temperature", "humidity"))
    }
    for task in ({"method": "sums"}, {"method": "gather"}, {"kind": "average"}):
        with tempfile.TemporaryDirectory() as folder:
            sites.write_quantities(Path(folder), places, readings, task=task)
            check_task(f"two quantities, {task.get('method', 'average')}", load_project(folder), bounds)


def check_task(title, project, bounds):
    design = make_design(project)
    work, neighbours = design.blueprint.work, int(design.network.degrees.max())
    declared = {
        "begin": work.begin_us,
        "send": work.send_us,
        "hear": work.hear_us,
        "step": work.step_us + neighbours * work.neighbour_us,
        "result": work.result_us,
    }
    times = measure(project, design)
    measured = {name: np.quantile(times[name], 0.95) for name in declared}
    compare(f"{title}, {neighbours} neighbours", declared, measured, bounds)


def check_kernel(project, bounds):
    """The kernel's own share of each call: the whole, less what the task took of it."""
    design = make_design(project)
    size = frame_bytes(design.blueprint.payload_bytes)
    costs = NodeCosts.of(Work(0, 0, 0, 0, 0, 0), size, len(design.blueprint.names), 0, 1)
    times, relaying = (measure(project, design, collecting, count=40) for collecting in (False, True))
    usual = {name: np.median(values) for name, values in times.items()}
    long_us = costs.finish_us - ERASE_US - 2 * LINE_US + costs.send_us - DRIVER_US
    declared = {
        "frame": costs.frame_us - DRIVER_US - GARBAGE_US,
        "own frame": costs.send_us - DRIVER_US,
        "trailer": costs.trailer_us,
        "records": long_us,
        "line": LINE_US,
    }
    measured = {
        "frame": usual["receive"] - usual["hear"],
        "own frame": usual["poll"] - usual["send"],
        "trailer": max(np.median(relaying[name]) - usual[name] for name in ("receive", "poll")),
        "records": max(*times["poll"], *times["receive"]) - min(usual["begin"], usual["result"]),
        "line": np.quantile(relaying["line"], 0.95),
    }
    print(f"{'':40}" + "".join(f"{name:^18}" for name in declared))
    compare("the kernel", declared, measured, bounds, share=1)


def main(bounds):
    kinds = sys.argv[1:] or [*CASES, "quantities", "kernel"]
    if unknown := set(kinds) - {*CASES, "quantities", "kernel"}:
        sys.exit(f"There is no task {min(unknown)}. Choose from {', '.join(CASES)}, quantities and kernel.")
    parts = ("begin", "send", "hear", "step", "result")
    print(f"{'Microseconds: declared, measured':40}" + "".join(f"{name:^18}" for name in parts))
    for kind in kinds:
        if kind == "quantities":
            check_quantities(bounds)
            continue
        with tempfile.TemporaryDirectory() as folder:
            if kind == "kernel":
                task_named("field").write_starter(Path(folder))
                check_kernel(load_project(folder, {"task.method": "sums"}), bounds)
                continue
            task_named(kind).write_starter(Path(folder))
            for keys in CASES[kind]:
                project = load_project(folder, {f"task.{key}": value for key, value in keys.items()})
                check_task(
                    " ".join([kind, *(v for v in keys.values() if isinstance(v, str))]), project, bounds
                )


if __name__ == "__main__":
    with Bounds() as bounds:
        main(bounds)
