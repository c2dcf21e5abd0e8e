"""The task on whole arrays: the central answer, and the engine `model`."""

from typing import NamedTuple

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.contract.model import Model
from fieldmesh.design.collaboration.problem import error_covariance
from fieldmesh.project.network import Network
from fieldmesh.tasks.collaboration.params import scalars_of
from fieldmesh_node import record
from fieldmesh_node.tasks.collaboration import emulated_noise

# Places in a node's result. Only the fusion node has any but the last.
ESTIMATE, DEVIATION, FORECAST, FORECAST_DEVIATION, DISTORTION, REVISED = range(6)
SENT = -1


def result_names(steps: int) -> list[str]:
    revised = [f"revised {back} back" for back in range(1, steps)]
    return ["estimate", "deviation", "forecast", "forecast deviation", "distortion", *revised, "sent"]


class Received(NamedTuple):
    """What one step's packets say of the quantity."""

    information: float
    evidence: float  # the information times the step's own unbiased estimate of quantity - mean


class Estimator:
    def __init__(self, blueprint: Blueprint) -> None:
        self.arrays, self.scalars = blueprint.arrays, scalars_of(blueprint)
        self.steps: int = self.scalars["steps"]
        self.senders: Ints = self.arrays["senders"]
        self.sensors: Ints = self.arrays["link_sensors"]
        self.link_senders = np.repeat(np.arange(len(self.senders)), np.diff(self.arrays["link_starts"]))

    def centred(self, epoch: int, readings: Floats) -> Floats:
        """Readings less what is expected of them; NaN where there is none, or a wild one."""
        centred = readings[:, 0] - self.arrays["centres"][epoch % self.steps]
        return np.where(np.abs(centred) < self.arrays["limits"], centred, np.nan)

    def mixed(self, epoch: int, centred: Floats, used: Bools) -> Floats:
        """What each sender sends, given per link whether the reading went in."""
        terms = np.where(used, self.arrays["link_weights"][epoch % self.steps] * centred[self.sensors], 0)
        return np.asarray(np.bincount(self.link_senders, terms), float)

    def mixture(self, step: int, used: Bools | bool = True) -> Floats:
        """Each sensor's factor in the sum that the fusion node receives."""
        factors = self.arrays["channel_gains"][step, self.link_senders] * self.arrays["link_weights"][step]
        return np.asarray(np.bincount(self.sensors, factors * used, len(self.arrays["limits"])), float)

    def _receiver(self, step: int, used: Bools | bool) -> tuple[float, float]:
        mixture = self.mixture(step, used)
        signal = mixture @ self.arrays["gains"][step]
        noise = mixture**2 @ self.arrays["sensor_noise"] + self.scalars["channel_noise"]
        return (signal / noise, signal**2 / noise) if noise else (0.0, 0.0)

    def receive(self, epoch: int, centred: Floats, used: Bools) -> Received:
        """`used` is per link: whether the reading went into a packet that arrived."""
        step = epoch % self.steps
        total = self.arrays["channel_gains"][step] @ self.mixed(epoch, centred, used)
        total += self.scalars["channel_noise"] ** 0.5 * emulated_noise(self.scalars["seed"], epoch)
        receiver, information = self._receiver(step, used)
        return Received(information, receiver * total)

    def designed(self) -> tuple[Floats, Floats]:
        """With nothing missing: the error covariance, and the matrix from a block's sums to its estimates."""
        receivers, information = np.transpose([self._receiver(step, True) for step in range(self.steps)])
        covariance = error_covariance(self.arrays["prior"], information)
        return covariance, covariance * receivers

    def estimates(self, block: list[Received]) -> Floats:
        """The fusion node's result, less what it sent, from the block's steps so far."""
        information, evidence = np.transpose(block)
        count, mean = len(block), self.scalars["mean"]
        prior = self.arrays["prior"][:count, :count]
        earlier = np.arange(count) < count - 1
        now, before = error_covariance(prior, information), error_covariance(prior, information * earlier)
        latest_first = (mean + now @ evidence)[::-1]
        forecast = mean + before[-1] @ (evidence * earlier)
        head = [latest_first[0], now[-1, -1] ** 0.5, forecast, before[-1, -1] ** 0.5, now.trace()]
        return np.concatenate([head, latest_first[1:], np.full(self.steps - count, np.nan)])


class Exchange(Model):
    """Who holds which packet, as a table of bits with one row to a node."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self._network, self._estimator = network, Estimator(blueprint)
        self._fusion: int = scalars_of(blueprint)["fusion"]
        self._wait = max(1, blueprint.rounds // 2)
        senders = self._estimator.senders
        chunk = np.arange(len(senders)) // scalars_of(blueprint)["chunk_packets"]
        self._chunks = np.packbits(chunk == np.arange(chunk[-1] + 1)[:, None], axis=1)
        # For each of the weights' links, the radio link that brings the reading; -1 for a sender's own.
        links = np.arange(len(network.senders))
        self._carriers = np.concatenate([np.append(links[network.links_of(node)], -1) for node in senders])
        self._block: dict[int, tuple[Received, bool]] = {}  # by epoch, with whether the step was whole
        self._epoch: int | None = None

    def begin(self, epoch: int, readings: Floats) -> None:
        estimator = self._estimator
        if self._epoch is not None:
            self._block[self._epoch] = self._received(), self._has_all()
        self._epoch, self._round = epoch, 0
        step, count = epoch % estimator.steps, len(estimator.senders)
        self._earlier = [self._block.get(e, (Received(0, 0), False)) for e in range(epoch - step, epoch)]
        self._block = {e: entry for e, entry in self._block.items() if e >= epoch - step}
        self._centred = estimator.centred(epoch, readings)
        self._wanted = estimator.arrays["link_weights"][step] != 0
        self._needed = estimator.arrays["channel_gains"][step] != 0
        self._got = self._carriers < 0
        self._mixed, self._whole = np.zeros(count, bool), np.zeros(count, bool)
        self._holds = np.zeros((len(self._network), self._chunks.shape[1]), np.uint8)

    def step(self, heard: Bools) -> Bools:
        network, estimator = self._network, self._estimator
        if len(heard):
            offered = (self._holds & self._chunks[self._round % len(self._chunks)])[network.senders]
            self._holds |= np.bitwise_or.reduceat(offered * heard[:, None], network.adjacency.indptr[:-1])
            self._got |= heard[self._carriers] & ~self._mixed[estimator.link_senders]
        self._round += 1
        self._whole = np.bincount(estimator.link_senders, self._wanted & ~self._got) == 0
        self._mixed = self._whole | (self._round >= self._wait)
        ready = np.flatnonzero(self._mixed)
        self._holds[estimator.senders[ready], ready // 8] |= (128 >> ready % 8).astype(np.uint8)
        quiet = np.ones(len(network), bool)
        quiet[estimator.senders] = self._whole
        quiet[self._fusion] = self._has_all()
        return quiet

    def _arrived(self) -> Bools:
        return np.unpackbits(self._holds[self._fusion], count=len(self._mixed)).astype(bool)

    def _has_all(self) -> bool:
        return bool((self._arrived() & self._whole)[self._needed].all())

    def _used(self) -> Bools:
        return self._got & ~np.isnan(self._centred)[self._estimator.sensors]

    def _received(self) -> Received:
        assert self._epoch is not None
        used = self._used() & self._arrived()[self._estimator.link_senders]
        return self._estimator.receive(self._epoch, self._centred, used)

    def _steps_so_far(self) -> list[Received]:
        return [*(received for received, _ in self._earlier), self._received()]

    def result(self) -> Floats:
        assert self._epoch is not None
        estimator = self._estimator
        values = np.full((len(self._network), REVISED + estimator.steps), np.nan)
        values[self._fusion, :SENT] = estimator.estimates(self._steps_so_far())
        sent = estimator.mixed(self._epoch, self._centred, self._used())
        values[estimator.senders, SENT] = np.where(self._mixed, sent, np.nan)
        return values

    def doubt(self) -> Ints:
        doubt = np.zeros(len(self._network), int)
        informed = any(step.information for step in self._steps_so_far())
        if not self._has_all():
            doubt[self._fusion] = record.SILENCE
        elif not (informed and all(whole for _, whole in self._earlier)):
            doubt[self._fusion] = record.UNDETERMINED
        return doubt
