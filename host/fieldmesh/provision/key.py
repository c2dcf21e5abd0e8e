"""The network key: made once per project, kept in its own file, and never part of a design or run."""

import os
import secrets
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.inputs import KEY_FILE

_PREFIX = "fieldmesh-key-1 "


def network_key(folder: Path) -> bytes:
    """Reads the project's key, making it first if there is none."""
    if key := existing_key(folder):
        return key
    key = secrets.token_bytes(32)
    write_secret(folder / KEY_FILE, f"{_PREFIX}{key.hex()}\n")
    return key


def write_secret(path: Path, text: str) -> None:
    """A new file that only its owner can read, and that git ignores."""
    try:
        _ignore_in_git(path)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)
    except OSError as error:
        raise FieldmeshError(f"{path}: {error.strerror}. Check the folder's permissions.") from error


def read_secret(path: Path) -> str | None:
    try:
        return path.read_text("utf-8-sig", "replace").strip()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise FieldmeshError(f"{path}: {error.strerror}. Check the folder's permissions.") from error


def had_key(folder: Path, name: str = KEY_FILE) -> bool:
    """Whether that key was ever made here, or in the folder of which this is a copy."""
    return name in _ignored(folder).split()


def existing_key(folder: Path) -> bytes | None:
    path = folder / KEY_FILE
    if (text := read_secret(path)) is None:
        return None
    digits = text.removeprefix(_PREFIX)
    if digits == text or len(digits) != 64 or digits.strip("0123456789abcdef"):
        raise FieldmeshError(
            f"{path}: this is not a whole network key. Restore it from a copy, or delete it and deploy "
            "every board again with a new one."
        )
    return bytes.fromhex(digits)


def _ignored(folder: Path) -> str:
    path = folder / ".gitignore"
    return path.read_text("utf-8", "replace") if path.exists() else ""


def _ignore_in_git(path: Path) -> None:
    text = _ignored(path.parent)
    if path.name not in text.split():
        with (path.parent / ".gitignore").open("a") as file:
            file.write(("\n" if text and not text.endswith("\n") else "") + path.name + "\n")
