"""`fieldmesh_node.tasks.agreement.base` on whole arrays. That module explains the method.

Slots are in the order of the links. A model has no faults, so it never lets go of a neighbour.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint
from fieldmesh.contract.model import Model
from fieldmesh.project.network import Network
from fieldmesh.tasks.agreement.params import agreement_scalars
from fieldmesh.tasks.agreement.span import Spans
from fieldmesh_node import record
from fieldmesh_node.tasks.agreement import huber_mean
from fieldmesh_node.tasks.agreement.base import CHUNK, DRAWS, MULTIPLIER, ROUNDING, first_draw
from fieldmesh_node.tasks.agreement.method import UNKNOWN


@dataclass(frozen=True)
class AgreementMethod:
    firmware: str
    relax: float
    parts: int = 1  # floats sent for each slot
    synchronous: bool = False


METHODS = {
    "relaxed": AgreementMethod("relaxed", 0.75),
    "bi-admm": AgreementMethod("relaxed", 1.0),
    "amm": AgreementMethod("amm", 0.8, parts=2),
    "ddbi-admm": AgreementMethod("amm", 0.9, parts=2),
    "sync-amm-1": AgreementMethod("sync1", 0.5, synchronous=True),
    "sync-amm-2": AgreementMethod("sync2", 0.8, synchronous=True),
}


def lay_out(network: Network, widths: Ints | int, method: AgreementMethod) -> dict[str, Ints]:
    """Where each link's slots are. One number for `widths` means that all links carry the same values."""
    starts = np.concatenate([[0], np.cumsum(np.broadcast_to(widths, len(network.senders)))]).astype(int)
    firsts = starts[network.adjacency.indptr]
    rings = method.parts * np.diff(firsts)
    places = method.parts * (starts[network.reverse] - firsts[network.senders])
    if method.synchronous and isinstance(widths, int):  # one copy serves every neighbour
        rings, places = np.minimum(rings, widths), 0 * places
    return {"starts": starts, "places": places, "rings": rings}


def chunk(blueprint: Blueprint) -> int:
    """The floats of a node's ring that fit in a frame."""
    beside = 2 * ("span" in blueprint.arrays) + huber_mean.Task.riders * (blueprint.firmware == "huber_mean")
    return agreement_scalars(blueprint).get("chunk", CHUNK) - beside


def usable(readings: Floats) -> Bools:
    """Per node: whether it would use its reading."""
    return np.asarray((np.abs(readings) < UNKNOWN).all(axis=-1))


class AgreeingModel(Model):
    """In single precision like a board, unless `dtype` says otherwise."""

    agreed = 0.0  # as in the firmware's `Method`

    def __init__(self, network: Network, blueprint: Blueprint, dtype: type[Any] = np.float32) -> None:
        self.network, self.scalars, self.arrays = network, agreement_scalars(blueprint), blueprint.arrays
        self.blueprint, self.dtype = blueprint, dtype
        self.rounding = ROUNDING if dtype is np.float32 else 0.0
        self.hidden: Floats | float = 0.0
        self.rho: float = self.scalars["rho"]
        self._method: str = self.scalars["method"]
        starts = self.arrays["starts"]
        self._widths = np.diff(starts)
        link = np.repeat(np.arange(len(self._widths)), self._widths)
        within = np.arange(len(link)) - starts[link]
        self._twin = starts[network.reverse[link]] + within
        self._ring = self.arrays["rings"][network.senders[link]]
        self._place = self.arrays["places"][link] + within * (2 if self._method == "amm" else 1)
        self._chunk = chunk(blueprint)
        self._rotates = bool((self._ring > self._chunk).any())
        self._owner, self._other = network.receivers[link], network.senders[link]
        self._chance = (
            (self.arrays["active"].astype("f") * DRAWS).astype(int) if "active" in self.arrays else None
        )
        self.spans = Spans(network, blueprint)
        self.first_epoch = 0  # added to each epoch's number, for trials that count from 0
        firsts = starts[network.adjacency.indptr]
        self._linked = np.flatnonzero(np.diff(firsts))
        self._firsts = firsts[self._linked]
        links = len(self._widths)
        self._summing = sparse.csr_array(
            (np.ones(links, dtype), np.arange(links), network.adjacency.indptr), (len(network), links)
        )
        self.set_rho(self.rho)

    def set_rho(self, rho: float) -> None:
        self.rho = rho
        self.stiffness: Floats = (rho * self.network.degrees).astype(self.dtype)

    def prepare(self, readings: Floats) -> None:
        raise NotImplementedError

    def rescale(self, nodes: Bools) -> None:
        """Puts the costs on the spans' scales. `nodes` start afresh."""

    def take_riders(self, heard: Bools) -> None:
        """Takes what a subclass adds to the frames, on the links that delivered one."""

    def solve(self) -> Floats | float:
        """Sets `side` from `pull`. Returns per node the share of `rest` that residuals may have."""
        raise NotImplementedError

    def total_pull(self, width: int) -> Floats:
        total: Floats = self._summing @ self.pull.reshape(-1, width)
        return total

    def offer(self, values: Floats) -> None:
        self.side: Floats = np.repeat(values, self.network.degrees, axis=0).ravel()

    def begin(self, epoch: int, readings: Floats) -> None:
        slots, nodes = len(self._twin), len(self.network)
        self.epoch = self.first_epoch + epoch
        self.pull: Floats = np.zeros(slots, self.dtype)
        self._memory = [self.pull, self.pull]  # two arrays of the method's own
        self.fresh: Bools = np.zeros(slots, bool)
        self._given = self.pull  # the multipliers that each node last made ready to send
        self._residual = np.full(slots, UNKNOWN, self.dtype)
        self._missed = np.zeros(nodes, bool)
        self.round, self._turns = 0, np.zeros(nodes, int)
        self._draws = first_draw(np.arange(nodes), self.epoch)  # type: ignore[arg-type]
        self._active = self._drawn()
        self.solving: Bools = np.ones(nodes, bool)  # the nodes whose `solve` counts in this round
        self.quiet: Bools = np.zeros(nodes, bool)
        self.unrest: Floats = np.full(nodes, np.inf)  # to compare with `rest`
        self.spans.begin(np.where(usable(readings), readings[:, 0], np.nan))
        with np.errstate(all="ignore"):
            self.prepare(readings)
            self.rescale(self.solving)
            self.solve()

    def _drawn(self) -> Bools:
        return np.ones(len(self.network), bool) if self._chance is None else self._draws < self._chance

    def step(self, heard: Bools) -> Bools:
        if self._chance is not None:
            heard = heard & self._active[self.network.senders]
        self.take_riders(heard)
        useful, restarted = self.spans.hear(heard, self.round + 1)
        arrived = np.repeat(useful, self._widths)
        if self._rotates:
            arrived &= (self._place - self._turns[self._other] * self._chunk) % self._ring < self._chunk
            self._turns += self._active
        self.round += 1
        solved = self.solving
        self.fresh = fresh = self.fresh | arrived
        if self._chance is not None:
            self._draws = self._draws * MULTIPLIER % DRAWS
            self.solving = self._active = self._drawn()
            fresh = fresh & self._active[self._owner]
        self.fresh = self.fresh & ~fresh
        before = self.side
        with np.errstate(all="ignore"):
            if self._method == "relaxed":
                self._relaxed(arrived, fresh)
            elif self._method == "amm":
                self._amm(arrived, fresh, solved)
            else:
                self._missed[self.network.receivers[~heard]] = True
                self._synchronous(fresh)
            if restarted is not None:
                self._restart(restarted)
            share = self.solve() * self.spans.strictness
            self._residual += self.rho * np.abs(self.side - before)
            worst = np.zeros(len(self.network))
            if len(self._firsts):
                residual = self._residual + self.rounding * np.abs(self.pull)
                worst[self._linked] = np.maximum.reduceat(residual, self._firsts)
            unrest = np.where(np.greater(share, 0), (worst + self.hidden) / share, np.inf)
        self.unrest = np.where(self.solving, unrest, self.unrest)
        self.quiet = np.asarray((self.unrest <= self.scalars["rest"]) & ~self._missed)
        return self.quiet

    def _restart(self, nodes: Bools) -> None:
        slots = nodes[self._owner]
        self.pull, *self._memory = (np.where(slots, 0, each) for each in (self.pull, *self._memory))
        self.fresh[slots], self._residual[slots] = False, UNKNOWN
        self.solving = self.solving | nodes
        self.rescale(nodes)

    def _relaxed(self, arrived: Bools, fresh: Bools) -> None:
        inbox = (2 * self.rho * self.side - self.pull).take(self._twin)
        if self._chance is not None:
            inbox = self._memory[0] = np.where(arrived, inbox, self._memory[0])
        gap = np.where(fresh, inbox - self.pull, 0)
        self.pull = self.pull + self.scalars["relax"] * gap
        self._residual *= ~fresh
        self._residual += np.abs(gap)

    def _amm(self, arrived: Bools, fresh: Bools, solved: Bools) -> None:
        theirs, multiplier = self._memory
        sent = self.scalars["relax"] * self.rho * (self.side - theirs) - multiplier
        theirs = np.where(arrived, self.side.take(self._twin), theirs)
        multiplier = np.where(arrived, sent.take(self._twin), multiplier)
        pull = np.where(fresh, multiplier + self.rho * theirs, self.pull)
        self._given = np.where(solved[self._owner], sent, self._given)
        gap, miss = self.rho * np.abs(theirs - self.side), multiplier + self._given
        residual = np.abs(pull - self.pull) + gap
        half = np.where(fresh & (gap < self.agreed * np.abs(miss)), miss / 2, 0)
        self.pull, self._memory = pull - half, [theirs, multiplier - half]
        self._residual = np.where(fresh, residual, self._residual)

    def _synchronous(self, fresh: Bools) -> None:
        kept = self._theirs if self.round > 1 else 0
        self._theirs: Floats = np.where(fresh, self.side.take(self._twin), kept)
        theirs, alpha = self._theirs, self.scalars["relax"] * self.rho
        self._residual = self.rho * np.abs(theirs - self.side)
        multiplier, later = self._memory
        if self._method == "sync1":
            self._memory[0] = multiplier + alpha * (self.side - theirs)
        else:
            multiplier = multiplier - alpha * theirs
            self._memory = [later + 2 * alpha * self.side, multiplier - alpha * theirs]
            self._residual += np.abs(self.rho * theirs - multiplier - self.pull)
        self.pull = self.rho * theirs - multiplier

    def doubt(self) -> Ints:
        return np.where(self._missed, record.INEXACT, 0)
