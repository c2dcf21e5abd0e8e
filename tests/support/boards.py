"""Runs a project on virtual boards: real MicroPython, deployed and collected over serial ports."""

import time
from contextlib import contextmanager
from pathlib import Path

from fieldmesh.fleet import collect_run, deploy_boards
from fieldmesh.project import load_project
from fieldmesh.provision import design_for
from fieldmesh.runs import Run
from fieldmesh_hil.virtual import project_boards


@contextmanager
def deployed(folder, first=0, start=True, **options):
    """Gives (project, design, boards), with board i running node i. `options` are `project_boards`'s."""
    project = load_project(folder)
    design = design_for(project)
    with project_boards(project, **options) as boards:
        deploy_boards(project, design, boards.ports, first=first, start=start).check()
        yield project, design, boards


def run_on_boards(folder, epochs=1, first=0, timeout_s=120, out=None, **options):
    """The Run, collected on one cable until every node has reported that many epochs. Close it after use.

    Boards keep wall-clock time, so an epoch takes `design.timing.epoch_s`. The run may also hold part of
    a later epoch.
    """
    out = out or Path(folder) / "boards.run"
    with deployed(folder, first, **options) as (project, design, boards):
        collector = collect_run(
            project, design, boards.ports[:1], out, seconds=timeout_s, epochs=epochs, overwrite=True
        )
    assert len(collector.complete) >= epochs, f"only epochs {collector.complete} came: {collector.notes}"
    return Run(out)


def wait_for(condition, step=lambda: time.sleep(0.02), timeout_s=60):
    """The first true value of `condition()`, with `step()` called between tries.

    Tests wait with this, never for a fixed time. Only a failing test uses the timeout up.
    """
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        step()
    return value
