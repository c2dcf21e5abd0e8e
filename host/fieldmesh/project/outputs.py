"""Writes output files whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.project import FILE_NAME, load_project


def spare_inputs(path: Path) -> None:
    """Refuses a file that a project in its folder or above reads. It may be the only copy."""
    if not path.is_file():
        return
    for folder in path.resolve().parents:
        inputs = [folder / FILE_NAME]
        with suppress(FieldmeshError):
            project = load_project(folder)
            for value in project.settings.task.values():
                for name in value if isinstance(value, list) else [value]:
                    with suppress(FieldmeshError):
                        project.resolve(str(name))
            inputs = project.files
        if path.resolve() in map(Path.resolve, inputs):
            raise FieldmeshError(f"{path} is an input of the project in {folder}. Choose another name.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which becomes `path` on success. Never replaces a run."""
    if path.is_dir():
        raise FieldmeshError(f"{path}: cannot be written, as it is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        yield path  # a pipe or device, such as /dev/stdout
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(16) == b"SQLite format 3\0":
                    raise FieldmeshError(f"{path} is a run or another database. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FieldmeshError(
            f"{path}: cannot be written ({error.strerror}). Choose another place."
        ) from error
