"""Writes starter projects, and the tables of generated data in them."""

import csv
import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.errors import FieldmeshError


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def write_readings(path: Path, ids: Sequence[str], values: Floats, step_s: int, digits: int = 2) -> None:
    """A wide table with one row per epoch; NaN becomes a blank."""
    start = datetime(2026, 6, 1)
    rows = (
        [
            (start + timedelta(seconds=step_s * k)).isoformat(),
            *("" if np.isnan(v) else f"{v:.{digits}f}" for v in row),
        ]
        for k, row in enumerate(values)
    )
    write_csv(path, ["time", *ids], rows)


def create(folder: Path, write: Callable[[Path], None]) -> list[str]:
    """Puts what `write` makes into `folder`, unless that would replace a file. Returns the files' names."""
    try:
        with tempfile.TemporaryDirectory() as draft:
            write(Path(draft))
            names = sorted(path.name for path in Path(draft).iterdir())
            taken = [name for name in names if (folder / name).exists()]
            if taken:
                raise FieldmeshError(
                    f"{folder} already holds {', '.join(taken)}. Choose an empty or new folder."
                )
            folder.mkdir(parents=True, exist_ok=True)
            for name in names:
                shutil.move(Path(draft) / name, folder / name)
    except OSError as error:
        raise FieldmeshError(
            f"{folder}: cannot be written ({error.strerror}). Choose another folder."
        ) from error
    return names
