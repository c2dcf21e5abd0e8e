"""The task on whole arrays: the central answer, and the engine `model`."""

from array import array
from typing import NamedTuple

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.contract.model import Model
from fieldmesh.design.collaboration.problem import error_covariance
from fieldmesh.project.network import Network
from fieldmesh.tasks.collaboration.params import carried_links, check_params, scalars_of
from fieldmesh_node import record
from fieldmesh_node.tasks.collaboration import MASK_BITS, SURPRISE, emulated_noise
from fieldmesh_node.tasks.sensor_check import FAR, SensorCheck

# Places in a node's result. Only the fusion node has any but the last.
ESTIMATE, DEVIATION, FORECAST, FORECAST_DEVIATION, DISTORTION, REVISED = range(6)
SENT = -1


def result_names(steps: int, masks: int) -> list[str]:
    revised = [f"revised {back} back" for back in range(1, steps)]
    aside = [f"set aside from {MASK_BITS * mask}" for mask in range(masks)]
    return ["estimate", "deviation", "forecast", "forecast deviation", "distortion", *revised, *aside, "sent"]


def set_aside(blueprint: Blueprint, result: Floats) -> Bools:
    """Per node: whether the fusion node, whose result this is, took its reading for faulty."""
    nodes = np.arange(len(blueprint.arrays["limits"]))
    masks = np.nan_to_num(result[REVISED + scalars_of(blueprint)["steps"] - 1 : SENT]).astype(int)
    if not len(masks):
        return np.zeros(len(nodes), bool)
    return np.asarray(masks[nodes // MASK_BITS] >> nodes % MASK_BITS & 1, bool)


class Received(NamedTuple):
    """What one step's packets say of the quantity."""

    information: float
    evidence: float  # the information times the step's own unbiased estimate of quantity - mean
    level: float = 0.0  # quantity - mean, by the readings that the packets carry
    level_information: float = 0.0
    misfit: bool = False
    shared_error: float = 0.0  # a variance that no averaging removes


class Estimator:
    def __init__(self, blueprint: Blueprint) -> None:
        self.arrays, self.scalars = blueprint.arrays, scalars_of(blueprint)
        self.steps: int = self.scalars["steps"]
        self.senders: Ints = self.arrays["senders"]
        self.sensors: Ints = self.arrays["link_sensors"]
        self.link_senders = np.repeat(np.arange(len(self.senders)), np.diff(self.arrays["link_starts"]))
        self._carried = carried_links(blueprint)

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

    def _receiver(self, step: int, used: Bools | bool, slack: float = 1.0) -> tuple[float, float]:
        mixture = self.mixture(step, used)
        signal = mixture @ self.arrays["gains"][step]
        noise = slack * mixture**2 @ self.arrays["sensor_noise"] + self.scalars["channel_noise"]
        return (signal / noise, signal**2 / noise) if noise else (0.0, 0.0)

    def checked(self, step: int, used: Bools) -> Bools:
        """Per node: whether its reading is in the sum, and came in a packet too."""
        came = np.isin(np.arange(len(self.arrays["limits"])), self.sensors[self._carried & used])
        return np.asarray(came & (self.mixture(step, used) != 0) & (self.arrays["gains"][step] != 0))

    def receive(self, epoch: int, centred: Floats, used: Bools, aside: Bools) -> Received:
        """`used` is per link: whether the reading went into a packet that arrived. `aside` is per node."""
        step, used = epoch % self.steps, used & ~aside[self.sensors]
        total = self.arrays["channel_gains"][step] @ self.mixed(epoch, centred, used)
        total += self.scalars["channel_noise"] ** 0.5 * emulated_noise(self.scalars["seed"], epoch)
        kept = self.checked(step, used)
        gains, noise = self.arrays["gains"][step, kept], self.arrays["sensor_noise"][kept]
        pooled = float(gains**2 @ (1 / noise))
        level = float(gains / noise @ centred[kept]) / (pooled or 1)
        slack = 0.0
        if self._is_far(level, pooled):
            slack = self.scalars["gain_slack"] * (level / self.scalars["deviation"]) ** 2
        receiver, information = self._receiver(step, used, 1 + slack)
        if slack and not self.scalars["channel_noise"]:
            gain, uncancelled = np.abs(gains).sum(), 1 - kept.sum() / self.scalars["sensors_fitted"]
            plain = gain**2 / noise.sum() / (1 + slack * uncancelled)
            if plain > information:
                return Received(plain, plain * (np.sign(gains) @ centred[kept]) / gain, level, pooled)
        return Received(information, receiver * total, level, pooled)

    def _is_far(self, level: float, information: float) -> bool:
        return level**2 * information > FAR * (1 + self.scalars["deviation"] ** 2 * information)

    def designed(self) -> tuple[Floats, Floats]:
        """With nothing missing: the error covariance, and the matrix from a block's sums to its estimates."""
        receivers, information = np.transpose([self._receiver(step, True) for step in range(self.steps)])
        covariance = error_covariance(self.arrays["prior"], information)
        shared_error = self.scalars.get("shared_error", 0.0) * self.scalars["deviation"] ** 2
        return covariance + shared_error, covariance * receivers

    def estimates(self, block: list[Received]) -> Floats:
        """The fusion node's result up to the revised estimates, from the block's steps so far."""
        count, mean = len(block), self.scalars["mean"]
        misfit = np.array([*(step.misfit for step in block[:-1]), False])
        information, evidence = np.transpose([step[:2] for step in block]) * ~misfit
        prior = self.arrays["prior"][:count, :count].copy()
        for k, step in enumerate(block):
            earlier = np.arange(count) < k
            before = error_covariance(prior, information * earlier)
            forecast, doubt = before[k] @ (evidence * earlier), before[k, k]
            miss, pooled = (step.level - forecast) ** 2, step.level_information
            if miss * pooled > SURPRISE * (1 + doubt * pooled) or self._is_far(step.level, pooled):
                lasting = self.scalars["correlation"] ** np.arange(count - k)
                prior[k:, k:] += 4 * miss * np.outer(lasting, lasting)
                doubt += 4 * miss
        now = error_covariance(prior, information)
        latest_first = np.where(misfit, np.nan, mean + now @ evidence)[::-1]
        now += np.diag([step.shared_error for step in block])
        head = [latest_first[0], now[-1, -1] ** 0.5, mean + forecast, doubt**0.5, now.diagonal() @ ~misfit]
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
        self._check = SensorCheck(check_params(blueprint))
        self._masks = len(blueprint.names) - REVISED - self._estimator.steps

    def begin(self, epoch: int, readings: Floats) -> None:
        estimator = self._estimator
        if self._epoch is not None:
            self._block[self._epoch] = self._received(), self._has_all()
            self._check.remember()
        self._epoch, self._round = epoch, 0
        step, count = epoch % estimator.steps, len(estimator.senders)
        self._earlier = [self._block.get(e, (Received(0, 0), False)) for e in range(epoch - step, epoch)]
        self._block = {e: entry for e, entry in self._block.items() if e >= epoch - step}
        self._centred = estimator.centred(epoch, readings)
        self._wanted = estimator.arrays["link_weights"][step] != 0
        self._speaks = bool(estimator.arrays["channel_gains"][step].any())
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
        return bool((self._arrived() & self._whole).all())

    def _used(self) -> Bools:
        return self._got & ~np.isnan(self._centred)[self._estimator.sensors]

    def _received(self) -> Received:
        assert self._epoch is not None
        used = self._used() & self._arrived()[self._estimator.link_senders]
        step, check = self._epoch % self._estimator.steps, self._check
        check.readings[:] = array("f", np.where(self._estimator.checked(step, used), self._centred, np.nan))
        check.judge(step)
        received = self._estimator.receive(self._epoch, self._centred, used, np.array(check.aside, bool))
        shared_error = check.shared_error() * self._estimator.scalars["deviation"] ** 2
        return received._replace(misfit=check.misfit, shared_error=shared_error)

    def _steps_so_far(self) -> list[Received]:
        return [*(received for received, _ in self._earlier), self._received()]

    def result(self) -> Floats:
        assert self._epoch is not None
        estimator = self._estimator
        values = np.full((len(self._network), REVISED + estimator.steps + self._masks), np.nan)
        estimates = estimator.estimates(self._steps_so_far())
        aside = np.flatnonzero(self._check.aside)
        masks = np.bincount(aside // MASK_BITS, 2.0 ** (aside % MASK_BITS), self._masks)
        values[self._fusion, :SENT] = np.append(estimates, masks)
        sent = estimator.mixed(self._epoch, self._centred, self._used())
        values[estimator.senders, SENT] = np.where(self._mixed, sent, np.nan)
        return values

    def doubt(self) -> Ints:
        doubt = np.zeros(len(self._network), int)
        *earlier, now = self._steps_so_far()
        informed = now.information or (
            not self._speaks and any(s.information for s in earlier if not s.misfit)
        )
        if not self._has_all():
            doubt[self._fusion] = record.SILENCE
        elif now.misfit:
            doubt[self._fusion] = record.MISFIT
        elif not (informed and all(whole for _, whole in self._earlier)):
            doubt[self._fusion] = record.UNDETERMINED
        return doubt
