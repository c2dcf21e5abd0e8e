"""What a running gateway leaves for `status` and `update`, in a file that only its own user can read."""

import json
import sqlite3
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from fieldmesh.errors import FieldmeshError
from fieldmesh.files import drafting

LOCK = "serve.lock"
_FILE = "serve.json"
_VERSION = 1


@dataclass(frozen=True)
class Bulletin:
    runs: list[str]  # names of the files that hold the present count of epochs, oldest first
    overdue: list[int]  # nodes with no current result
    troubles: list[str]  # the gateway's own
    hatch: tuple[int, str] | None = None  # the port and the secret of its `Hatch`, if it has cables

    def post(self, folder: Path) -> bool:
        """False if it cannot be written. Then none is left, since an old one would mislead."""
        try:
            with drafting(folder / _FILE) as draft:
                draft.touch(0o600)
                draft.write_text(json.dumps({"version": _VERSION, **asdict(self)}))
        except FieldmeshError:
            withdraw(folder)
            return False
        return True


def withdraw(folder: Path) -> None:
    with suppress(OSError):
        (folder / _FILE).unlink()


def is_served(folder: Path) -> bool:
    """Whether a gateway holds the folder's lock at this moment."""
    try:
        with closing(sqlite3.connect(f"{(folder / LOCK).resolve().as_uri()}?mode=ro", 0, uri=True)) as lock:
            lock.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        return error.sqlite_errorname == "SQLITE_BUSY"
    return False


def read_bulletin(folder: Path) -> Bulletin:
    try:
        stored = json.loads((folder / _FILE).read_bytes())
        if stored.pop("version") == _VERSION:
            return Bulletin(**stored)
    except PermissionError as error:
        raise FieldmeshError(
            f"Another user's `fieldmesh serve` writes to {folder}. Run this command as that user."
        ) from error
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        pass
    raise FieldmeshError(
        f"`fieldmesh serve` writes to {folder}, but has left no word there. It is only starting, its disk is "
        "full, or it is of another release. See its log, and try again."
    )
