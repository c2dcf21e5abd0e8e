"""Reads a run, one epoch at a time, and as much of a damaged one as can be read."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.contract.epoch import LeftOut, nodes_of
from fieldmesh.contract.lookup import kinds, task_named
from fieldmesh.contract.several import columns_of, fitted, split_epoch
from fieldmesh.errors import FieldmeshError
from fieldmesh.provision.forecast import Life
from fieldmesh.runs import salvage, schema
from fieldmesh.runs.answers import mean_answer_s
from fieldmesh.runs.app_records import AppFault, fault_in, logged_in
from fieldmesh.runs.assembly import assemble
from fieldmesh.runs.blocks import Block
from fieldmesh.runs.health import Health, tally
from fieldmesh.runs.node_faults import NodeFault, latest_faults
from fieldmesh.runs.power import lives, volts
from fieldmesh.runs.score import Score, Summary, joint_score, score, summarise, unscored
from fieldmesh_node import record

_KEPT_BYTES = 100_000_000
_BLOCK_VALUES = 20_000  # of results, read at once


@dataclass(frozen=True)
class Event:
    epoch: int
    node: int | None
    kind: str  # fault, reboot or gap
    text: str
    time: str


class Run:
    """A stored run. `damage` is None, or says what was wrong with the file, of which the rest is read.

    Without `check`, the file opens at once and is not searched for damage.
    """

    def __init__(self, path: str | Path, task: HostTask | None = None, *, check: bool = True) -> None:
        self.path = Path(path)
        self.paths = [self.path]  # all the files that it is read from
        self._db, self.damage = salvage.connect(self.path, check)
        self._read_header(task)

    def _read_header(self, task: HostTask | None) -> None:
        self.score_stride = 1  # see `skim`
        self._room = 0  # bytes in which epochs may still be kept
        self._kept: dict[int, Epoch] = {}
        self._scores: dict[int, Score] = {}
        meta = dict(self._db.execute("SELECT key, value FROM meta"))
        try:
            self.design = Design.from_bytes(meta.get("design", b""), self.path)
            self.about: dict[str, Any] = json.loads(meta.get("about", "{}"))
        except (FieldmeshError, ValueError) as error:
            self.close()
            if isinstance(error, FieldmeshError):
                raise
            raise FieldmeshError(f"{self.path}: its header is damaged. Restore it from a copy.") from error
        self.finished = bool(meta.get("finished"))  # False if it was interrupted, or is still being written
        self.origin: str = meta.get("origin", "[]")  # see origin.py
        self._rows = meta.get("rows")
        self._stored_centrals = task is None and self.design.kind not in kinds()
        task = task or (HostTask() if self._stored_centrals else task_named(self.design.kind))
        self.task = fitted(task, self.design)
        # With several quantities, the run as if each were its only one. Otherwise empty.
        self.parts = {quantity: _OneQuantity(self, quantity) for quantity in self.design.parts}

    @property
    def by_quantity(self) -> Mapping[str, "Run"]:
        """Its parts, or else itself under the name ""."""
        return self.parts or {"": self}

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @cached_property
    def numbers(self) -> list[int]:
        """The epochs in which any node logged a result."""
        # Steps from one epoch to the next in the index, and so reads few of its entries.
        query = """
            WITH RECURSIVE held(number) AS (
                SELECT min(epoch) FROM records
                UNION ALL
                SELECT (SELECT min(epoch) FROM records WHERE epoch > number) FROM held WHERE number NOT NULL
            )
            SELECT number FROM held WHERE EXISTS (SELECT 1 FROM records WHERE epoch = number AND kind = ?)
        """
        return [epoch for (epoch,) in self._db.execute(query, (record.RESULT,))]

    @cached_property
    def span(self) -> range:
        """From the first epoch of which it holds any record to the last."""
        query = "SELECT (SELECT min(epoch) FROM records), (SELECT max(epoch) FROM records)"
        first, last = self._db.execute(query).fetchone()
        return range(0) if first is None else range(first, last + 1)

    def epochs(self) -> Iterator[Epoch]:
        numbers, cells = self.numbers, len(self.design.network) * self.design.blueprint.result_size
        step = max(1, _BLOCK_VALUES // cells)
        for start in range(0, len(numbers), step):
            some = numbers[start : start + step]
            kept = all(number in self._kept for number in some)
            yield from map(self._kept.__getitem__, some) if kept else self._read(some)

    def skim(self, most_scored: int | None = None) -> None:
        """Prepares for a report, which reads the epochs many times: keeps them, as far as there is room.

        With `most_scored`, no more than that many, evenly spaced, are compared with the central answer in
        `summary` and `scores`. Everything else still covers every epoch.
        """
        self._room = _KEPT_BYTES
        self.score_stride = max(1, -(-len(self.numbers) // most_scored)) if most_scored else 1

    def rows(self, number: int) -> list[schema.Row]:
        """The records of one epoch, as they are stored."""
        return self._db.execute(
            f"SELECT {schema.RECORD_COLUMNS} FROM records WHERE epoch = ?", (number,)
        ).fetchall()

    def next_reading(self, node: int, number: int) -> tuple[int, bytes] | None:
        """The epoch and data of the node's first reading in that epoch or a later one."""
        query = "SELECT epoch, data FROM records WHERE epoch >= ? AND kind = ? AND node = ? ORDER BY epoch"
        found = self._db.execute(f"{query} LIMIT 1", (number, record.READING, node)).fetchone()
        return (found[0], found[1]) if found else None

    def time_of(self, number: int) -> str:
        time = self._db.execute("SELECT time FROM epochs WHERE epoch = ?", (number,)).fetchone()
        return time[0] if time else ""

    def epoch(self, number: int) -> Epoch:
        return self._kept.get(number) or next(self._read([number]))

    def _read(self, numbers: list[int]) -> Iterator[Epoch]:
        last_kind = record.POWER if self.design.reads_batteries else record.RESULT
        block = Block.read(self._db, int(numbers[0]), int(numbers[-1]), last_kind)
        for epoch in assemble(self.design, self.task, block, numbers, self.time_of, self._wide_readings):
            if self._room > 0:
                self._room -= 1500 + 25 * len(epoch.status) + epoch.readings.nbytes + 2 * epoch.values.nbytes
                self._kept[epoch.number] = epoch
            yield epoch

    def _wide_readings(self, number: int) -> Floats | None:
        found = self._rows and self._db.execute(
            "SELECT data FROM inputs WHERE row = ?", (number % self._rows,)
        )
        row = found.fetchone() if found else None
        return self._by_node(row[0]) if row else None

    def _by_node(self, data: bytes) -> Floats:
        return np.frombuffer(data, "<f4").reshape(len(self.design.network), -1).astype(float)

    def centrals(self, epoch: Epoch) -> dict[LeftOut, Floats | None]:
        """The central answer for whom results leave out (-1, a node or a tuple), where it can be known.

        It cannot be known if some reading never reached the cable, or was damaged. With no cable the emulator
        misses no record, so there a node with none was dead.
        """
        if self._stored_centrals:
            rows = self._db.execute("SELECT left_out, data FROM centrals WHERE epoch = ?", (epoch.number,))
            return {without: None if data is None else self._by_node(data) for without, data in rows}
        answers: dict[LeftOut, Floats | None] = {}
        incomplete = self.damage or self.about.get("source") == "boards" or "collect_at" in self.about
        for left_out, group in epoch.groups().items():
            others = np.ones(len(group), bool)
            others[[node for node in nodes_of(left_out) if node < len(others)]] = False
            if incomplete and not epoch.begun[others].all():
                continue
            seen = replace(epoch, readings=np.where(others[:, None], epoch.readings, np.nan))
            if self.design.timing.floods:  # the other groups have solved another problem
                seen = replace(seen, status=np.where(group, epoch.status, -1))
            without = -1 if isinstance(left_out, tuple) else left_out
            answers[left_out] = self.task.central(self.design, seen, without)
        return answers

    def score(self, epoch: Epoch) -> Score:
        if self.parts:
            scores = [part.score_within(epoch) for part in self.parts.values()]
            return joint_score(
                epoch, scores, [part.tolerance for part in self.design.blueprint.parts.values()]
            )
        judged = partial(self.task.judged, self.design, epoch.number)
        return score(epoch, self.centrals(epoch), self.design.blueprint.tolerance, judged)

    def scores(self) -> Iterator[Score]:
        """Of every epoch. Those that `skim` passes over have no central answer."""
        for index, epoch in enumerate(self.epochs()):
            if index % self.score_stride:
                yield unscored(epoch)
                continue
            found = self._scores.get(epoch.number) or self.score(epoch)
            if epoch.number in self._kept:
                self._scores[epoch.number] = found
            yield found

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.scores(), len(self.design.network))

    @property
    def error(self) -> float | None:
        """The largest relative distance of an epoch's estimates from the central answer."""
        return self.summary.error

    @cached_property
    def health(self) -> Health:
        query = "SELECT node, first, plan, round, data FROM records NOT INDEXED WHERE kind = ?"
        return tally(self.design.network, self._db.execute(query, (record.HEALTH,)))

    @cached_property
    def lives(self) -> list[Life]:
        """Of the nodes that sleep and have given an account of their time."""
        query = "SELECT node, data FROM records WHERE kind = ? ORDER BY epoch"
        return lives(self.design, self._db.execute(query, (record.POWER,))) if self.design.power else []

    def latest_volts(self) -> dict[int, float]:
        """By node, of those that have reported their battery's."""
        query = "SELECT node, data, max(epoch) FROM records WHERE kind = ? GROUP BY node"
        return volts((node, data) for node, data, _ in self._db.execute(query, (record.POWER,)))

    @cached_property
    def answer_s(self) -> float | None:
        """The mean time from an epoch's start, when sensors are read, until its last node has a result."""
        rows = "SELECT epoch, node, plan, round FROM records NOT INDEXED WHERE kind = ? AND first = 0"
        return mean_answer_s(self.design, self._db.execute(rows, (record.RESULT,)))

    def silent_at_end(self) -> list[int]:
        """The nodes that no neighbour heard in the last epoch of which most nodes reported."""
        query = "SELECT node, first, plan, round, data FROM records WHERE epoch = ? AND kind = ?"
        for number in reversed(self.numbers):
            health = tally(self.design.network, self._db.execute(query, (number, record.HEALTH)))
            if 2 * health.epochs.sum() >= len(health.epochs):
                # A short epoch counts too few frames to speak against a node that has a result.
                epoch = self.epoch(number)
                gone = set(np.flatnonzero(epoch.status < 0).tolist()).union(*epoch.settled_sets())
                return [node for node in health.silent_nodes() if node in gone or health.is_sure_of(node)]
        return self.health.silent_nodes()

    def logged(self, number: int) -> dict[int, dict[str, float]]:
        """By node, the values that its app logged in that epoch."""
        query = f"SELECT {schema.RECORD_COLUMNS} FROM records WHERE epoch = ? AND kind = ? AND NOT status"
        return {row[2]: logged_in(row) for row in self._db.execute(query, (number, record.APP))}

    def app_faults(self) -> list[AppFault]:
        query = f"SELECT {schema.RECORD_COLUMNS} FROM records WHERE kind = ? AND status"
        rows = sorted(self._db.execute(query, (record.APP,)))
        return [fault for row in rows if (fault := fault_in(self.design, row))]

    def node_faults(self) -> list[NodeFault]:
        query = f"SELECT {schema.RECORD_COLUMNS} FROM records NOT INDEXED WHERE kind = ?"
        return latest_faults(sorted(self._db.execute(query, (record.FAULT,))))

    def missing_readings(self) -> dict[int, tuple[int, int, int]]:
        """For each node that lacked any: in how many epochs, of how many, and the last of them."""
        query = """
            SELECT node, sum(status = :absent), count(*), max(epoch * (status = :absent))
            FROM records NOT INDEXED WHERE kind = :kind GROUP BY node
        """
        rows = self._db.execute(query, {"absent": record.ABSENT, "kind": record.READING})
        return {node: (missing, total, last) for node, missing, total, last in rows if missing}

    def unplanned_boots(self) -> list[tuple[int, int, int]]:
        """The node, reset cause and epoch of each boot that no deploy caused."""
        query = "SELECT node, status, epoch FROM records NOT INDEXED WHERE kind = ? AND NOT round"
        return self._db.execute(query, (record.BOOT,)).fetchall()

    def events(self) -> list[Event]:
        return [Event(*row) for row in self._db.execute("SELECT * FROM events ORDER BY epoch, rowid")]

    def traces(self) -> dict[int, list[tuple[int, Floats]]]:
        """For a few epochs of an emulated run: (rounds done, every node's result) as the epoch went on."""
        found: dict[int, list[tuple[int, Floats]]] = {}
        for epoch, round, data in self._db.execute("SELECT * FROM traces ORDER BY epoch, round"):
            values = self.task.refined(self.design, epoch, self._by_node(data))
            found.setdefault(epoch, []).append((round, values))
        return {epoch: steps for epoch, steps in found.items() if epoch in self.numbers}

    def records(self) -> Iterator[tuple[Any, ...]]:
        """Every record as it is stored: epoch, kind, node, first, status, plan, round, data."""
        return self._db.execute(
            f"SELECT {schema.RECORD_COLUMNS} FROM records ORDER BY epoch, kind, node, first"
        )


class _OneQuantity(Run):
    """What a run of several quantities holds of one. All else, such as the file, is the whole run's."""

    def __init__(self, whole: Run, quantity: str) -> None:
        self._whole, self._quantity, self.parts = whole, quantity, {}
        self.design = whole.design.parts[quantity]
        self.task = fitted(whole.task, self.design)
        self._kept, self._scores = {}, {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    @property
    def health(self) -> Health:
        return self._whole.health

    def _within(self, epoch: Epoch) -> Epoch:
        own = self._kept.get(epoch.number) or split_epoch(self._whole.design, epoch)[self._quantity]
        if epoch.number in self._whole._kept:
            self._kept[epoch.number] = own
        return own

    def epochs(self) -> Iterator[Epoch]:
        return map(self._within, self._whole.epochs())

    def epoch(self, number: int) -> Epoch:
        return self._within(self._whole.epoch(number))

    def score_within(self, epoch: Epoch) -> Score:
        """Its score in an epoch of the whole run."""
        found = self._scores.get(epoch.number) or self.score(self._within(epoch))
        if epoch.number in self._kept:
            self._scores[epoch.number] = found
        return found

    def traces(self) -> dict[int, list[tuple[int, Floats]]]:
        columns = columns_of(self._whole.design, self._quantity)
        return {
            epoch: [(round, values[:, columns]) for round, values in steps]
            for epoch, steps in self._whole.traces().items()
        }
