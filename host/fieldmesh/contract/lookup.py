"""Finds the host's half of a task by its kind: a built-in one, or a user's file."""

import importlib
import importlib.util
import sys
from pathlib import Path

from fieldmesh.contract.own_code import failure
from fieldmesh.contract.own_host import guarded
from fieldmesh.contract.several import Several
from fieldmesh.contract.task import HostTask
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.wording import suggestion

_BUILT_IN = Path(__file__).parents[1] / "tasks"


def kinds() -> list[str]:
    """Every package of `fieldmesh.tasks` with a task.py is a task, so a new one needs no entry anywhere."""
    return sorted(path.parent.name for path in _BUILT_IN.glob("*/task.py"))


def _no_such(kind: str) -> str:
    return f"there is no task {kind!r}.{suggestion(kind, kinds())} The tasks are {', '.join(kinds())}."


def task_named(kind: str) -> HostTask:
    if kind not in kinds():
        raise FieldmeshError("T" + _no_such(kind)[1:])
    task: HostTask = importlib.import_module(f"fieldmesh.tasks.{kind}.task").Task()
    return task


def task_for(project: Project) -> HostTask:
    """The project's task, for as many quantities as it lists."""
    task, quantities = _single_task(project), project.settings.sensor.quantities
    if len(quantities) < 2:
        return task
    if project.kind not in kinds() or not task.Settings.by_quantity:
        able = " and ".join(kind for kind in kinds() if task_named(kind).Settings.by_quantity)
        raise project.problem(
            "sensor.quantity",
            f"the task {project.kind} puts all that a node reads into one answer, so it cannot work on each "
            f'of {len(quantities)} quantities; {able} can. Name one, like quantity = "{quantities[0]}".',
        )
    return Several(task)


def _single_task(project: Project) -> HostTask:
    """One of ours, or the class `Task` in the .py file that `kind` names."""
    kind = project.kind
    if kind in kinds():
        return task_named(kind)
    if not kind.endswith(".py"):
        raise project.problem("task.kind", _no_such(kind) + " Your own is named by its .py file.")
    path = project.resolve(kind)
    spec = importlib.util.spec_from_file_location(f"fieldmesh_user_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise failure(kind, "importing it", error) from error
    task = getattr(module, "Task", None)
    if not (isinstance(task, type) and issubclass(task, HostTask)):
        raise project.problem(
            "task.kind", f"{path} needs a class Task that extends fieldmesh.tasks.HostTask."
        )
    return guarded(task, kind)
