"""The writer of every file that a user names as an output. It never lands on an input.

An input may be the only copy, so not even --overwrite replaces one. The projects whose inputs are spared
are those in or above the output's folder and the working folder, and those named by `sparing`.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting, refuse_folder
from fieldmesh.project.inputs import guessed_input_files, input_files, is_only_the_links
from fieldmesh.project.project import FILE_NAME, Project, load_project

_spared_projects: ContextVar[tuple[Project | Path, ...]] = ContextVar("spared_projects", default=())
_spared_files: ContextVar[tuple[Path, ...]] = ContextVar("spared_files", default=())


@contextmanager
def sparing(*projects: Project | Path | None, files: Iterable[Path | None] = ()) -> Iterator[None]:
    """Within the block, outputs also spare these projects' inputs, wherever they lie, and these files."""
    projects_before = _spared_projects.set((*filter(None, projects), *_spared_projects.get()))
    files_before = _spared_files.set((*filter(None, files), *_spared_files.get()))
    try:
        yield
    finally:
        _spared_projects.reset(projects_before)
        _spared_files.reset(files_before)


def projects_around(path: Path) -> list[Path]:
    """The project files in the folders above a path, both as it is written and as its links lead."""
    folders = dict.fromkeys([*Path(os.path.realpath(path)).parents, *Path(os.path.abspath(path)).parents])
    return [folder / FILE_NAME for folder in folders if os.path.isfile(folder / FILE_NAME)]


def check_output(path: Path, overwrite: bool = True, *, run: bool = False, links: bool = False) -> None:
    """Refuses a folder, an input and, without `overwrite`, any file. Call it before long work too.

    Only a `run` may replace a run. With `links`, a project's table of links may be replaced, and the
    caller keeps a copy.
    """
    refuse_folder(path)
    # A path like new/../nodes.csv leads nowhere yet, but will once its folders have been made.
    target = Path(os.path.realpath(path))
    if not target.is_file():
        return
    around = dict.fromkeys([*projects_around(path), *projects_around(Path(FILE_NAME))])
    for project in [*_spared_projects.get(), *around]:
        if _reads(project, target, links):
            place = project.path if isinstance(project, Project) else project
            raise FieldmeshError(
                f"{path} is an input of the project {place}, and is never replaced. Choose another name."
            )
    if not run and _is_database(target):
        raise FieldmeshError(f"{path} is a run or another database. Choose another name.")
    if _is_among(target, _spared_files.get()):
        raise FieldmeshError(f"{path} is an input, and is never replaced. Choose another name.")
    if not overwrite:
        raise FieldmeshError(
            f"{path} exists already. Choose another name, or pass --overwrite to replace it."
        )


@contextmanager
def replacing(path: Path, *, links: bool = False) -> Iterator[Path]:
    """Gives a draft to write, which becomes `path` on success. Never replaces an input or a run."""
    check_output(path, links=links)
    with drafting(path) as draft:
        yield draft


def _reads(given: Project | Path, target: Path, links: bool) -> bool:
    if isinstance(given, Project):
        project = given
    else:
        try:
            project = load_project(given)
        except FieldmeshError:
            return _is_among(target, guessed_input_files(given))
    return _is_among(target, input_files(project)) and not (links and is_only_the_links(project, target))


def _is_among(target: Path, files: Iterable[Path]) -> bool:
    """By the file itself, whichever links or spelling lead to it."""
    for file in files:
        with suppress(OSError, ValueError):
            if target.samefile(file):
                return True
    return False


def _is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"
