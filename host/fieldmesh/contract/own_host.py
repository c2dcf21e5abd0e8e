"""Holds the host's half of a user's task to the contract, call by call."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from fieldmesh.contract.blueprint import Blueprint
from fieldmesh.contract.design import Design
from fieldmesh.contract.epoch import Inputs
from fieldmesh.contract.model import Model
from fieldmesh.contract.own_code import failure, wrong_return
from fieldmesh.contract.task import HostTask
from fieldmesh.contract.work import Work
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Section
from fieldmesh_node import contract

_Check = Callable[..., None]  # given what a method returned, and then its arguments


def guarded(task_class: type[HostTask], file: str) -> HostTask:
    """An instance whose methods fail only with a `FieldmeshError`."""
    if not (isinstance(task_class.Settings, type) and issubclass(task_class.Settings, Section)):
        raise FieldmeshError(f"{file}: Task.Settings must be a class that extends fieldmesh.project.Section.")
    try:
        task = task_class()
    except Exception as error:
        raise failure(file, "Task()", error) from error
    checks = _Checks(file)
    for name, member in vars(HostTask).items():
        if callable(member) and not isinstance(member, type) and not name.startswith("_"):
            _guard(task, name, file, getattr(checks, name, None))
    return task


def _guard(subject: object, name: str, file: str, check: _Check | None) -> None:
    method = getattr(subject, name)

    def call(*arguments: Any, **named: Any) -> Any:
        try:
            value = method(*arguments, **named)
            if isinstance(value, Iterator):  # a generator fails only when it is read
                value = iter(list(value))
        except FieldmeshError:
            raise
        except (Exception, SystemExit) as error:
            raise failure(file, f"{name}()", error) from error
        if check and not named:
            check(value, *arguments)
        return value

    setattr(subject, name, call)


def _suits_json(value: object) -> bool:
    try:
        json.dumps(value, default=lambda each: each.tolist())
    except (TypeError, ValueError, AttributeError):
        return False
    return True


def _numbers(value: object, kinds: str = "biuf") -> bool:
    try:
        return np.asarray(value).dtype.kind in kinds
    except ValueError:
        return False


def _whole(value: Any, least: int, most: float = math.inf) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= most


def _all_of(value: Any, fits: Callable[[Any], bool]) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and all(map(fits, value))


def _by_name(value: Any, fits: Callable[[Any], bool]) -> bool:
    return isinstance(value, Mapping) and all(isinstance(k, str) and fits(v) for k, v in value.items())


def _is_firmware(name: object) -> bool:
    from importlib.util import find_spec

    if not isinstance(name, str):
        return False
    return (
        not name
        or name.endswith(".py")
        or (name.isidentifier() and bool(find_spec(contract.module_of(name))))
    )


class _Checks:
    """A method here checks what its namesake in `HostTask` returns."""

    def __init__(self, file: str) -> None:
        self._file = file

    def _require(self, met: object, method: str, value: object, wanted: str) -> None:
        if not met:
            raise wrong_return(self._file, method, value, wanted)

    def plan(self, made: Any, project: Any, network: Any, progress: Any) -> None:
        self._require(isinstance(made, Blueprint), "plan", made, "a Blueprint")
        last = len(network) - 1
        rules = {
            "firmware": (_is_firmware(made.firmware), 'the name of a .py file, a built-in algorithm or ""'),
            "rounds": (_whole(made.rounds, 1), "a whole number, 1 or more"),
            "payload_bytes": (_whole(made.payload_bytes, 0), "a whole number, 0 or more"),
            "names": (
                _all_of(made.names, lambda n: isinstance(n, str)) and len(made.names),
                "a list of names",
            ),
            "tolerance": (
                isinstance(made.tolerance, Real) and float(made.tolerance) >= 0,
                "a number, 0 or more",
            ),
            "window": (_whole(made.window, 0), "a whole number"),
            "state_bytes": (isinstance(made.state_bytes, Real), "a number"),
            "spare": (_all_of(made.spare, lambda n: _whole(n, 0, last)), f"a list of indices, 0 to {last}"),
            "stretch": (
                _all_of(made.stretch, lambda n: isinstance(n, Real)) and len(made.stretch) in (0, last + 1),
                "empty, or a list of one number for each node",
            ),
            "scalars": (_by_name(made.scalars, _suits_json), "a dict of values that suit JSON"),
            "arrays": (
                _by_name(made.arrays, lambda a: _numbers(a, "biufcSU")),
                "a dict of arrays of numbers",
            ),
            "facts": (_by_name(made.facts, lambda text: isinstance(text, str)), "a dict of texts"),
            "warnings": (_all_of(made.warnings, lambda text: isinstance(text, str)), "a list of texts"),
            "work": (isinstance(made.work, Work), "a fieldmesh.contract.Work"),
        }
        for field, (met, wanted) in rules.items():
            self._require(met, "plan", getattr(made, field), f"a Blueprint whose {field} is {wanted}")

    def node_params(self, params: Any, design: Design, node: int) -> None:
        self._require(_by_name(params, lambda _: True), "node_params", params, "a dict with texts as keys")
        for name, value in params.items():
            # Only a value that is an array itself is sent as one.
            if isinstance(value, np.ndarray | np.generic):
                fits = _numbers(value) or isinstance(value, str)
            else:
                try:
                    fits = bool(json.dumps(value))
                except (TypeError, ValueError):
                    fits = False
            self._require(fits, "node_params", value, f"a JSON value or an array of real numbers as {name}")

    def central(self, answer: Any, design: Design, epoch: Any, without: int) -> None:
        nodes, count = len(design.network), len(design.blueprint.names)
        fits = answer is None or (
            isinstance(answer, np.ndarray)
            and _numbers(answer)
            and answer.ndim == 2
            and len(answer) == nodes
            and 1 <= answer.shape[1] <= count
        )
        columns = "1 column" if count == 1 else f"1 to {count} columns"
        self._require(fits, "central", answer, f"None, or an array of {nodes} rows and {columns}")

    def inputs(self, inputs: Any, project: Any, design: Design) -> None:
        if inputs is not None:
            self._require(isinstance(inputs, Inputs), "inputs", inputs, "None or an Inputs")
            values, nodes = inputs.values, len(design.network)
            fits = isinstance(values, np.ndarray) and values.ndim == 3 and values.shape[1] == nodes
            self._require(fits, "inputs", values, f"Inputs whose values are (rows, {nodes}, width)")

    def provisions(self, arrays: Any, design: Design) -> None:
        self._require(_by_name(arrays, lambda _: True), "provisions", arrays, "a dict of arrays")

    def figures(self, figures: Any, run: Any) -> None:
        self._require(_by_name(figures, _suits_json), "figures", figures, "a dict of values that suit JSON")

    def model(self, model: Any, design: Design) -> None:
        methods = [name for name in vars(Model) if not name.startswith("_")]
        self._require(all(hasattr(model, name) for name in methods), "model", model, "a Model")
        shapes = {
            "step": (len(design.network),),
            "result": (len(design.network), len(design.blueprint.names)),
        }
        for name in methods:

            def check(value: Any, *arguments: Any, name: str = name) -> None:
                shape = shapes.get(name)
                fits = shape is None or np.shape(value) == shape or (name == "step" and np.shape(value) == ())
                self._require(
                    fits and (shape is None or value is not None),
                    f"the model's {name}",
                    value,
                    f"an array of shape {shape}",
                )

            _guard(model, name, self._file, check)
