"""Turns a table's rows into the readings that nodes replay."""

import numpy as np

from fieldmesh.contract import Blueprint, Inputs
from fieldmesh.tasks.agreement.node_rows import groups
from fieldmesh.tasks.regression.data import Data
from fieldmesh.tasks.regression.frames import in_epoch
from fieldmesh.tasks.regression.params import scalars_of


def as_inputs(data: Data, blueprint: Blueprint, nodes: int) -> Inputs:
    """Each node's rows of the table, whitened, with one epoch for each batch."""
    table, size, most = data.table, len(data.names), scalars_of(blueprint)["rows"]
    assert table is not None
    used, batches = np.unique(table.batches, return_inverse=True)
    values = np.full((len(used), nodes, most, size + 1), np.nan)
    for members in groups(batches * nodes + table.nodes):
        frame = in_epoch(blueprint, batches[members[0]])
        targets = table.targets[members] - scalars_of(frame)["offset"]
        own = np.column_stack([data.features[members] @ frame.arrays["colouring"], targets])
        own /= scalars_of(frame)["spread"]
        if len(own) > most:
            own = np.asarray(np.linalg.qr(own, mode="r"))[:most]
        values[batches[members[0]], table.nodes[members[0]]] = np.pad(own, ((0, most - len(own)), (0, 0)))
    times = table.batch_names and [table.batch_names[batch] for batch in used]
    return Inputs(values.reshape(len(used), nodes, -1), times)
