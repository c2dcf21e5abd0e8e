"""`fieldmesh_node.tasks.agreement.regression`, `constrained` and `convex` on whole arrays."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh.tasks.regression import algebra
from fieldmesh.tasks.regression.frames import in_epoch
from fieldmesh_node import record
from fieldmesh_node.tasks.agreement.base import INSIDE
from fieldmesh_node.tasks.agreement.convex import RELAX
from fieldmesh_node.tasks.agreement.regression import LOOSE, SINGULAR


class RegressionModel(AgreeingModel):
    def __init__(self, network: Network, blueprint: Blueprint, dtype: type[Any] = np.float32) -> None:
        super().__init__(network, blueprint, dtype)
        self.size = len(blueprint.names)

    def link_curvature(self) -> Floats:
        """Called once an epoch, when `frame` is known."""
        return self.stiffness[:, None, None] * np.eye(self.size)

    def gather(self) -> Floats:
        return self.total_pull(2 * self.size)

    def scatter(self) -> None:
        self.offer(self.unknowns)

    def prepare(self, readings: Floats) -> None:
        self.frame, self._readings = in_epoch(self.blueprint, self.epoch), readings
        curvature = algebra.own_terms(self.frame, readings)[0]
        self._steepest = curvature.diagonal(axis1=1, axis2=2).max(axis=1)
        values, vectors = np.linalg.eigh(curvature + self.link_curvature())
        self._singular = ~(values[:, 0] > SINGULAR / self.size * values[:, -1])
        values[self._singular] = np.inf
        self._inverse = ((vectors / values[:, None]) @ vectors.transpose(0, 2, 1)).astype(self.dtype)
        self.unknowns: Floats = np.zeros((len(readings), self.size, 2), self.dtype)

    def rescale(self, nodes: Bools) -> None:
        self.readings, offset, spread = (
            self._readings,
            self.frame.scalars["offset"],
            self.frame.scalars["spread"],
        )
        self.level, self.stretch = np.full(len(nodes), offset), np.ones(len(nodes))
        if "span" in self.arrays:
            self.level, self.stretch = self.spans.offset, self.spans.unit / spread
            scaled = offset + (self.readings - self.level[:, None]) / self.stretch[:, None]
            self.readings = np.where(usable(self.readings)[:, None], scaled, np.nan)
        self.own = algebra.own_terms(self.frame, self.readings)[1].astype(self.dtype)

    def solve(self) -> Floats:
        found = self._inverse @ (self.gather().reshape(self.own.shape) + self.own)
        self.unknowns = np.where(self.solving[:, None, None], found, self.unknowns)
        self._looseness = np.abs(self.unknowns[:, :, 1]).max(axis=1, initial=1.0)
        self.hidden = self.rounding * self._steepest * np.abs(self.unknowns[:, :, 0]).max(axis=1)
        self.scatter()
        return np.where(self._singular, -1.0, 1 / self._looseness)

    def result(self) -> Floats:
        unknowns = self.stretch[:, None] * self.unknowns[:, :, 0]
        values: Floats = unknowns @ self.frame.arrays["colouring"].T
        values[:, 0] += self.level
        return np.column_stack([values, self.level, unknowns]) if self.blueprint.unnamed else values

    def doubt(self) -> Ints:
        loose = self._singular | ((self._looseness > LOOSE) & ~self.quiet)
        doubt = super().doubt()
        return np.where(doubt, doubt, loose * record.UNDETERMINED)


class ConvexModel(RegressionModel):
    def link_curvature(self) -> Floats:
        self._lasso = self.frame.scalars["lasso"]
        if not self._lasso:
            return super().link_curvature()
        terms = algebra.penalised(self.frame)
        self._weights = np.linalg.norm(terms, axis=1)
        terms = terms / self._weights[:, None]
        self._rows = np.tile(terms, (len(self.network), 1, 1)).astype(self.dtype)
        return np.asarray(super().link_curvature() + terms.T @ terms)

    def rescale(self, nodes: Bools) -> None:
        super().rescale(nodes)
        unit = (self.stretch * self.frame.scalars["spread"])[:, None]
        if self._lasso:
            bounds = self._lasso / len(nodes) * self._weights / unit
        else:
            rows = algebra.node_rows(self.frame, self.readings).astype(self.dtype)
            self._rows, self._targets, bounds = (
                rows[:, :, :-1],
                rows[:, :, -1],
                self.frame.scalars["width"] / unit,
            )
            self.own[:, :, 0] = 0
        self._bounds, self._lengths = bounds.astype(self.dtype), np.abs(self._rows).max(axis=2)
        if nodes.all():
            self._pulls: Floats = np.zeros((*self._lengths.shape, 2), self.dtype)
            self._zero: Bools = np.zeros(self._lengths.shape, bool)
        self._pulls[nodes] = 0

    def gather(self) -> Floats:
        terms: Floats = self._rows.transpose(0, 2, 1) @ self._pulls
        return super().gather().reshape(terms.shape) + terms

    def scatter(self) -> None:
        super().scatter()
        sides = self._rows @ self.unknowns
        theirs = 2 * sides - self._pulls
        slopes = theirs[:, :, 0].copy() if self._lasso else (theirs[:, :, 0] - self._targets) / 2
        if self._lasso:
            self._zero[self.solving] = (np.abs(slopes) <= self._bounds)[self.solving]
        else:
            theirs[:, :, 1] /= 1 + (np.abs(slopes) < INSIDE * self._bounds)
        theirs[:, :, 0] -= slopes.clip(-self._bounds, self._bounds)
        gaps = 2 * (theirs - sides)
        self._pulls[self.solving] += RELAX * gaps[self.solving]
        self.hidden = self.hidden + (self._lengths * np.abs(gaps).max(axis=2)).sum(axis=1)

    def result(self) -> Floats:
        values = super().result()
        if self._lasso:
            values[:, self.size - self._zero.shape[1] : self.size][self._zero] = 0
        return values


class ConstrainedModel(RegressionModel):
    def rescale(self, nodes: Bools) -> None:
        super().rescale(nodes)
        arrays, owners = self.frame.arrays, self.network.receivers[self.arrays["tie_links"]]
        moved = arrays.get("leans", 0) * (self.level - self.frame.scalars["offset"])[owners]
        self._levels = np.outer((arrays["levels"] - moved) / self.stretch[owners], [1, 0]).astype(self.dtype)

    def link_curvature(self) -> Floats:
        self._ties = algebra.tie_matrix(self.network, self.frame).astype(self.dtype)
        self._transposed = self._ties.T.tocsr()
        self._firmness = algebra.firmness(self.frame, self.frame.arrays["variances"])[:, None].astype(
            self.dtype
        )
        ties, total = self.frame.arrays["ties"], np.zeros((len(self.network), self.size, self.size))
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


MODELS = {"regression": RegressionModel, "convex": ConvexModel, "constrained": ConstrainedModel}
