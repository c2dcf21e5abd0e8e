"""`fieldmesh_node.tasks.agreement.regression` and `constrained` on whole arrays."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.model import AgreeingModel
from fieldmesh.tasks.regression import algebra
from fieldmesh_node import record
from fieldmesh_node.tasks.agreement.regression import LOOSE, SINGULAR


class RegressionModel(AgreeingModel):
    def __init__(self, network: Network, blueprint: Blueprint, dtype: type[Any] = np.float32) -> None:
        super().__init__(network, blueprint, dtype)
        self.blueprint, self.size = blueprint, len(blueprint.names)

    def link_curvature(self) -> Floats:
        return self.stiffness[:, None, None] * np.eye(self.size)

    def gather(self) -> Floats:
        return self.total_pull(2 * self.size)

    def scatter(self) -> None:
        self.offer(self.unknowns)

    def prepare(self, readings: Floats) -> None:
        curvature, own = algebra.own_terms(self.blueprint, readings)
        self._steepest = curvature.diagonal(axis1=1, axis2=2).max(axis=1)
        values, vectors = np.linalg.eigh(curvature + self.link_curvature())
        self._singular = ~(values[:, 0] > SINGULAR / self.size * values[:, -1])
        values[self._singular] = np.inf
        self._inverse = ((vectors / values[:, None]) @ vectors.transpose(0, 2, 1)).astype(self.dtype)
        self._own = own.astype(self.dtype)

    def solve(self) -> Floats:
        self.unknowns: Floats = self._inverse @ (self.gather().reshape(self._own.shape) + self._own)
        self.scatter()
        self._looseness = np.abs(self.unknowns[:, :, 1]).max(axis=1, initial=1.0)
        self.hidden = self.rounding * self._steepest * np.abs(self.unknowns[:, :, 0]).max(axis=1)
        return np.where(self._singular, -1.0, 1 / self._looseness)

    def result(self) -> Floats:
        return algebra.coefficients(self.blueprint, self.unknowns[:, :, 0])

    def doubt(self) -> Ints:
        loose = self._singular | ((self._looseness > LOOSE) & ~self.quiet)
        doubt = super().doubt()
        return np.where(doubt, doubt, loose * record.UNDETERMINED)


class ConstrainedModel(RegressionModel):
    def __init__(self, network: Network, blueprint: Blueprint, dtype: type[Any] = np.float32) -> None:
        super().__init__(network, blueprint, dtype)
        self._ties = algebra.tie_matrix(network, blueprint).astype(dtype)
        self._transposed = self._ties.T.tocsr()
        self._firmness = algebra.firmness(blueprint)[:, None].astype(dtype)
        self._levels = np.outer(self.arrays["levels"], [1, 0]).astype(dtype)

    def link_curvature(self) -> Floats:
        ties, total = self.arrays["ties"], np.zeros((len(self.network), self.size, self.size))
        terms = (self.rho * self._firmness * ties)[:, :, None] * ties[:, None, :]
        np.add.at(total, self.network.receivers[self.arrays["tie_links"]], terms)
        return total

    def gather(self) -> Floats:
        force: Floats = self._transposed @ (
            self._firmness * (self.pull.reshape(-1, 2) + self.rho * self._levels)
        )
        return force

    def scatter(self) -> None:
        firm = self._firmness * (self._ties @ self.unknowns.reshape(-1, 2) - self._levels)
        self.side = (firm + (1 - self._firmness) / self.rho * self.pull.reshape(-1, 2)).ravel()


def model_class(blueprint: Blueprint) -> type[RegressionModel]:
    return ConstrainedModel if "ties" in blueprint.arrays else RegressionModel
