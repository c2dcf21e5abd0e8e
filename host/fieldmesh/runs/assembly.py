"""Puts the records of one epoch together, by node."""

from collections.abc import Iterable, Iterator

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.runs.schema import Row
from fieldmesh_node import plan, record


def assemble(
    design: Design, task: HostTask, number: int, time: str, rows: Iterable[Row], wide: Floats | None = None
) -> Epoch:
    """`wide` are the readings that were replayed, if they are too wide for a record."""
    nodes, count = len(design.network), design.blueprint.result_size
    groups: dict[tuple[int, int, int], list[Row]] = {}
    for row in rows:
        groups.setdefault((row[1], row[3], len(row[7])), []).append(row)

    begun, read = np.zeros(nodes, bool), list[tuple[Ints, Floats]]()
    for _, who, state, _, _, parts in _columns(groups, record.READING):
        begun[who] = (state != record.TOO_WIDE) | (wide is not None)
        replayed = (state == record.TOO_WIDE) & (wide is not None)
        logged = (state != record.ABSENT) & ~replayed
        if logged.any():
            read.append((who[logged], parts[logged]))
        if wide is not None and replayed.any():
            read.append((who[replayed], wide[who[replayed]]))
    readings = np.full((nodes, max([1, *(parts.shape[1] for _, parts in read)])), np.nan)
    for who, parts in read:
        readings[who, : parts.shape[1]] = parts

    values, got = np.full((nodes, count), np.nan), np.zeros(nodes, int)
    status, without, settled_round = np.full(nodes, -1), np.full(nodes, -1), np.zeros(nodes, int)
    for first, who, state, plans, rounds, parts in _columns(groups, record.RESULT):
        if first + parts.shape[1] <= count:
            values[who, first : first + parts.shape[1]] = parts
            got[who] += parts.shape[1]
            left_out = {agreed: plan.without(agreed) for agreed in set(plans)}
            status[who], without[who], settled_round[who] = state, [left_out[each] for each in plans], rounds
    status[got < count] = -1  # part of a long result never came
    values[status < 0] = np.nan
    values = task.refined(design, number, values)
    return Epoch(number, time, begun, readings, values, status, without, settled_round)


def _columns(
    groups: dict[tuple[int, int, int], list[Row]], kind: int
) -> Iterator[tuple[int, Ints, Ints, tuple[int, ...], tuple[int, ...], Floats]]:
    """For each group of records of one shape: first, and then nodes, statuses, plans, rounds and values."""
    for (held, first, size), rows in groups.items():
        if held == kind:
            _, _, nodes, _, statuses, plans, rounds, data = zip(*rows, strict=True)
            values = np.frombuffer(b"".join(data), "<f4").reshape(len(rows), size // 4)
            yield first, np.array(nodes), np.array(statuses), plans, rounds, values
