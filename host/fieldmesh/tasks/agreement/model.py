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
from fieldmesh_node import record
from fieldmesh_node.tasks.agreement.base import CHUNK, ROUNDING, UNKNOWN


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


def usable(readings: Floats) -> Bools:
    """Per node: whether it would use its reading."""
    return np.asarray((np.abs(readings) < UNKNOWN).all(axis=-1))


class AgreeingModel(Model):
    """In single precision like a board, unless `dtype` says otherwise."""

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
        self._rotates = bool((self._ring > CHUNK).any())
        firsts = starts[network.adjacency.indptr]
        self._linked = np.flatnonzero(np.diff(firsts))
        self._firsts = firsts[self._linked]
        links = len(self._widths)
        self._summing = sparse.csr_array(
            (np.ones(links, dtype), np.arange(links), network.adjacency.indptr), (len(network), links)
        )
        self.stiffness: Floats = (self.rho * network.degrees).astype(dtype)

    def prepare(self, readings: Floats) -> None:
        raise NotImplementedError

    def solve(self) -> Floats | float:
        """Sets `side` from `pull`. Returns per node the share of `rest` that residuals may have."""
        raise NotImplementedError

    def total_pull(self, width: int) -> Floats:
        total: Floats = self._summing @ self.pull.reshape(-1, width)
        return total

    def offer(self, values: Floats) -> None:
        self.side: Floats = np.repeat(values, self.network.degrees, axis=0).ravel()

    def begin(self, epoch: int, readings: Floats) -> None:
        slots = len(self._twin)
        self.pull: Floats = np.zeros(slots, self.dtype)
        self._memory = [self.pull, self.pull]  # two arrays of the method's own
        self._residual = np.full(slots, UNKNOWN, self.dtype)
        self._missed = np.zeros(len(self.network), bool)
        self._round = 0
        self.quiet: Bools = np.zeros(len(self.network), bool)
        with np.errstate(all="ignore"):
            self.prepare(readings)
            self.solve()

    def step(self, heard: Bools) -> Bools:
        fresh = np.repeat(heard, self._widths)
        if self._rotates:
            fresh &= (self._place - self._round * CHUNK) % self._ring < CHUNK
        self._round += 1
        before = self.side
        with np.errstate(all="ignore"):
            if self._method == "relaxed":
                self._relaxed(fresh)
            elif self._method == "amm":
                self._amm(fresh)
            else:
                self._missed[self.network.receivers[~heard]] = True
                self._synchronous(fresh)
            share = self.solve()
            self._residual += self.rho * np.abs(self.side - before)
            worst = np.zeros(len(self.network))
            if len(self._firsts):
                residual = self._residual + self.rounding * np.abs(self.pull)
                worst[self._linked] = np.maximum.reduceat(residual, self._firsts)
            self.unrest = np.where(
                np.greater(share, 0), (worst + self.hidden) / share, np.inf
            )  # to compare with `rest`
        self.quiet = np.asarray((self.unrest <= self.scalars["rest"]) & ~self._missed)
        return self.quiet

    def _relaxed(self, fresh: Bools) -> None:
        gap = (2 * self.rho * self.side - self.pull).take(self._twin) - self.pull
        gap *= fresh
        self.pull = self.pull + self.scalars["relax"] * gap
        self._residual *= ~fresh
        self._residual += np.abs(gap)

    def _amm(self, fresh: Bools) -> None:
        theirs, multiplier = self._memory
        sent = self.scalars["relax"] * self.rho * (self.side - theirs) - multiplier
        theirs = np.where(fresh, self.side.take(self._twin), theirs)
        multiplier = np.where(fresh, sent.take(self._twin), multiplier)
        pull = multiplier + self.rho * theirs
        residual = np.abs(pull - self.pull) + self.rho * np.abs(theirs - self.side)
        self.pull, self._memory = pull, [theirs, multiplier]
        self._residual = np.where(fresh, residual, self._residual)

    def _synchronous(self, fresh: Bools) -> None:
        kept = self._theirs if self._round > 1 else 0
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
