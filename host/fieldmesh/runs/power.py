"""What the nodes of a run have drawn from their batteries, from their own accounts of their time."""

from collections.abc import Iterable

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Design
from fieldmesh.contract.power import Use
from fieldmesh.provision.forecast import Life
from fieldmesh.runs.blocks import Block
from fieldmesh_node import record


def _values(blocks: Iterable[Block], width: int) -> tuple[Ints, Floats]:
    """The node of each record, and its first so many values, with NaN for those that it lacks."""
    nodes, values = [np.zeros(0, int)], [np.zeros((0, width), np.float32)]
    for block in blocks:
        nodes.append(block.node.copy())
        values.append(np.full((len(block), width), np.nan, np.float32))
        for places, data in block.by_size(block.size > 0):
            values[-1][places, : data.shape[1] // 4] = data.view("<f4")[:, :width]
    return np.concatenate(nodes), np.concatenate(values)


def volts(blocks: Iterable[Block]) -> dict[int, float]:
    """By node, from its last power record."""
    nodes, values = _values(blocks, record.VOLTS + 1)
    found = dict(zip(nodes.tolist(), values[:, record.VOLTS].tolist(), strict=True))
    return {node: value for node, value in sorted(found.items()) if np.isfinite(value)}


def lives(design: Design, blocks: Iterable[Block]) -> list[Life]:
    """From power records. Leaves out nodes that have yet to sleep twice.

    A record holds totals since its node started. A node's first start is paid for once; any later one is
    taken to recur, and so counts as listening.
    """
    nodes, values = _values(blocks, record.START_S + 1)
    order = np.flatnonzero((values[:, record.PERIODS :] >= 0).all(axis=1))
    order = order[np.argsort(nodes[order], kind="stable")]
    found = []
    for places in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1) if len(order) else ():
        node, own = int(nodes[places[0]]), values[places].astype(float)
        goes_on = (own[1:] >= own[:-1])[:, record.PERIODS :].all(axis=1)
        known = own[np.append(~goes_on, True)]  # the last record of each start
        totals, first_s = np.sum(known, axis=0), known[0][record.START_S]
        if totals[record.PERIODS] and np.isfinite(totals[record.PERIODS :]).all():
            again_s = totals[record.START_S] - first_s
            periods = totals[record.PERIODS] + again_s // design.timing.epoch_s
            spent = totals[record.LISTENING_S] + again_s, totals[record.WAKING_S], totals[record.SENDING_S]
            found.append(
                Life.of(design, node, Use(*(float(each / periods) for each in spent)), float(first_s))
            )
    return found
