"""The code that a board needs: the modules that its program imports, compiled where its version allows."""

import ast
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from threading import Lock

import fieldmesh_node
from fieldmesh.contract import board_code
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.repl import parse
from fieldmesh.project.imports import imports_of, paths_of
from fieldmesh_node import contract
from fieldmesh_node.config import Config

FIRMWARE = Path(fieldmesh_node.__file__).parent

_compiling = Lock()  # boards are served in parallel, and mostly need the same


def task_modules(settings: Config) -> list[str]:
    """The module of a config's task, and with several quantities those of its parts."""
    parts = settings.params["parts"] if settings.task == "several" else ()
    return [contract.module_of(task) for task in (settings.task, *(part[0] for part in parts))]


def sources(
    modules: Iterable[str], own: Mapping[str, str] | None = None, project: Mapping[str, str] | None = None
) -> dict[str, str]:
    """By path: those modules, a user's `own` files, and all that they import.

    A module is one of the firmware or of `project`, which is a design's `code`.
    """
    found: dict[str, str] = {}
    wanted = list(modules)

    def take(path: str, text: str) -> None:
        found[path] = text
        try:
            wanted.extend(_imports(path, text))
        except SyntaxError as error:
            raise FieldmeshError(f"{path}, line {error.lineno}: {error.msg}. Mend that file.") from error

    for name, text in (own or {}).items():
        take(name, text)
    while wanted:
        for path in paths_of(wanted.pop()):
            if path in found:
                continue
            if project and path in project:
                take(path, project[path])
            elif path.startswith(f"{FIRMWARE.name}/") and (FIRMWARE.parent / path).is_file():
                take(path, (FIRMWARE.parent / path).read_text("utf-8"))
    return dict(sorted(found.items()))


@cache
def _imports(path: str, text: str) -> tuple[str, ...]:
    return tuple(imports_of(parse(text), path))


@cache
def _folded(text: str) -> str:
    """A firmware module with its private numbers marked `const`, so that their names take no heap."""
    lines, tree = text.split("\n"), parse(text)
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name) as target], ast.Constant(int(value))) if name.startswith("_"):
                uses = (each for each in names if each.id == name and each is not target)
                if all(isinstance(each.ctx, ast.Load) and each.lineno > node.lineno for each in uses):
                    blank = [""] * ((node.end_lineno or 0) - node.lineno)  # so that lines keep their numbers
                    lines[node.lineno - 1 : node.end_lineno] = [f"{name} = const({value})", *blank]
    return "\n".join(lines)


def for_board(texts: Mapping[str, str], mpy_version: int) -> dict[str, bytes]:
    """By path, the files for a board that reads that version of bytecode."""
    files = {}
    for path, text in texts.items():
        with _compiling:
            compiled = board_code.compiled(
                path, _folded(text) if path.startswith(f"{FIRMWARE.name}/") else text
            )
        if compiled and compiled[1] == mpy_version:
            files[path.removesuffix(".py") + ".mpy"] = compiled
        else:
            files[path] = text.encode()
    return files
