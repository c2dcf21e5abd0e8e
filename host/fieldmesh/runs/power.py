"""What the nodes of a run have drawn from their batteries, from their own accounts of their time."""

from collections.abc import Iterable

import numpy as np

from fieldmesh.contract import Design
from fieldmesh.contract.power import Use
from fieldmesh.provision.forecast import Life
from fieldmesh_node import record


def volts(rows: Iterable[tuple[int, bytes]]) -> dict[int, float]:
    """By node, from the (node, data) of power records."""
    found = {node: float(np.frombuffer(data, "<f4")[record.VOLTS]) for node, data in rows if data}
    return {node: value for node, value in found.items() if np.isfinite(value)}


def lives(design: Design, rows: Iterable[tuple[int, bytes]]) -> list[Life]:
    """From the (node, data) of power records, oldest first. Leaves out nodes that have yet to sleep twice.

    A record holds totals since its node started. A node's first start is paid for once; any later one is
    taken to recur, and so counts as listening.
    """
    starts: dict[int, list[np.ndarray]] = {}  # by node: the last record of each start
    for node, data in rows:
        totals = np.frombuffer(data, "<f4").astype(float)
        if len(totals) <= record.START_S or not (totals[record.PERIODS :] >= 0).all():
            continue
        known = starts.setdefault(node, [])
        if known and (totals[record.PERIODS :] >= known[-1][record.PERIODS :]).all():
            known.pop()
        known.append(totals)
    found = []
    for node, known in sorted(starts.items()):
        totals, first_s = np.sum(known, axis=0), known[0][record.START_S]
        if totals[record.PERIODS] and np.isfinite(totals[record.PERIODS :]).all():
            again_s = totals[record.START_S] - first_s
            periods = totals[record.PERIODS] + again_s // design.timing.epoch_s
            spent = totals[record.LISTENING_S] + again_s, totals[record.WAKING_S], totals[record.SENDING_S]
            found.append(
                Life.of(design, node, Use(*(float(each / periods) for each in spent)), float(first_s))
            )
    return found
