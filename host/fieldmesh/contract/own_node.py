"""Runs the node's half of a user's task on the host, and holds it to the contract, call by call."""

from collections.abc import Callable
from numbers import Integral, Real
from pathlib import PurePath
from types import ModuleType
from typing import Any

from fieldmesh.contract.blueprint import Blueprint
from fieldmesh.contract.own_code import failure, wrong_return
from fieldmesh.errors import FieldmeshError
from fieldmesh.wording import counted
from fieldmesh_node import record
from fieldmesh_node.config import Config

_METHODS = ("begin", "send", "hear", "step", "result", "doubt")
_LARGEST = 3.4028235e38


def load_node_half(file: str, source: str, blueprint: Blueprint | None = None) -> ModuleType:
    """With a blueprint, the module's `Task` fails only with a `FieldmeshError`."""
    module = ModuleType(PurePath(file).stem)
    try:
        exec(compile(source, file, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise failure(file, "importing it", error) from error
    task = getattr(module, "Task", None)
    if not isinstance(task, type):
        raise FieldmeshError(f"{file}: needs a class Task that extends fieldmesh_node.tasks.NodeTask.")
    if blueprint is not None:
        # The file's own code keeps seeing its own class under that name.
        module = ModuleType(module.__name__)
        vars(module)["Task"] = lambda config: _Guarded(task, config, file, blueprint)
    return module


class _Guarded:
    def __init__(
        self, task: Callable[[Config], Any], config: Config, file: str, blueprint: Blueprint
    ) -> None:
        self._file, self._blueprint = file, blueprint
        try:
            self._task = task(config)
        except (Exception, SystemExit) as error:
            raise failure(file, "Task(config)", error) from error
        for name in _METHODS:
            if not callable(getattr(self._task, name, None)):
                raise failure(file, f"{name}()", NotImplementedError())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)

    def _call(self, name: str, *arguments: Any) -> Any:
        try:
            return getattr(self._task, name)(*arguments)
        except FieldmeshError:
            raise
        except (Exception, SystemExit) as error:
            raise failure(self._file, f"{name}()", error) from error

    def begin(self, *arguments: Any) -> None:
        self._call("begin", *arguments)

    def hear(self, *arguments: Any) -> None:
        self._call("hear", *arguments)

    def send(self, frame: bytearray, at: int) -> int:
        length, most = len(frame), self._blueprint.payload_bytes
        size = self._call("send", frame, at)
        if not isinstance(size, Integral) or int(size) < 0:
            raise wrong_return(self._file, "send", size, "the number of bytes that it wrote")
        if int(size) > most:
            raise FieldmeshError(
                f"{self._file}: send() wrote {size} bytes, but the Blueprint's payload_bytes is {most}. "
                "Make them agree."
            )
        if len(frame) != length:
            raise FieldmeshError(
                f"{self._file}: send() changed the frame's length. Write into it, from `at` on."
            )
        return int(size)

    def step(self) -> Any:
        quiet = self._call("step")
        if not isinstance(quiet, Real):
            raise wrong_return(self._file, "step", quiet, "True or False: whether the node is at rest")
        return quiet

    def result(self) -> Any:
        values, count = self._call("result"), len(self._blueprint.names)
        sliceable = (
            hasattr(values, "__len__") and hasattr(values, "__getitem__") and not isinstance(values, dict)
        )
        if not (sliceable and all(isinstance(value, Real) for value in values)):
            raise wrong_return(self._file, "result", values, "a list or tuple of numbers")
        if len(values) != count:
            raise FieldmeshError(
                f"{self._file}: result() returned {counted(len(values), 'value')}, but the Blueprint's names "
                f"has {count}. Make them agree."
            )
        if any(_LARGEST < abs(value) < float("inf") for value in values):
            raise wrong_return(self._file, "result", values, "numbers that fit a 32-bit float")
        return values

    def doubt(self) -> Any:
        status = self._call("doubt")
        if not (isinstance(status, Integral) and record.SETTLED <= int(status) <= 0xFF):
            raise wrong_return(self._file, "doubt", status, "0, or a status from fieldmesh_node.record")
        return status
