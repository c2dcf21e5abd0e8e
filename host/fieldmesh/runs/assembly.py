"""Puts records together into epochs, by node."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Design, HostTask
from fieldmesh.runs.blocks import Block, mapped
from fieldmesh.runs.stretch import Stretch
from fieldmesh_node import plan, record


def assemble(
    design: Design,
    task: HostTask,
    block: Block,
    numbers: Sequence[int],
    times: Sequence[str],
    wide_readings: Callable[[int], Floats | None],
) -> Stretch:
    """The epochs `numbers`, which rise. `wide_readings` gives those replayed that no record could hold."""
    shape, count = (len(numbers), len(design.network)), design.blueprint.result_size
    row = np.searchsorted(numbers, block.epoch).clip(max=len(numbers) - 1)
    wanted = np.asarray(numbers)[row] == block.epoch

    is_reading = wanted & (block.kind == record.READING)
    states, widths = np.full(shape, -1), np.ones(len(numbers), int)
    states[row[is_reading], block.node[is_reading]] = block.status[is_reading]
    logged = is_reading & (block.status != record.ABSENT)
    np.maximum.at(widths, row[logged], block.size[logged] // 4)
    readings = np.full((*shape, widths.max()), np.nan)
    for at, data in block.by_size(logged & (block.size > 0)):
        readings[row[at], block.node[at], : data.shape[1] // 4] = data.view("<f4")

    # A result that leaves out several nodes ends with their set.
    longest = count + len(record.set_values((), design.timing.floods))
    values, got = np.full((*shape, longest), np.nan), np.zeros(shape, int)
    status, without, settled_round = np.full(shape, -1), np.full(shape, -1), np.zeros(shape, int)
    for at, data in block.by_size(
        wanted & (block.kind == record.RESULT) & (block.first + block.size // 4 <= longest)
    ):
        cells, parts = row[at] * shape[1] + block.node[at], data.view("<f4")
        values.put((cells * longest + block.first[at])[:, None] + np.arange(parts.shape[1]), parts)
        np.add.at(got.ravel(), cells, parts.shape[1])
        without.put(cells, mapped(plan.without, block.plan[at]))
        status.put(cells, block.status[at])
        settled_round.put(cells, block.round[at])
    status[got < np.where(without == plan.SEVERAL, longest, count)] = -1  # part of a long result never came
    values[status < 0] = np.nan

    volts = np.full(shape, np.nan) if design.reads_batteries else None
    if volts is not None:
        for at, data in block.by_size(wanted & (block.kind == record.POWER) & (block.size > 0)):
            volts[row[at], block.node[at]] = data.view("<f4")[:, record.VOLTS]

    too_wide = states == record.TOO_WIDE
    begun = (states >= 0) & ~too_wide
    for i in np.flatnonzero(too_wide.any(axis=1)).tolist():
        if (wide := wide_readings(numbers[i])) is not None:
            widths[i] = max(widths[i], wide.shape[1])
            if (more := widths[i] - readings.shape[2]) > 0:
                readings = np.pad(readings, ((0, 0), (0, 0), (0, more)), constant_values=np.nan)
            readings[i, too_wide[i], : wide.shape[1]] = wide[too_wide[i]]
            begun[i] |= too_wide[i]

    several = (without == plan.SEVERAL) & (status >= 0)
    which, sets = _sets(values[several, count:], shape[1])
    without[several] += which
    named = np.array([task.refined(design, number, values[i, :, :count]) for i, number in enumerate(numbers)])
    return Stretch(
        numbers, times, begun, readings, widths, named, status, without, sets, settled_round, volts
    )


def _sets(values: Floats, nodes: int) -> tuple[Ints, list[tuple[int, ...]]]:
    """For each row of values, the place of its set of nodes in a list; and that list."""
    places: dict[tuple[int, ...], int] = {}
    # Most rows are as the one before, so only the first of each such series is decoded.
    changes = np.diff(values, axis=0, prepend=np.nan).any(axis=1)
    found = [places.setdefault(_set_of(row.tobytes(), nodes), len(places)) for row in values[changes]]
    return np.array(found, int)[np.cumsum(changes) - 1], list(places)


@lru_cache(64)
def _set_of(values: bytes, nodes: int) -> tuple[int, ...]:
    """The reverse of `record.set_values`."""
    words = np.nan_to_num(np.frombuffer(values)).clip(0, 2**record.SET_BITS).astype(np.int64)
    bits = words[:, None] >> np.arange(record.SET_BITS) & 1
    return tuple(np.flatnonzero(bits.ravel()[:nodes]).tolist())
