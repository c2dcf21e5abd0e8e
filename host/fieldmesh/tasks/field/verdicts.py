"""What `fieldmesh_node.tasks.field.verdict` and `estimator` do, for all nodes at once."""

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.design.screening import median
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.params import model_of, scalars_of
from fieldmesh_node.tasks.field.verdict import EXCUSE, MEDIAN_SCORE, RUNNING, UNCHECKED


class Verdicts:
    """In each epoch call `take`, then `from_readings` or `from_estimates`, and then `result`."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self._network, self._scalars, self._arrays = network, scalars_of(blueprint), blueprint.arrays
        self._model, count = model_of(blueprint), len(network)
        self._width = self._scalars["width"] if self._scalars["cost"] == "huber" else 0.0
        # The first release's designs have none of these.
        self._limits, self._gauges, self._calm = (
            blueprint.arrays.get(name, np.zeros(count)) for name in ("limits", "gauges", "calm")
        )
        self._scored = blueprint.firmware == "field" and bool(self._gauges.any())
        self._streak = np.zeros(count, int)
        self.x: Floats = np.zeros(count)
        self._variance: Floats = np.zeros(count)
        self._weather: Floats = np.ones(count)

    def take(self, readings: Floats) -> Floats:
        """The readings less each node's offset, and NaN for none."""
        self._before, self._streak = self._streak, self._streak.copy()
        present = self._arrays["sensing"] & (np.abs(readings) < 1e30)
        self.y: Floats = np.where(present, readings - self._scalars["offset"] - self._model.means, np.nan)
        return self.y

    def from_readings(self, held: Bools, nodes: Bools) -> Bools:
        """Makes the fit of the `nodes` that hold those readings. Returns whose estimate they leave open."""
        model, scalars = self._model, self._scalars
        y = np.where(held, self.y, np.nan)
        self._streak[nodes] = self._before[nodes]
        fit = model.fit(y + model.means, scalars["cost"], scalars["width"])
        if fit is None:
            self.x[nodes], self._variance[nodes], self._weather[nodes] = (
                np.nan_to_num(self.y[nodes]),
                0.0,
                1.0,
            )
            return nodes
        self.x[nodes] = (fit - model.means)[nodes]
        self._variance[nodes] = model.variances(np.isfinite(y))[0][nodes]
        residuals = y + model.means - fit
        self._weather[nodes] = self._weathers(*self._of_the_others(residuals))[0][nodes]
        if self._limits.any():
            if scalars["guard"] != self._width:
                guarded = model.fit(y + model.means, "huber", scalars["guard"])
                residuals = y + model.means - (fit if guarded is None else guarded)
            excuse = self._weathers(*self._of_the_others(residuals))[1]
            self._judge(np.where(nodes, residuals, np.nan), scalars["guard"], excuse)
        return np.asarray(nodes & np.isnan(y) & (self._variance > scalars.get("loosest", np.inf)))

    def from_estimates(self, x: Floats, sure: Bools) -> None:
        """Takes the estimates of a method with weights, and judges the readings of the `sure` nodes."""
        self.x, self._streak = x, self._before.copy()
        if "variance" not in self._arrays:
            return
        self._variance = np.where(
            np.isnan(self.y), self._arrays["variance_without"], self._arrays["variance"]
        )
        excuse: Floats = np.ones(len(x))
        self._weather = excuse
        if self._scored and len(x) > 1:
            network = self._network
            table = np.full((len(x), network.degrees.max()), np.nan)
            places = np.arange(len(network.senders)) - network.adjacency.indptr[network.receivers]
            table[network.receivers, places] = self._scores(self.y - x)[network.senders]
            self._weather, excuse = self._weathers(median(table, 1), np.fmax.reduce(table, axis=1))
        if self._limits.any():
            width = np.inf if self._scalars["cost"] == "squared" else self._width
            self._judge(np.where(sure, self.y - x, np.nan), width, excuse)

    def _scores(self, residuals: Floats) -> Floats:
        return np.where(self._gauges > 0, np.abs(residuals) / self._model.noise * self._gauges, np.nan)

    def _of_the_others(self, residuals: Floats) -> tuple[Floats, Floats]:
        """For each node, the median and the largest of all scores but its own."""
        scores = self._scores(residuals)
        order = np.argsort(scores)
        place, others = np.argsort(order), np.isfinite(scores).sum() - np.isfinite(scores)
        ordered = np.append(scores[order], np.nan)

        def nth(index: Ints) -> Floats:
            return np.where(others > 0, ordered[index + (index >= place)], np.nan)

        return (nth(others // 2) + nth((others - 1) // 2)) / 2, nth(others - 1)

    def _weathers(self, middle: Floats, largest: Floats) -> tuple[Floats, Floats]:
        """The weather, and as much of it as excuses an odd reading."""
        weather = np.where(np.isnan(middle), 1.0, np.fmax(self._calm, middle / MEDIAN_SCORE))
        return weather, np.fmin(weather, np.maximum(self._calm, EXCUSE * largest))

    def _judge(self, residuals: Floats, width: float, excuse: Floats) -> None:
        noise, sizes = self._model.noise, np.abs(residuals)
        share = self._variance / noise**2
        judged = np.isfinite(residuals) & (share <= UNCHECKED) & (self._limits > 0)
        share = np.where(judged, share, 0.0)
        miss = sizes + np.minimum(sizes, width * noise) * share / (1 - share)
        odd = miss > self._limits * excuse * noise / np.sqrt(1 - share)
        self._streak[judged] = (np.minimum(self._before + 1, RUNNING) * odd)[judged]

    def result(self) -> Floats:
        scalars, noise = self._scalars, self._model.noise
        residual, width = np.nan_to_num(self.y - self.x), self._width * noise
        alarm = (np.abs(residual) > (scalars["alarm"] or np.inf)) | (self._streak == RUNNING)
        columns = [
            self.x + scalars["offset"] + self._model.means,
            residual - np.clip(residual, -width, width),
            alarm & np.isfinite(self.y),
        ]
        if "units" in self._arrays:
            columns.append(self._arrays["units"] * self._weather * np.sqrt(noise**2 + self._variance))
        return np.column_stack(columns)
