"""The code that a board needs: the modules that its program imports, compiled where its version allows."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from threading import Lock

import fieldmesh_node
from fieldmesh.contract import board_code
from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.repl import parse

FIRMWARE = Path(fieldmesh_node.__file__).parent

_compiling = Lock()  # boards are served in parallel, and mostly need the same


def _path_of(module: str) -> str | None:
    if module.partition(".")[0] != FIRMWARE.name:
        return None
    stem = module.replace(".", "/")
    return next(
        (path for path in (f"{stem}.py", f"{stem}/__init__.py") if (FIRMWARE.parent / path).is_file()), None
    )


def _imports(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child)


def sources(modules: Iterable[str], own: Mapping[str, str] | None = None) -> dict[str, str]:
    """By path: those modules, a user's `own` files, and all of the firmware that they import."""
    found: dict[str, str] = {}
    wanted = list(modules)

    def take(path: str, text: str) -> None:
        found[path] = text
        try:
            wanted.extend(_imports(parse(text)))
        except SyntaxError as error:
            raise FieldmeshError(f"{path}, line {error.lineno}: {error.msg}. Mend that file.") from error

    for name, text in (own or {}).items():
        take(name, text)
    while wanted:
        module = wanted.pop()
        if "." in module:
            wanted.append(module.rpartition(".")[0])
        path = _path_of(module)
        if path and path not in found:
            take(path, (FIRMWARE.parent / path).read_text("utf-8"))
    return dict(sorted(found.items()))


def for_board(texts: Mapping[str, str], mpy_version: int) -> dict[str, bytes]:
    """By path, the files for a board that reads that version of bytecode."""
    files = {}
    for path, text in texts.items():
        with _compiling:
            compiled = board_code.compiled(path, text)
        if compiled and compiled[1] == mpy_version:
            files[path.removesuffix(".py") + ".mpy"] = compiled
        else:
            files[path] = text.encode()
    return files
