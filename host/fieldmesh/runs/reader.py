"""Reads a run, a stretch of epochs at a time, and as much of a damaged one as can be read."""

import json
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from fieldmesh.runs.records import Records
from fieldmesh.runs.score import Score, Scored, Summary, joint_score, score, summarise
from fieldmesh.runs.stretch import Stretch
from fieldmesh_node import record

_KEPT_BYTES = 100_000_000
_STRETCH_VALUES = 100_000  # of results and wide readings


@dataclass(frozen=True)
class Event:
    epoch: int
    node: int | None
    kind: str  # fault, reboot or gap
    text: str
    time: str


class Run:
    """A stored run. `damage` is None, or says what was wrong with the file, of which the rest is read.

    Without `check`, the file opens at once and is not searched for damage. What the check reads is
    kept for later questions, up to `room` bytes, so a record that is added to those epochs may go unseen.
    """

    def __init__(
        self, path: str | Path, task: HostTask | None = None, *, check: bool = True, room: int = 0
    ) -> None:
        self.path = Path(path)
        self.paths = [self.path]  # all the files that it is read from
        table, self.damage = salvage.connect(self.path, check, room)
        self._db, self._records = table.database, Records(table)
        self._read_header(task)

    def _read_header(self, task: HostTask | None) -> None:
        self.score_stride = 1  # see `skim`
        self._room = 0  # bytes in which epochs may still be kept
        self._kept: list[Stretch] = []  # the first ones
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
        blocks = self._records.blocks(record.RESULT)
        return [number for block in blocks for number in np.unique(block.epoch).tolist()]

    @cached_property
    def span(self) -> range:
        """From the first epoch of which it holds any record to the last."""
        query = "SELECT (SELECT min(epoch) FROM records), (SELECT max(epoch) FROM records)"
        found = (table.database.execute(query).fetchone() for table in self._records.tables)
        ends = [end for pair in found for end in pair if end is not None]
        return range(min(ends), max(ends) + 1) if ends else range(0)

    def epochs(self) -> Iterator[Epoch]:
        return (epoch for stretch in self.stretches() for epoch in stretch)

    def stretches(self) -> Iterator[Stretch]:
        """The epochs of `numbers`, many at a time."""
        yield from (kept := self._kept[:])
        numbers, done = self.numbers, sum(map(len, kept))
        if done == len(numbers):
            return
        wide = self._db.execute("SELECT length(data) / 4 FROM inputs").fetchone() or (0,)
        step = max(
            1, _STRETCH_VALUES // (len(self.design.network) * self.design.blueprint.result_size + wide[0])
        )
        kinds = (record.READING, record.RESULT) + (record.POWER,) * self.design.reads_batteries
        for block in self._records.blocks(*kinds, start=numbers[done]):
            while some := numbers[done : min(done + step, bisect_right(numbers, block.epoch[-1]))]:
                stretch = self._assemble(block, some)
                if self._room > 0 and done == sum(map(len, self._kept)):
                    self._kept.append(stretch)
                    self._room -= 1500 * len(stretch) + 25 * stretch.status.size  # with their scores
                    self._room -= stretch.readings.nbytes + 2 * stretch.values.nbytes
                done += len(some)
                yield stretch

    def skim(self, most_scored: int | None = None) -> None:
        """Prepares for a report, which reads the epochs many times: keeps them, as far as there is room.

        With `most_scored`, no more than that many, evenly spaced, are compared with the central answer in
        `summary` and `scored`. Everything else still covers every epoch.
        """
        self._room = _KEPT_BYTES
        self.score_stride = max(1, -(-len(self.numbers) // most_scored)) if most_scored else 1

    def rows(self, number: int, kind: int | None = None) -> list[schema.Row]:
        """The records of one epoch, as they are stored: all, or those of one kind."""
        if kind is None:
            return self._records.rows("epoch = ?", number)
        return self._records.rows("epoch = ? AND kind = ?", number, kind)

    def next_reading(self, node: int, number: int) -> tuple[int, bytes] | None:
        """The epoch and data of the node's first reading in that epoch or a later one."""
        first = "epoch >= ? AND kind = ? AND node = ? ORDER BY epoch LIMIT 1"
        found = self._records.rows(first, number, record.READING, node)
        return (found[0][0], found[0][7]) if found else None

    def time_of(self, number: int) -> str:
        time = self._db.execute("SELECT time FROM epochs WHERE epoch = ?", (number,)).fetchone()
        return time[0] if time else ""

    def epoch(self, number: int) -> Epoch:
        return self.stretch([int(number)])[0]

    def stretch(self, numbers: Sequence[int]) -> Stretch:
        """A few epochs that follow each other, as the file holds them now."""
        wanted = "epoch BETWEEN ? AND ? AND kind != ?"
        rows = self._records.rows(wanted, numbers[0], numbers[-1], record.HEALTH)
        return self._assemble(Block.of(rows), numbers)

    def _assemble(self, block: Block, numbers: Sequence[int]) -> Stretch:
        query = "SELECT epoch, time FROM epochs WHERE epoch BETWEEN ? AND ?"
        known = dict(self._db.execute(query, (numbers[0], numbers[-1])))
        times = [known.get(number, "") for number in numbers]
        return assemble(self.design, self.task, block, numbers, times, self._wide_readings)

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

    def scored(self) -> Iterator[Scored]:
        """Every stretch, with the scores of the epochs that `skim` does not pass over."""
        done = 0
        for stretch in self.stretches():
            rows = range(-done % self.score_stride, len(stretch), self.score_stride)
            known = (self._scores.get(stretch.numbers[row]) or self._kept_score(stretch[row]) for row in rows)
            yield stretch, dict(zip(rows, known, strict=True))
            done += len(stretch)

    def _kept_score(self, epoch: Epoch) -> Score:
        found = self.score(epoch)
        if self._kept and epoch.number <= self._kept[-1].numbers[-1]:
            self._scores[epoch.number] = found
        return found

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.scored())

    @property
    def error(self) -> float | None:
        """The largest relative distance of an epoch's estimates from the central answer."""
        return self.summary.error

    @cached_property
    def health(self) -> Health:
        return tally(self.design.network, self._records.blocks(record.HEALTH))

    def health_in(self, numbers: Iterable[int]) -> Health:
        """In a few epochs, as the file holds them now."""
        rows = (row for number in numbers for row in self.rows(number, record.HEALTH))
        return tally(self.design.network, [Block.of(rows)])

    @cached_property
    def lives(self) -> list[Life]:
        """Of the nodes that sleep and have given an account of their time."""
        return lives(self.design, self._records.blocks(record.POWER)) if self.design.power else []

    def latest_volts(self) -> dict[int, float]:
        """By node, of those that have reported their battery's."""
        return volts(self._records.blocks(record.POWER))

    @cached_property
    def answer_s(self) -> float | None:
        """The mean time from an epoch's start, when sensors are read, until its last node has a result."""
        return mean_answer_s(self.design, self._records.blocks(record.RESULT))

    def silent_at_end(self) -> list[int]:
        """The nodes that no neighbour heard in the last epoch of which most nodes reported."""
        for number in reversed(self.numbers):
            health = self.health_in([number])
            if 2 * health.epochs.sum() >= len(health.epochs):
                # A short epoch counts too few frames to speak against a node that has a result.
                epoch = self.epoch(number)
                gone = set(np.flatnonzero(epoch.status < 0).tolist()).union(*epoch.settled_sets())
                return [node for node in health.silent_nodes() if node in gone or health.is_sure_of(node)]
        return self.health.silent_nodes()

    def logged(self, number: int) -> dict[int, dict[str, float]]:
        """By node, the values that its app logged in that epoch."""
        return {row[2]: logged_in(row) for row in self.rows(number, record.APP) if not row[4]}

    def app_faults(self) -> list[AppFault]:
        blocks = (block.where(block.status != 0) for block in self._records.blocks(record.APP))
        return [fault for block in blocks for row in block.rows() if (fault := fault_in(self.design, row))]

    def node_faults(self) -> list[NodeFault]:
        return latest_faults(row for block in self._records.blocks(record.FAULT) for row in block.rows())

    def missing_readings(self) -> dict[int, tuple[int, int, int]]:
        """For each node that lacked any: in how many epochs, of how many, and the last of them."""
        missing, total, last = counts = np.zeros((3, len(self.design.network)), int)
        for block in self._records.blocks(record.READING):
            absent = block.where(block.status == record.ABSENT)
            np.add.at(total, block.node, 1)
            np.add.at(missing, absent.node, 1)
            np.maximum.at(last, absent.node, absent.epoch)
        return {node: tuple(row) for node, row in enumerate(counts.T.tolist()) if row[0]}

    def unplanned_boots(self) -> list[tuple[int, int, int]]:
        """The node, reset cause and epoch of each boot that no deploy caused."""
        blocks = (block.where(block.round == 0) for block in self._records.blocks(record.BOOT))
        return [(row[2], row[4], row[0]) for block in blocks for row in block.rows()]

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
        return (row for block in self._records.blocks(*range(record.POWER + 1)) for row in block.rows())


class _OneQuantity(Run):
    """What a run of several quantities holds of one. All else, such as the file, is the whole run's."""

    def __init__(self, whole: Run, quantity: str) -> None:
        self._whole, self._quantity, self.parts = whole, quantity, {}
        self.design = whole.design.parts[quantity]
        self.task = fitted(whole.task, self.design)
        self._scores = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    @property
    def numbers(self) -> list[int]:
        return self._whole.numbers

    @property
    def health(self) -> Health:
        return self._whole.health

    def stretches(self) -> Iterator[Stretch]:
        return (each.of_quantity(self._whole.design, self._quantity) for each in self._whole.stretches())

    def stretch(self, numbers: Sequence[int]) -> Stretch:
        return self._whole.stretch(numbers).of_quantity(self._whole.design, self._quantity)

    def score_within(self, epoch: Epoch) -> Score:
        """Its score in an epoch of the whole run."""
        known = self._scores.get(epoch.number)
        return known or self._kept_score(split_epoch(self._whole.design, epoch)[self._quantity])

    def traces(self) -> dict[int, list[tuple[int, Floats]]]:
        columns = columns_of(self._whole.design, self._quantity)
        return {
            epoch: [(round, values[:, columns]) for round, values in steps]
            for epoch, steps in self._whole.traces().items()
        }
