"""Which files of a project a user's code imports. None of it is run to find out."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def imports_of(tree: ast.AST, path: str) -> Iterator[str]:
    """Every dotted name that may be a module, for the file at `path` on a board's import path."""
    if isinstance(tree, ast.Import):
        yield from (alias.name for alias in tree.names)
    elif isinstance(tree, ast.ImportFrom):
        package = PurePosixPath(path).parts[: -tree.level] if tree.level else ()
        yield from (".".join(filter(None, (*package, tree.module, alias.name))) for alias in tree.names)
    elif not (isinstance(tree, ast.If) and ast.unparse(tree.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(tree):
            yield from imports_of(child, path)


def paths_of(module: str) -> Iterator[str]:
    """Where a module and the packages around it may be."""
    parts = module.split(".")
    for count in range(1, len(parts) + 1):
        stem = "/".join(parts[:count])
        yield from (f"{stem}/__init__.py", f"{stem}.py")


def with_imported(file: Path, folder: Path) -> dict[str, Path]:
    """By path on a board: `file`, and what it imports from beside it, from `folder` and from its lib."""
    found, waiting = {file.name: file}, [file.name]
    while waiting:
        name = waiting.pop()
        with suppress(OSError, SyntaxError, ValueError):  # reported by whatever reads it
            for module in imports_of(ast.parse(found[name].read_bytes()), name):
                for path in paths_of(module):
                    places = [root / path for root in (file.parent, folder, folder / "lib")]
                    place = next(filter(Path.is_file, places), None)
                    if place and path not in found and not path.startswith("fieldmesh_node/"):
                        found[path] = place
                        waiting.append(path)
    return found
