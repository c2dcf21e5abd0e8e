"""Runs nodes under real MicroPython, from their stored configs. A node's reading is a list, or None."""

import json
import os
import subprocess
from pathlib import Path

import fieldmesh_node
from benchmarks.support import stepper
from fieldmesh_node import record


def run_kernels(program, folder, configs, readings, epochs, loss):
    """The records that whole nodes log."""
    printed = _run(program, folder, configs, {"readings": readings, "epochs": epochs, "loss": loss})
    return [record.Record(record.from_line(line)[1]) for line in printed.splitlines()]


def run_tasks(program, folder, configs, readings, loss=0.0):
    """After one epoch with no kernels: which tasks are quiet, their doubts, and their results."""
    printed = _run(program, folder, configs, {"readings": readings, "loss": loss})
    return zip(*json.loads(printed), strict=True)


def _run(program, folder, configs, job):
    for node, stored in enumerate(configs):
        (folder / f"{node}.bin").write_bytes(stored)
    (folder / "job.json").write_text(json.dumps(job))
    firmware = Path(fieldmesh_node.__file__).parents[1]
    done = subprocess.run(
        [program("micropython"), stepper.__file__, folder],
        env=os.environ | {"MICROPYPATH": f".frozen:{firmware}"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout[-800:] + done.stderr
    return done.stdout
