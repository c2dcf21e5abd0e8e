"""Puts records together into epochs, by node."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Design, Epoch, HostTask
from fieldmesh.runs.blocks import Block
from fieldmesh_node import plan, record


def assemble(
    design: Design,
    task: HostTask,
    block: Block,
    numbers: Sequence[int],
    time_of: Callable[[int], str],
    wide_readings: Callable[[int], Floats | None],
) -> Iterator[Epoch]:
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
        cells, parts = (row[at], block.node[at]), data.view("<f4")
        values[cells[0][:, None], cells[1][:, None], block.first[at, None] + np.arange(parts.shape[1])] = (
            parts
        )
        np.add.at(got, cells, parts.shape[1])
        plans, which = np.unique(block.plan[at], return_inverse=True)
        without[cells] = np.array([plan.without(agreed) for agreed in plans.tolist()])[which]
        status[cells], settled_round[cells] = block.status[at], block.round[at]
    status[got < np.where(without == plan.SEVERAL, longest, count)] = -1  # part of a long result never came
    values[status < 0] = np.nan

    volts = np.full(shape, np.nan) if design.reads_batteries else None
    if volts is not None:
        for at, data in block.by_size(wanted & (block.kind == record.POWER) & (block.size > 0)):
            volts[row[at], block.node[at]] = data.view("<f4")[:, record.VOLTS]

    too_wide = states == record.TOO_WIDE
    begun, any_too_wide = (states >= 0) & ~too_wide, too_wide.any(axis=1)
    for i, number in enumerate(numbers):
        read = readings[i, :, : widths[i]]
        if any_too_wide[i] and (wide := wide_readings(number)) is not None:
            read = np.pad(read, ((0, 0), (0, max(0, wide.shape[1] - widths[i]))), constant_values=np.nan)
            read[too_wide[i], : wide.shape[1]] = wide[too_wide[i]]
            begun[i] |= too_wide[i]
        named = task.refined(design, number, values[i, :, :count])
        several = {
            node: _set_of(values[i, node, count:].tobytes(), shape[1])
            for node in np.flatnonzero((without[i] == plan.SEVERAL) & (status[i] >= 0)).tolist()
        }
        outcomes = status[i], without[i], settled_round[i], None if volts is None else volts[i]
        yield Epoch(number, time_of(number), begun[i], read, named, *outcomes, several)


@lru_cache(64)
def _set_of(values: bytes, nodes: int) -> tuple[int, ...]:
    """The reverse of `record.set_values`."""
    words = np.nan_to_num(np.frombuffer(values)).clip(0, 2**record.SET_BITS).astype(np.int64)
    bits = words[:, None] >> np.arange(record.SET_BITS) & 1
    return tuple(np.flatnonzero(bits.ravel()[:nodes]).tolist())
