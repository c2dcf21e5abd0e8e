"""Reads a run, one epoch at a time, and as much of a damaged one as can be read."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.contract.lookup import kinds, task_named
from fieldmesh.errors import FieldmeshError
from fieldmesh.runs import salvage, schema
from fieldmesh.runs.health import Health, tally
from fieldmesh.runs.score import Score, Summary, score, summarise
from fieldmesh_node import plan, record


@dataclass(frozen=True)
class Event:
    epoch: int
    node: int | None
    kind: str  # fault, reboot or gap
    text: str
    time: str


class Run:
    """A stored run. `damage` is None, or says what was wrong with the file, of which the rest is read."""

    def __init__(self, path: str | Path, task: HostTask | None = None) -> None:
        self.path = Path(path)
        self._db, self.damage = salvage.connect(self.path)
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
        self.task = task or (HostTask() if self._stored_centrals else task_named(self.design.kind))

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @cached_property
    def numbers(self) -> list[int]:
        """The epochs in which any node logged a result."""
        query = "SELECT DISTINCT epoch FROM records WHERE kind = ? ORDER BY epoch"
        return [epoch for (epoch,) in self._db.execute(query, (record.RESULT,))]

    def epochs(self) -> Iterator[Epoch]:
        return map(self.epoch, self.numbers)

    def epoch(self, number: int) -> Epoch:
        nodes, count = len(self.design.network), self.design.blueprint.result_size
        begun, values = np.zeros(nodes, bool), np.full((nodes, count), np.nan)
        status, without, settled_round = np.full(nodes, -1), np.full(nodes, -1), np.zeros(nodes, int)
        got, read = np.zeros(nodes, int), {}
        query = (
            "SELECT kind, node, first, status, plan, round, data FROM records WHERE epoch = ? AND kind <= ?"
        )
        rows = self._db.execute(query, (number, record.RESULT)).fetchall()
        wide = self._wide_readings(number)
        for kind, node, first, state, agreed, round, data in rows:
            part = np.frombuffer(data, "<f4")
            if kind == record.READING:
                begun[node] = state != record.TOO_WIDE or wide is not None
                if state != record.ABSENT:
                    read[node] = part if state == record.PRESENT or wide is None else wide[node]
            elif first + len(part) <= count:
                values[node, first : first + len(part)] = part
                got[node] += len(part)
                status[node], without[node], settled_round[node] = state, plan.without(agreed), round
        status[got < count] = -1  # part of a long result never came
        values[status < 0] = np.nan
        values = self.task.refined(self.design, number, values)
        readings = np.full((nodes, max([1, *map(len, read.values())])), np.nan)
        for node, part in read.items():
            readings[node, : len(part)] = part
        time = self._db.execute("SELECT time FROM epochs WHERE epoch = ?", (number,)).fetchone()
        return Epoch(number, time[0] if time else "", begun, readings, values, status, without, settled_round)

    def _wide_readings(self, number: int) -> Floats | None:
        found = self._rows and self._db.execute(
            "SELECT data FROM inputs WHERE row = ?", (number % self._rows,)
        )
        row = found.fetchone() if found else None
        return self._by_node(row[0]) if row else None

    def _by_node(self, data: bytes) -> Floats:
        return np.frombuffer(data, "<f4").reshape(len(self.design.network), -1).astype(float)

    def centrals(self, epoch: Epoch) -> dict[int, Floats | None]:
        """The central answer for each node that results leave out (-1 for none), where it can be known.

        It cannot be known if some reading never reached the cable, or was damaged. The emulator misses no
        record, so there a node with none was dead.
        """
        if self._stored_centrals:
            rows = self._db.execute("SELECT left_out, data FROM centrals WHERE epoch = ?", (epoch.number,))
            return {without: None if data is None else self._by_node(data) for without, data in rows}
        answers = {}
        for without in np.unique(epoch.without[epoch.status >= 0]).tolist():
            others = np.arange(len(epoch.begun)) != without
            if (self.damage or self.about.get("source") == "boards") and not epoch.begun[others].all():
                continue
            readings = np.where(others[:, None], epoch.readings, np.nan)
            answers[without] = self.task.central(self.design, replace(epoch, readings=readings), without)
        return answers

    def score(self, epoch: Epoch) -> Score:
        judged = partial(self.task.judged, self.design, epoch.number)
        return score(epoch, self.centrals(epoch), self.design.blueprint.tolerance, judged)

    @cached_property
    def summary(self) -> Summary:
        return summarise(map(self.score, self.epochs()), len(self.design.network))

    @property
    def error(self) -> float | None:
        """The largest relative distance of an epoch's estimates from the central answer."""
        return self.summary.error

    @cached_property
    def health(self) -> Health:
        query = "SELECT node, first, plan, round, data FROM records WHERE kind = ?"
        return tally(self.design.network, self._db.execute(query, (record.HEALTH,)))

    def silent_at_end(self) -> list[int]:
        """The nodes that no neighbour heard in the last epoch of which most nodes reported."""
        query = "SELECT node, first, plan, round, data FROM records WHERE epoch = ? AND kind = ?"
        for number in reversed(self.numbers):
            health = tally(self.design.network, self._db.execute(query, (number, record.HEALTH)))
            if 2 * health.epochs.sum() >= len(health.epochs):
                return health.silent_nodes()
        return self.health.silent_nodes()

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
