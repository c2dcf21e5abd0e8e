"""The events that say for which epochs a node's result never came."""

import sqlite3
from collections.abc import Iterable, Sequence
from itertools import pairwise

_MARKS = "FROM main.events WHERE kind = 'gap' AND text LIKE 'no result came from node %'"


def has_marked_gaps(database: sqlite3.Connection) -> bool:
    return database.execute(f"SELECT 1 {_MARKS}").fetchone() is not None


def mark_gaps(database: sqlite3.Connection, ids: Sequence[str], results: Iterable[Sequence[int]]) -> None:
    """Replaces earlier marks, since a log may have filled those gaps. The newest epoch may yet come.

    `results` are the epoch and node of each result, oldest first.
    """
    epochs: list[list[int]] = [[] for _ in ids]
    for epoch, node in results:
        epochs[node].append(epoch)
    ends = [end for held in epochs for end in held[:1] + held[-1:]]
    database.execute(f"DELETE {_MARKS}")
    for node, held in enumerate(epochs if ends else ()):
        for before, after in pairwise([min(ends) - 1, *held, max(ends)]):
            if after - before > 1:
                span = f"epoch {before + 1}" if after - before == 2 else f"epochs {before + 1} to {after - 1}"
                text = f"no result came from node {ids[node]} for {span}"
                database.execute("INSERT INTO main.events VALUES (?,?,'gap',?,'')", (before + 1, node, text))
