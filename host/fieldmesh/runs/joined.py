"""Several runs read as one: those that `serve` rolls over, or any others of one design."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fieldmesh.contract import HostTask
from fieldmesh.errors import FieldmeshError
from fieldmesh.runs import gaps, schema
from fieldmesh.runs.reader import Run
from fieldmesh.runs.records import Records, Table
from fieldmesh_node import record

_BY_EPOCH = ("records", "epochs", "traces", "centrals")
_KEPT_BYTES = 200_000_000  # of records, which then need not be read again after their check


class Joined(Run):
    """What runs of one design hold. A record that several of them have counts once.

    With `only`, it is a copy of those epochs, in memory. Otherwise the records stay in the runs, which must
    stay open, and the rest is copied to a temporary file.
    """

    def __init__(self, first: Run, task: HostTask | None = None, only: Sequence[int] | None = None) -> None:
        self.path, self.paths, self.damage, self._only = first.path, [], None, only
        self._db = sqlite3.connect("" if only is None else ":memory:", check_same_thread=False)
        self._db.executescript(f"PRAGMA journal_mode = OFF; PRAGMA busy_timeout = 30000; {schema.TABLES}")
        self._db.executemany("INSERT INTO meta VALUES (?, ?)", first._db.execute("SELECT * FROM meta"))
        self._db.execute("CREATE TABLE wanted (epoch INTEGER PRIMARY KEY)")
        self._db.executemany("INSERT OR IGNORE INTO wanted VALUES (?)", zip(only or ()))
        self._db.commit()
        self._records = Records(Table(self._db))
        self._read_header(task)
        self.add(first)

    def add(self, run: Run) -> None:
        sound = run.damage is None
        if sound:
            self._db.execute("ATTACH ? AS other", (str(run.path),))
        self._db.execute("DELETE FROM main.epochs WHERE time = ''")  # this run may know those times
        for table in (*_BY_EPOCH, "inputs", "events"):
            if table == "records" and self._only is None:
                self._records.tables += run._records.tables
                continue
            query = f"SELECT * FROM {'other.' * sound}{table}"
            if sound and self._only is not None and table in _BY_EPOCH:
                query += " WHERE epoch IN wanted"
            if sound:
                self._db.execute(f"INSERT OR IGNORE INTO main.{table} {query}")
            else:  # what could be rescued is in no file that could be attached
                rows = run._db.execute(query)
                marks = ",".join("?" * len(rows.description))
                self._db.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)
        self._db.execute(
            "DELETE FROM main.events WHERE epoch < ? OR rowid NOT IN "
            "(SELECT min(rowid) FROM main.events GROUP BY epoch, node, kind, text, time)",
            (min(self._only or [0]),),
        )
        self._db.commit()
        if sound:
            self._db.execute("DETACH other")
        self.path = run.path
        self.paths.append(run.path)
        self.finished = run.finished
        self.damage = " ".join(filter(None, (self.damage, run.damage))) or None


def continues(earlier: Run, later: Run) -> bool:
    """Whether both tell of one history: one design, source and count, and no epoch with other results."""
    if earlier.design.id != later.design.id or any(
        earlier.about.get(key) != later.about.get(key) for key in ("source", "afresh")
    ):
        return False
    for number in sorted(set(earlier.numbers) & set(later.numbers)):
        told = {row[:4]: row[7] for row in earlier.rows(number) if row[1] in (record.READING, record.RESULT)}
        if any(told.get(row[:4], row[7]) != row[7] for row in later.rows(number)):
            return False
    return True


def run_files(paths: Sequence[Path]) -> list[Path]:
    """Each file once. A folder stands for the runs in it, in the order of their names."""
    files: dict[Path, Path] = {}
    for path in paths:
        # A gateway that is killed as it begins a run leaves an empty file.
        found = sorted(run for run in path.glob("*.run") if run.stat().st_size) if path.is_dir() else [path]
        if not found:
            raise FieldmeshError(f"{path} is a folder with no .run file. Name a run, or a folder of runs.")
        files |= {file.resolve(): file for file in found}
    return list(files.values())


@contextmanager
def open_histories(paths: Sequence[Path]) -> Iterator[list[Run]]:
    """One `Run` for each history among these runs, in the order in which they were named."""
    with ExitStack() as stack:
        histories: list[list[Run]] = []
        room = _KEPT_BYTES
        for path in run_files(paths):
            run = stack.enter_context(Run(path, room=room))
            room = run._records.tables[0].room
            same = next((runs for runs in histories if all(continues(each, run) for each in runs)), [])
            histories = [runs for runs in histories if runs is not same] + [[*same, run]]
        yield [stack.enter_context(closing(_as_one(runs))) for runs in histories]


def _as_one(runs: Sequence[Run]) -> Run:
    if len(runs) == 1:
        return runs[0]
    try:
        joined = Joined(runs[0])
        for run in runs[1:]:
            joined.add(run)
        if gaps.has_marked_gaps(joined._db):
            blocks = joined._records.blocks(record.RESULT)
            results = ((row[0], row[2]) for block in blocks for row in block.where(block.first == 0).rows())
            gaps.mark_gaps(joined._db, joined.design.network.ids, results)
    except sqlite3.Error as error:
        raise FieldmeshError(
            f"The runs cannot be joined ({error}). Set TMPDIR to a folder with room for them all."
        ) from error
    return joined
