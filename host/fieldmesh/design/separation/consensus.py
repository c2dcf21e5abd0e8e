"""The ways in which scheme 2 has all nodes agree on the sources of a batch of samples.

Node i minimises y' (c I + a_i a_i') y / 2 - g_i' y over its own copy of y. For Algorithm 13 that is
(a_i' y - b_i)^2 / 2, with c = 0; for Algorithm 14 it is |y - N w_i b_i|^2 / 2, with c = 1 and no a_i.
Equation numbers are those of the thesis that docs/tasks/separation.md names.
"""

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Bools, Floats, Sparse

RHO, ALPHA = 1.0, 0.5


class Consensus:
    """`y` is (nodes, outputs, batch). Arrays per link go by receiver, then by sender."""

    def begin(self, pull: Floats, rows: Floats | None) -> None:
        """`pull` holds each g_i, and `rows` each a_i, or is None for c = 1."""
        self._pull, self._rows = pull, rows
        self.y: Floats = np.zeros_like(pull)

    def step(self, heard: Bools | None) -> None:
        """One round. `heard` says per link whether the frame arrived, or is None if all did."""
        raise NotImplementedError

    def _minimiser(self, pull: Floats, stiffness: Floats) -> Floats:
        stiffness, rows = stiffness[:, None, None], self._rows
        if rows is None:
            return pull / (1 + stiffness)
        along = rows[:, None, :] @ pull / (stiffness + (rows**2).sum(axis=1)[:, None, None])
        return np.asarray((pull - rows[:, :, None] * along) / stiffness)


class Amm(Consensus):
    """(6.46) and (6.49), with a multiplier kept per link. Without loss the iterates are the printed ones.

    The printed form keeps only each node's sum of multipliers, which one lost frame spoils for good.
    """

    def __init__(self, adjacency: Sparse) -> None:
        self._degrees, self._senders = np.diff(adjacency.indptr), adjacency.indices
        self._receivers = np.repeat(np.arange(adjacency.shape[0]), self._degrees)
        self._reverse = np.lexsort((self._receivers, self._senders))
        links = len(self._senders)
        self._gather = sparse.csr_array((np.ones(links), np.arange(links), adjacency.indptr))

    def begin(self, pull: Floats, rows: Floats | None) -> None:
        super().begin(pull, rows)
        self._theirs, self._prices = np.zeros((2, len(self._senders), pull[0].size))

    def step(self, heard: Bools | None) -> None:
        news = self._gather @ (self._prices + RHO * self._theirs)
        self.y = self._minimiser(self._pull + news.reshape(self.y.shape), RHO * self._degrees)
        own = self.y.reshape(len(self.y), -1)[self._receivers]
        prices = (ALPHA * (own - self._theirs) - self._prices)[self._reverse]
        theirs = own[self._reverse]
        if heard is not None:
            prices[~heard], theirs[~heard] = self._prices[~heard], self._theirs[~heard]
        self._prices, self._theirs = prices, theirs


class FusionCentre(Consensus):
    """(6.39) and (6.42). The centre is no node of the network, and its links lose nothing."""

    def begin(self, pull: Floats, rows: Floats | None) -> None:
        super().begin(pull, rows)
        self._centre, self._prices = np.zeros_like(pull[0]), np.zeros_like(pull)

    def step(self, heard: Bools | None) -> None:
        pull = self._pull + RHO * (self._centre - self._prices)
        self.y = self._minimiser(pull, np.full(len(pull), RHO))
        self._centre = (self.y + self._prices).mean(axis=0)
        self._prices += self.y - self._centre


class Averaging(Consensus):
    """(6.50), for Algorithm 14 alone. A node that misses a value uses its own, which shifts the mean."""

    def __init__(self, adjacency: Sparse, link_weights: Floats) -> None:
        self._weights = link_weights
        self._matrix = np.zeros(adjacency.shape)
        self._links = np.repeat(np.arange(adjacency.shape[0]), np.diff(adjacency.indptr)), adjacency.indices

    def begin(self, pull: Floats, rows: Floats | None) -> None:
        self.y = pull

    def step(self, heard: Bools | None) -> None:
        self._matrix[self._links] = self._weights if heard is None else self._weights * heard
        own = 1 - self._matrix.sum(axis=1)
        self.y = own[:, None, None] * self.y + np.tensordot(self._matrix, self.y, 1)


def rounds_to_agree(
    consensus: Consensus, target: Floats, accuracy: float, delivery: Floats | None, limit: int
) -> int | None:
    """Rounds after which a consensus that has begun is within a relative `accuracy` of `target`."""
    random, bound = np.random.default_rng(0), accuracy**2 * np.mean(target**2)
    for rounds in range(1, limit + 1):
        consensus.step(None if delivery is None else random.random(len(delivery)) < delivery)
        if np.mean((consensus.y - target) ** 2) <= bound:
            return rounds
    return None
