"""The network key: made once per project, kept in its own file, and never part of a design or run."""

import os
import secrets
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.inputs import KEY_FILE

_PREFIX = "fieldmesh-key-1 "


def network_key(folder: Path) -> bytes:
    """Reads the project's key, making it first if there is none."""
    path = folder / KEY_FILE
    try:
        if not path.exists():
            _ignore_in_git(folder)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(f"{_PREFIX}{secrets.token_hex(32)}\n")
        text = path.read_text("utf-8-sig", "replace").strip()
    except OSError as error:
        raise FieldmeshError(f"{path}: {error.strerror}. Check the folder's permissions.") from error
    digits = text.removeprefix(_PREFIX)
    if digits == text or len(digits) != 64 or digits.strip("0123456789abcdef"):
        raise FieldmeshError(
            f"{path}: this is not a whole network key. Restore it from a copy, or delete it and deploy "
            "every board again with a new one."
        )
    return bytes.fromhex(digits)


def _ignore_in_git(folder: Path) -> None:
    path = folder / ".gitignore"
    text = path.read_text("utf-8", "replace") if path.exists() else ""
    if KEY_FILE not in text.split():
        with path.open("a") as file:
            file.write(("\n" if text and not text.endswith("\n") else "") + KEY_FILE + "\n")
