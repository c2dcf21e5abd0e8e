"""Algorithms on whole arrays, with loss but no frames or clocks: the engine `model`, and design trials."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract.blueprint import Blueprint
from fieldmesh.design.schedule import diameter, least_cut
from fieldmesh.project.network import Network, chain
from fieldmesh_node import plan, record

_MARGIN = 1.3  # on the rounds that the hardest trial needed
_LEAST_LOSS = 0.3  # that waiting times allow for, since a project may state none


class Model:
    """All nodes at once. The methods mean what they mean in `fieldmesh_node.tasks.NodeTask`."""

    def begin(self, epoch: int, readings: Floats) -> None:
        """`readings` is (N, width), NaN where a node has none."""
        raise NotImplementedError

    def step(self, heard: Bools) -> Bools:
        """One round, given per link whether the frame arrived. Returns per node whether it is quiet."""
        raise NotImplementedError

    def result(self) -> Floats:
        """(N, values)."""
        raise NotImplementedError

    def doubt(self) -> Ints | int:
        return 0


def per_node(network: Network, combine: np.ufunc, values: Any, empty: int) -> Any:
    """Reduces a per-link array over each node's links. In a connected network, only a lone node has none."""
    if not len(values):
        return np.full(len(network), empty, values.dtype)
    return combine.reduceat(values, network.adjacency.indptr[:-1])


def reach(network: Network) -> int:
    """Calm beyond this shows that every node is at rest."""
    return diameter(network.adjacency) + 1


def flood_rounds(network: Network) -> int:
    """Rounds in which news crosses the network over any of its paths, with room for bad luck."""
    if len(network) == 1:
        return 1
    recover = chain(network.link_delivery, network.burst)[1]
    worst_ear = (1 - np.multiply.reduceat(1 - recover, network.adjacency.indptr[:-1])).min()
    return int(np.ceil((reach(network) + 8) / worst_ear))


def cut_rounds(network: Network, chance: float) -> int:
    """Rounds for which one part of the network hears nothing of the rest with no more than this chance."""
    if len(network) == 1:
        return 0
    staying = np.clip(1 - chain(network.link_delivery, network.burst)[1], _LEAST_LOSS, 1 - 1e-9)
    rates = -np.log(np.maximum(staying, staying[network.reverse]))
    links = sparse.csr_array((rates, network.adjacency.indices, network.adjacency.indptr))
    return int(np.ceil(-np.log(chance) / least_cut(links)))


class Trial:
    """Runs a model over a lossy network, with the kernel's own test of when a result is settled.

    With `ends_early`, a node that has settled stays so, and tells its neighbours that they may.
    """

    ends_early = False

    def __init__(self, network: Network, model: Model, window: int, reach: int, seed: int = 0) -> None:
        self.network, self.model = network, model
        self._window, self._reach = window, reach
        self._random = np.random.default_rng(seed)
        delivery = network.link_delivery
        self._after_arrival, self._after_loss = (p.astype(np.float32) for p in chain(delivery, network.burst))
        self._lossless = bool((delivery >= 1).all())
        self._arrived = self._random.random(len(delivery)) < delivery

    def begin(self, epoch: int, readings: Floats) -> None:
        self.model.begin(epoch, readings)
        nodes, links = len(self.network), len(self._arrived)
        self.round = 0
        self.heard = np.zeros(links, np.int32)  # rounds in which each link delivered
        self.settled_round = np.zeros(nodes, np.int32)
        self._still = np.zeros(nodes, np.int32)
        self._calm = np.zeros(nodes, np.int32)
        self._told = np.zeros(nodes, bool)
        self._heard_calm = np.zeros(links, np.int32)

    def step(self) -> None:
        arrived = self._arrived
        if not self._lossless:
            chance = self._after_loss
            if self.network.burst:
                chance = chance + arrived * (self._after_arrival - chance)
            arrived = self._arrived = self._random.random(len(arrived), np.float32) < chance
        self.take(arrived)

    def take(self, arrived: Bools) -> Bools:
        """One round, in which the frames of these links arrive. Returns per node whether it is at rest."""
        self.heard += arrived
        self.round += 1
        quiet = self.model.step(arrived)
        self._still = (self._still + 1) * quiet
        calm = self._calm
        if self._reach and (calm.any() or self._heard_calm.any()):
            self._heard_calm += arrived * (calm.take(self.network.senders) - self._heard_calm)
            calm = np.minimum(calm, per_node(self.network, np.minimum, self._heard_calm, self._reach))
        self._calm = (np.minimum(calm, self._reach) + 1) * (self._still >= self._window)
        earlier = np.where(self.settled_round > 0, self.settled_round, self.round)
        settled = self._calm > self._reach
        if self.ends_early and (done := self.settled_round > 0).any():
            if self._reach:
                telling = done[self.network.senders] & arrived
                self._told |= per_node(self.network, np.logical_or, telling, False)
            settled |= done | (self._told & quiet)
        self.settled_round = (earlier * settled).astype(np.int32)
        return self._still >= self._window

    def status(self) -> Ints:
        doubt = self.model.doubt()
        return np.where(doubt, doubt, np.where(self.settled_round > 0, record.SETTLED, record.MOVING))


def rounds_to_settle(
    network: Network,
    new_model: Callable[[], Model],
    samples: Iterable[Floats],
    window: int,
    self_certain: bool = False,
    limit: int = 20_000,
) -> int | None:
    """The rounds that an epoch needs, with margin, from cold starts on each (N, width) sample.

    A sample of (epochs, N, width) is run through in turn, for the warm starts. None if some sample has
    not settled everywhere within `limit` rounds.
    """
    longest = longest_trial(network, new_model, samples, window, self_certain, limit)
    if longest is None:
        return None
    # The last rounds must also outlast a run of bad luck on one link, which few trials would meet.
    silence = network.longest_silence(1e-4)
    rounds = max(_MARGIN * longest + silence, network.longest_silence(1e-6) + flood_rounds(network))
    return min(int(np.ceil(rounds)), plan.MAX_ROUNDS)


def longest_trial(
    network: Network,
    new_model: Callable[[], Model],
    samples: Iterable[Floats],
    window: int,
    self_certain: bool,
    limit: int,
) -> int | None:
    """`rounds_to_settle` with no margin."""
    longest, needed = 0, 0 if self_certain else reach(network)
    for seed, sample in enumerate(samples):
        trial = Trial(network, new_model(), window, needed, seed)
        for epoch, readings in enumerate(sample if sample.ndim == 3 else [sample]):
            trial.begin(epoch, readings)
            while not trial.settled_round.all():
                if trial.round == limit:
                    return None
                trial.step()
            longest = max(longest, trial.round)
    return longest


def usual_rounds(network: Network, model: Model, rows: Floats, blueprint: Blueprint) -> int:
    """The mean rounds to an early end over consecutive (N, width) rows, after the cold start on the first."""
    trial = Trial(network, model, blueprint.window, 0 if blueprint.self_certain else reach(network))
    trial.ends_early, taken = True, []
    for epoch, readings in enumerate(rows):
        trial.begin(epoch, readings)
        while trial.round < blueprint.rounds and not trial.settled_round.all():
            trial.step()
        taken.append(trial.round)
    return round(np.mean(taken[1:] or taken))
