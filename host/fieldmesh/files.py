"""Writes a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fieldmesh.errors import FieldmeshError


def refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise FieldmeshError(f"{path}: cannot be written, as it is a folder. Name a file in it.")


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which becomes `path` on success.

    It replaces whatever is there. A path that a command was given goes through
    `fieldmesh.project.outputs.replacing`, which spares the user's inputs.
    """
    refuse_folder(path)
    if path.exists() and not path.is_file():
        yield path  # a pipe or device, such as /dev/stdout
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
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
