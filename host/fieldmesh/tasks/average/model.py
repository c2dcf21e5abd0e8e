"""`fieldmesh_node.tasks.agreement.average` on whole arrays."""

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh.tasks.average.params import scalars_of
from fieldmesh_node import record


class AverageModel(AgreeingModel):
    def prepare(self, readings: Floats) -> None:
        present, scalars = usable(readings), scalars_of(self.blueprint)
        values = np.where(present, (readings[:, 0] - scalars["offset"]) / scalars["spread"], 0)
        self._own = np.column_stack([values, present]).astype(self.dtype)

    def solve(self) -> Floats:
        self._means = (self.total_pull(2) + self._own) / (1 + self.stiffness[:, None])
        self.offer(self._means)
        value, share = self._means.T
        return np.where(share > 0.5 / len(share), share / (1 + np.abs(value / share)), -1.0)

    def result(self) -> Floats:
        value, share = self._means.T
        scalars = scalars_of(self.blueprint)
        ratio = value / np.where(share > 0, share, np.nan)
        estimates: Floats = scalars["offset"] + scalars["spread"] * ratio[:, None]
        return estimates

    def doubt(self) -> Ints:
        return np.where(self._means[:, 1] == 0, record.UNDETERMINED, super().doubt())
