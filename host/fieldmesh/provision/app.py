"""Checks the user's app, and works out what a node must be told of it."""

import ast
import json
from pathlib import PurePosixPath
from typing import Any

from fieldmesh.contract import Design, HostTask
from fieldmesh.contract.app import App, AppValue
from fieldmesh.contract.board_code import imported_modules, read_project_code
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.profiles import Profile

# Estimates for a 32-bit chip. The runner takes 11,000 bytes on the 64-bit interpreter.
_RUNNER_HEAP_BYTES = 8000
_HEAP_PER_SYNTAX_NODE = 4
_HEAP_PER_VALUE = 80


def with_app(
    project: Project, profiles: dict[str, Profile], code: dict[str, str]
) -> tuple[App | None, dict[str, str]]:
    """The project's app, and a design's `code` with its files added. None of it is run."""
    board = project.settings.board
    if board.app is None:
        return None, code
    if not board.app.endswith(".py") or not project.resolve(board.app).is_file():
        raise project.problem("board.app", 'this must name a Python file, such as "app.py".')
    sources, file = read_project_code(project, [board.app]), project.resolve(board.app).name
    for path, source in sources.items():
        if code.get(path, source) != source:
            raise project.problem("board.app", f"it and a sensor each have a file {path}. Rename one.")
    chips = {name: profile.chip for name, profile in profiles.items()}
    line = _line_of_on_result(board.app, sources[file])
    return App(list(dict.fromkeys([file, *sources])), board.app_ms, line, chips), code | sources


def _line_of_on_result(file: str, source: str) -> int:
    remedy = "Write `def on_result(result):` at its top level."
    for node in _top_level(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name == "on_result":
            taken = len(node.args.posonlyargs + node.args.args)
            needed = taken - len(node.args.defaults) + 2 * node.args.kw_defaults.count(None)
            deferred = isinstance(node, ast.AsyncFunctionDef) or any(
                isinstance(part, ast.Yield | ast.YieldFrom) for part in _top_level(node)
            )
            if deferred or needed > 1 or not (taken or node.args.vararg):
                raise FieldmeshError(
                    f"{file}, line {node.lineno}: on_result must be a plain function of one argument. "
                    + remedy
                )
            return node.lineno
        if isinstance(node, ast.alias) and (node.asname or node.name) in ("on_result", "*"):
            return node.lineno
        if isinstance(node, ast.Name) and node.id == "on_result" and isinstance(node.ctx, ast.Store):
            return node.lineno
    raise FieldmeshError(f"{file}: has no function on_result. {remedy}")


def _top_level(tree: ast.AST) -> list[ast.AST]:
    """All within a module or a function, less the insides of functions and classes. The last comes first."""
    found: list[ast.AST] = []
    for node in ast.iter_child_nodes(tree):
        scope = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.Lambda)
        found[:0] = [node] if scope else [node, *_top_level(node)]
    return found


def app_settings(design: Design, task: HostTask, node: int) -> dict[str, Any]:
    """The `app` of a node's config."""
    app, timing = design.app, design.timing
    assert app is not None
    values = list(task.app_values(design, node))
    paths = [PurePosixPath(path) for path in app.paths]
    modules = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]
    modules += sorted(
        {".".join(folder.parts) for path in paths for folder in path.parents[:-1]} - set(modules)
    )
    # A node that is late by up to half of an epoch's rounds still takes part, but seldom settles.
    spare_s = timing.epoch_s - 0.75 * timing.work_s
    return {
        "module": app.module,
        "modules": modules,
        "files": [path.name for path in paths],
        "ms": app.allowed_ms,
        "most_ms": max(app.allowed_ms, round(1000 * spare_s)),
        "size": design.blueprint.result_size,
        "readings": 1 + max((value.reads for value in values), default=-1),
        "values": _table(values),
    }


def _table(values: list[AppValue]) -> str:
    """One text, which takes a board far less memory than lists would. `app_runner` reads it."""
    lines, place = [], -1
    for value in values:
        name = value.name
        plain = value == AppValue(name, place + 1, f"unsettled {name}") and name[:1].isalpha()
        lines.append(name if plain and name.isprintable() else json.dumps(value, default=float))
        place = value.place
    return "".join(f"{line}\n" for line in lines)


def app_warnings(design: Design) -> list[str]:
    if design.app is None or not any("machine" in imported_modules(design.code[p]) for p in design.app.paths):
        return []
    nodes = range(len(design.network))
    sleepers = [node for node in nodes if design.power_of(node).get("sleep") in ("light", "deep")]
    if not sleepers:
        return []
    text = (
        f"{design.app.paths[0]} uses the hardware of {design.network.names(sleepers)}, where sleep stops PWM "
        "and can let pins float. List the nodes that drive something as mains under [power]."
    )
    return [text]


def app_heap_bytes(design: Design) -> int:
    """For the code of the app and of own sensors, the runner and its values; not for what they allocate."""
    code = _HEAP_PER_SYNTAX_NODE * sum(len(list(ast.walk(ast.parse(text)))) for text in design.code.values())
    if design.app is None:
        return code
    return _RUNNER_HEAP_BYTES + code + _HEAP_PER_VALUE * len(design.blueprint.names)
