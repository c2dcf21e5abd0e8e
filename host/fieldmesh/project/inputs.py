"""Which files a project reads. No code of the user's is run to find out."""

import ast
import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.imports import with_imported
from fieldmesh.project.project import FILE_NAME, Project
from fieldmesh.project.sensors import node_drivers
from fieldmesh.shipped import shipped

KEY_FILE = "network.key"
SIGNING_KEY_FILE = "update.key"
ROSTER_FILE = Path(".fieldmesh", "boards.json")  # which board is which node


def named_files(project: Project, absolute_in_code: bool = True) -> list[Path]:
    """The files that the design and the readings come from.

    Which files a task reads is known only once it has run, so every name that could be one is tried.
    `absolute_in_code` includes the files that a user's task names by an absolute path.
    """
    names = [*_texts(project.settings.model_dump(exclude_unset=True))]
    with suppress(FieldmeshError):  # whatever is wrong is reported when the project is designed
        names += filter(None, project.nodes.boards if project.settings.network.nodes else ())
        names += node_drivers(project) if project.settings.network.nodes else ()
    if project.kind.endswith(".py"):
        with suppress(FieldmeshError, OSError, SyntaxError, ValueError):
            tree = ast.parse(project.resolve(project.kind).read_bytes())
            literals = _texts([node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)])
            names += [text for text in literals if absolute_in_code or not os.path.isabs(text)]
    for path in _resolved(project, list(dict.fromkeys(names))):
        if path.suffix == ".py":
            project.count_as_read(with_imported(path, project.folder).values())
    return [*project.files, *project.folder.glob("boards/*.toml")]


def input_files(project: Project) -> list[Path]:
    """Every file that any command may read for the project."""
    return [*named_files(project), *_unnamed_files(project.folder)]


def guessed_input_files(path: Path) -> list[Path]:
    """The same for a project that does not load: whatever any text in quotes in its file leads to."""
    folder, path = (path, path / FILE_NAME) if path.is_dir() else (path.parent, path)
    files = [path, *_unnamed_files(folder)]
    with suppress(OSError):
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8", "replace")
        for name in re.findall(r"""["'“]([^"'“”\n#\0]{2,})""", text):
            pattern = os.path.expanduser(name.replace("\\", "/"))
            for found in [pattern, *glob.glob(pattern, root_dir=folder)]:
                files += [folder / found, *(folder / found).glob("*")]
    return files


def is_only_the_links(project: Project, path: Path) -> bool:
    """Whether `links` names this file, and no other key does, as for another sheet of a workbook."""
    keys = project.settings.model_dump(exclude_unset=True)
    links = _texts(keys.get("network", {}).pop("links", None))
    return any(map(path.samefile, _resolved(project, list(links)))) and not any(
        map(path.samefile, _resolved(project, list(_texts(keys))))
    )


def _unnamed_files(folder: Path) -> list[Path]:
    profiles = [*folder.glob("boards/*.toml"), *shipped("boards").glob("*.toml")]
    return [folder / KEY_FILE, folder / SIGNING_KEY_FILE, folder / ROSTER_FILE, *profiles]


def _resolved(project: Project, names: list[str]) -> list[Path]:
    """The names that lead to something. The project adds those that are files to its `files`."""
    found = []
    for name in names:
        with suppress(FieldmeshError, OSError, ValueError):
            found.append(project.resolve(name))
    return found


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
