"""The estimators of a field's nodes under gather, handed the readings with no radio in between."""

from array import array

import numpy as np

from fieldmesh.provision.configs import node_config
from fieldmesh.tasks.field import Task
from fieldmesh_node import config, record
from fieldmesh_node.tasks.field.estimator import Estimator


class Estimators:
    def __init__(self, design):
        configs = (config.decode(node_config(design, Task(), node)) for node in range(len(design.network)))
        self.nodes = [Estimator(each.params, each.node) for each in configs]

    def _held(self, row):
        taken = [node.take([value]) for node, value in zip(self.nodes, row.tolist(), strict=True)]
        return array("f", [y or 0.0 for y in taken]), [i for i, y in enumerate(taken) if y is not None]

    def results(self, row):
        """Every node's result for one row of readings, and NaN where it is marked."""
        held = self._held(row)
        return np.array([_result(node, *held) for node in self.nodes])

    def alarms(self, rows):
        return np.array([self.results(row)[:, 2] > 0 for row in rows])

    def hidden(self, rows):
        """Each node's estimate and deviation in each row, with its own reading hidden."""
        results = np.empty((*rows.shape, 4))
        for row, found in zip(rows, results, strict=True):
            values, present = self._held(row)
            for index, node in enumerate(self.nodes):
                node.take(None)
                found[index] = _result(node, values, [i for i in present if i != index])
        return results[..., 0], results[..., 3]


def _result(node, values, present):
    return node.result() if node.estimate(values, present) == record.SETTLED else [np.nan] * 4
