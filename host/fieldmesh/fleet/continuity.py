"""Notices that boards count their epochs afresh, as after `deploy --first`, before their records are stored.

A run knows a record by its epoch, so it would take those of a second count for repeats of the first.
"""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from fieldmesh.errors import FieldmeshError
from fieldmesh.fleet.listener import Answered, Fetched, Heard, Lost, News
from fieldmesh.runs import Run
from fieldmesh_node import record

_SLACK_S = 5.0  # between two reckonings of one moment
_DRIFT = 0.05  # of a board's clock at worst, which is in sleep


class Continuity:
    """Holds a board's news back, from when it is plugged in until its log and its clock have been checked.

    `runs()` are those that its records are to continue. `restart(evidence)` is called if they do not.
    """

    def __init__(
        self, runs: Callable[[], Sequence[Path]], restart: Callable[[str], None], trusted: Sequence[str]
    ) -> None:
        self._runs, self._restart = runs, restart
        self._trusted = set(trusted)  # MACs
        self._fetched: set[str] = set()
        self._held: dict[str, list[News]] = defaultdict(list)

    def screen(self, news: News) -> list[News]:
        """What may be acted on, now that this has come."""
        if not isinstance(news, Heard | Fetched | Answered | Lost):
            return [news]
        mac = news.mac if isinstance(news, Heard | Fetched) else news.status.mac
        self._held[mac].append(news)
        if isinstance(news, Fetched):
            self._fetched.add(mac)
        if isinstance(news, Lost):  # a deploy needs the cable
            passed = self._release(mac)
            self._trusted.discard(mac)
            self._fetched.discard(mac)
            return passed
        ready = mac in self._trusted or (mac in self._fetched and not isinstance(news, Heard))
        return self._release(mac) if ready else []

    def rest(self) -> Iterator[News]:
        """All that is still held, for when no more will come."""
        for mac in list(self._held):
            yield from self._release(mac)

    def _release(self, mac: str) -> list[News]:
        held = self._held.pop(mac)
        if mac in self._trusted:
            return held
        # Until it has begun an epoch, a node may yet take a later number from the others.
        clocks = [news for news in held if isinstance(news, Answered) and news.status.since is not None]
        logged = [news.data for news in held if isinstance(news, Heard) and news.logged]
        for path in self._runs() if clocks or logged else ():
            evidence = None
            with suppress(FieldmeshError, sqlite3.Error), Run(path, check=False) as run:
                evidence = _other_readings(run, logged) or (_other_times(run, clocks[-1]) if clocks else None)
            if evidence:
                self._restart(evidence)
                break
        if clocks:
            self._trusted.add(mac)
        return held


def _other_readings(run: Run, logged: Sequence[bytes]) -> str | None:
    for data in logged:
        with suppress(ValueError):
            entry = record.Record(data)
            stored = run.next_reading(entry.node, entry.epoch) if entry.kind == record.READING else None
            if stored and stored[0] == entry.epoch:
                values = np.frombuffer(stored[1], "<f4")
                if len(values) != len(entry.values) or not np.allclose(values, entry.values, equal_nan=True):
                    name = run.design.network.ids[entry.node]
                    return f"node {name} has another reading for epoch {entry.epoch} than {run.path}"
    return None


def _other_times(run: Run, clock: Answered) -> str | None:
    status, ids = clock.status, run.design.network.ids
    if status.since is None or status.node not in ids:
        return None
    node = ids.index(status.node)
    if ahead := run.next_reading(node, status.resume + 1):
        return (
            f"node {status.node} is at epoch {status.resume - 1}, and {run.path} holds its epoch {ahead[0]}"
        )
    replayed = any(board["sensor"] is None for board in run.design.boards.values())
    stored = None if replayed else run.next_reading(node, status.since)
    began = run.time_of(stored[0]) if stored else ""
    earliest = clock.moment - (1 + _DRIFT) * status.since_s - _SLACK_S - run.design.timing.epoch_s
    if stored and (datetime.fromisoformat(began).timestamp() if began else math.inf) < earliest:
        return f"node {status.node} began epoch {stored[0]} long after the time that {run.path} gives it"
    return None
