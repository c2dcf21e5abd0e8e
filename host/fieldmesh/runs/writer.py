"""Writes a run as its records arrive. Whatever was committed is readable after a crash."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, HostTask, Inputs
from fieldmesh.contract.lookup import kinds
from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Project
from fieldmesh.project.outputs import check_output, sparing
from fieldmesh.runs import gaps, schema
from fieldmesh.runs.origin import origin_of
from fieldmesh.runs.reader import Run
from fieldmesh.runs.schema import Row
from fieldmesh_node import record


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


class RunWriter:
    """`about` says how the run was made: `source` (firmware, model or boards), seed and the like.

    `inputs` are those that the nodes replay, if they do. With `append`, a run of the same design is
    continued. With `durable`, a commit also survives a power cut. The run notes where `project` lies.
    """

    def __init__(
        self,
        path: Path,
        design: Design,
        task: HostTask,
        about: dict[str, Any],
        inputs: Inputs | None = None,
        *,
        overwrite: bool = False,
        append: bool = False,
        durable: bool = False,
        project: Project | None = None,
    ) -> None:
        self.path, self.design = path, design
        self.task, self.inputs = task, inputs
        fresh = not (append and path.exists())
        with sparing(project):
            check_output(path, overwrite or not fresh, run=True)
            journal = path.with_name(path.name + "-journal")  # SQLite's
            check_output(journal)
        if not fresh:
            with Run(path, check=False) as earlier:
                if earlier.design.id != design.id:
                    raise FieldmeshError(f"{path} is a run of another design. Choose another name.")
        with self._guard():
            path.parent.mkdir(parents=True, exist_ok=True)
            if fresh:
                path.unlink(missing_ok=True)
                journal.unlink(missing_ok=True)
            self._db = sqlite3.connect(path, timeout=30, check_same_thread=False)
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
            if fresh:
                self._db.executescript(f"PRAGMA page_size = {schema.PAGE_SIZE}; BEGIN; {schema.TABLES}")
                self._set("about", json.dumps({"created": now(), **about}))
                self._set("design", design.to_bytes())
                if inputs is not None:
                    self._set("rows", len(inputs.values))
            if project is not None:
                self._set("origin", origin_of(project, path))
            self._set("finished", 0)
            self._db.commit()

    @property
    def paths(self) -> list[Path]:
        return [self.path]

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise FieldmeshError(
                f"{self.path}: cannot be written ({cause}). Check the folder's permissions and free space."
            ) from error

    def _set(self, key: str, value: object) -> None:
        self._db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (key, value))

    def add(self, data: bytes, time: str | None = None) -> bool:
        """Adds a node's record. False if the run has it already. Raises ValueError if it is none.

        An epoch keeps the first `time` given for it that is not empty; by default that of its replayed row.
        """
        row = schema.row_of(data, len(self.design.network))
        added = self.add_rows([row])
        if (added or time) and row[1] != record.BOOT:
            self.open_epoch(row[0], time)
        return added

    def add_rows(self, rows: Iterable[Row]) -> bool:
        checked = ((*row, schema.checksum(*row)) for row in rows)
        with self._guard():
            added = self._db.executemany("INSERT OR IGNORE INTO records VALUES (?,?,?,?,?,?,?,?,?)", checked)
            return added.rowcount > 0

    def open_epoch(self, epoch: int, time: str | None = None) -> None:
        inputs = self.inputs
        if time is None:
            known = inputs is not None and inputs.times is not None
            time = inputs.times[epoch % len(inputs.values)] if inputs and known else ""
        with self._guard():
            new = self._db.execute("INSERT OR IGNORE INTO epochs VALUES (?, ?)", (epoch, time)).rowcount
            if time and not new:
                self._db.execute("UPDATE epochs SET time = ? WHERE epoch = ? AND time = ''", (time, epoch))
            # Readings too wide for a record are known only from what was replayed.
            if new and inputs is not None and inputs.values.shape[2] > record.MAX_VALUES:
                row = epoch % len(inputs.values), _blob(inputs.row(epoch))
                self._db.execute("INSERT OR IGNORE INTO inputs VALUES (?, ?)", row)

    def event(self, epoch: int, node: int | None, kind: str, text: str, time: str = "") -> None:
        """Notes what befell the network or its cables: kind is `fault`, `reboot` or `gap`."""
        with self._guard():
            self._db.execute("INSERT INTO events VALUES (?,?,?,?,?)", (epoch, node, kind, text, time))

    def mark_gaps(self) -> None:
        query = "SELECT epoch, node FROM records WHERE kind = ? AND first = 0 ORDER BY epoch"
        with self._guard():
            gaps.mark_gaps(self._db, self.design.network.ids, self._db.execute(query, (record.RESULT,)))

    def trace(self, epoch: int, round: int, values: Floats) -> None:
        """Every node's result (N, values) as it stood after `round` rounds."""
        with self._guard():
            self._db.execute("INSERT OR REPLACE INTO traces VALUES (?,?,?)", (epoch, round, _blob(values)))

    def commit(self) -> None:
        with self._guard():
            self._db.commit()

    def close(self, finished: bool = True) -> None:
        with self._guard():
            self._set("finished", int(finished))
            self._db.commit()
            if self.design.kind not in kinds():
                self._store_centrals()
            self._db.close()

    def abandon(self) -> None:
        """Lets go of a file that cannot be written. It keeps what was committed."""
        self._db.close()

    def _store_centrals(self) -> None:
        """Opening a run never runs a user's code, so the answers of a user's task go into the file."""
        with Run(self.path, self.task) as run:
            rows = [
                (epoch.number, without, None if central is None else _blob(central))
                for epoch in run.epochs()
                for without, central in run.centrals(epoch).items()
            ]
        self._db.executemany("INSERT OR REPLACE INTO centrals VALUES (?,?,?)", rows)
        self._db.commit()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, trace: TracebackType | None) -> None:
        self.close(finished=kind is None)


def _blob(values: Floats) -> bytes:
    return values.astype("<f4").tobytes()
