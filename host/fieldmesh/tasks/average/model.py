"""`fieldmesh_node.tasks.agreement.average`, `huber_mean` and `median` on whole arrays."""

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract.model import per_node
from fieldmesh.tasks.agreement.model import AgreeingModel, usable
from fieldmesh_node import record
from fieldmesh_node.tasks.agreement.base import INSIDE
from fieldmesh_node.tasks.agreement.huber_mean import margin
from fieldmesh_node.tasks.agreement.median import DOUBLINGS, TIE
from fieldmesh_node.tasks.agreement.method import AGREED, UNKNOWN


class AverageModel(AgreeingModel):
    def prepare(self, readings: Floats) -> None:
        self.present, self._readings = usable(readings), readings[:, 0]
        self.least = 0.5 / len(readings)

    def rescale(self, nodes: Bools) -> None:
        values = np.where(self.present, (self._readings - self.spans.offset) / self.spans.unit, 0)
        self.own = np.column_stack([values, self.present]).astype(self.dtype)

    def solve(self) -> Floats | float:
        self.means = (self.total_pull(2) + self.own) / (1 + self.stiffness[:, None])
        self.offer(self.means)
        value, share = self.means.T
        return np.where(share > self.least, share / (1 + np.abs(value / share)), -1.0)

    def estimates(self) -> Floats:
        value, share = self.means.T
        return np.asarray(value / np.where(share > 0, share, np.nan))

    def result(self) -> Floats:
        return np.asarray(self.spans.offset + self.spans.unit * self.estimates())[:, None]

    def doubt(self) -> Ints:
        return np.where(self.means[:, 1] == 0, record.UNDETERMINED, super().doubt())


class HuberMeanModel(AverageModel):
    def prepare(self, readings: Floats) -> None:
        super().prepare(readings)
        self._pairs = np.tile([-UNKNOWN, UNKNOWN], (len(readings), 1))
        self._heard_pairs = self._pairs[self.network.senders]

    def take_riders(self, heard: Bools) -> None:
        self._heard_pairs[heard] = self._pairs[self.network.senders[heard]]

    def solve(self) -> Floats:
        (force, share), (value, present), stiffness = self.total_pull(2).T, self.own.T, self.stiffness
        width = (self.blueprint.scalars["width"] / self.spans.unit).astype(self.dtype)
        miss = (force - stiffness * value) / (1 + stiffness)
        beyond = (force - present * np.copysign(width, miss)) / stiffness
        share = (share + present * (np.abs(miss) < INSIDE * width)) / (1 + stiffness)
        estimate = np.where(self.present & (np.abs(miss) <= width), value + miss, beyond)
        self.means = np.column_stack([estimate, share])
        self.offer(self.means)
        return np.where(self._bracket(), np.maximum(share, 2 * self.least), -1.0)

    def _bracket(self) -> Bools:
        network, width, heard = self.network, self.blueprint.scalars["width"], self._heard_pairs
        x = self.spans.offset + self.spans.unit * self.means[:, 0]
        own = np.column_stack([self._pairs, np.where(self.present, self._readings, UNKNOWN)])
        below, above = _either_side(own, x)
        lows, highs = _either_side(heard, x[network.receivers])
        if len(heard):
            below = np.maximum(below, per_node(network, np.maximum, lows, 0))
            above = np.minimum(above, per_node(network, np.minimum, highs, 0))
        self._pairs = np.where(self.solving[:, None], np.column_stack([below, above]), self._pairs)
        room = np.abs(self._pairs - x[:, None])
        self._flat = ((room > width * (1 - margin(len(x)))) & (room < UNKNOWN / 2)).all(axis=1)
        self._flat &= room.sum(axis=1) > 2 * width
        agreed = per_node(
            network, np.logical_and, (heard == self._pairs[network.receivers]).all(axis=1), True
        )
        return np.asarray(~self._flat | agreed & (np.abs(self._pairs.mean(axis=1)) < self.arrays["span"][3]))

    def estimates(self) -> Floats:
        return np.where(self.spans.empty(), np.nan, self.means[:, 0])

    def result(self) -> Floats:
        return np.where(self._flat[:, None], self._pairs.mean(axis=1, keepdims=True), super().result())

    def doubt(self) -> Ints:
        return np.where(self.spans.empty(), record.UNDETERMINED, 0)


def _either_side(values: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Of each row, the greatest value up to its x, and the least above it."""
    low = values <= x[:, None]
    return np.where(low, values, -UNKNOWN).max(axis=1), np.where(low, UNKNOWN, values).min(axis=1)


class MedianModel(AverageModel):
    agreed = AGREED

    def prepare(self, readings: Floats) -> None:
        super().prepare(readings)
        self.set_rho(self.scalars["rho"])
        self.means = self._anchors = np.zeros((len(readings), 2), self.dtype)

    def rescale(self, nodes: Bools) -> None:
        super().rescale(nodes)
        self._anchors = np.where(nodes[:, None], 0, self._anchors)

    def step(self, heard: Bools) -> Bools:
        quiet, stage = super().step(heard), self.blueprint.scalars["stage"]
        if self.round % stage == 0 and self.round <= DOUBLINGS * stage:
            self.pull, self.fresh = self.pull + self.rho * self.side, np.zeros_like(self.fresh)
            self.set_rho(2 * self.rho)
            self.solving = np.ones_like(quiet)
            with np.errstate(all="ignore"):
                self.solve()
        return quiet

    def solve(self) -> float:
        value, present, stiffness = self.own[:, :1], self.own[:, 1:], self.stiffness[:, None]
        trail, anchors, solving = self.blueprint.scalars["trail"], self._anchors, self.solving[:, None]
        tie = TIE * trail * stiffness
        stiffness = stiffness + tie
        force = self.total_pull(2) + np.array([-self.least, self.least], self.dtype) + tie * anchors
        surplus = force - stiffness * value
        beyond = (force - np.copysign(present, surplus)) / stiffness
        ends = np.where(self.present[:, None] & (np.abs(surplus) <= 1), value, beyond)
        self.means = np.where(solving, ends, self.means)
        self.hidden = (tie * np.abs(ends - anchors)).max(axis=1)
        self._anchors = np.where(solving, anchors + trail * (ends - anchors), anchors)
        self.offer(self.means)
        leak: float = self.blueprint.scalars["leak"]
        return min(self.rho / self.scalars["rho"], leak / self.scalars["rest"])

    def estimates(self) -> Floats:
        return np.where(self.spans.empty(), np.nan, self.means.mean(axis=1))

    def doubt(self) -> Ints:
        return np.where(self.spans.empty(), record.UNDETERMINED, 0)


MODELS = {"average": AverageModel, "huber_mean": HuberMeanModel, "median": MedianModel}
