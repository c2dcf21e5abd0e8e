"""The weight problem, its answer, and the faults that can be seen without solving it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fieldmesh.arrays import Bools, Floats, Ints, Sparse
from fieldmesh.design.bases import checked_basis, orthonormal
from fieldmesh.design.schedule import components, link_pattern
from fieldmesh.design.spectrum import outside
from fieldmesh.errors import FieldmeshError

SPLIT = "the graph is split"
FEW_NEIGHBOURS = "too few neighbours for the basis"
WEAK = "too weakly linked for the basis"
FEW_CLIQUES = "too few groups of mutual neighbours for the basis"

NEGLIGIBLE = 1e-10  # as a singular value of some rows of an orthonormal basis
_LEAST_MARGIN = 5e-5
_LEAST_MARGIN_NODES = 300
_NODES_SHOWN = 12


@dataclass(frozen=True)
class SubspaceWeights:
    weights: Floats | Sparse
    """W, (N, N): a scipy sparse array from "metropolis" and "sparse", and else a dense one."""
    rate: float
    """The share of the error that is left after a round, at worst."""
    method: str
    bound: float | None = None
    """No weights on these links have a rate below this. None if the method proves nothing."""


class Infeasible(FieldmeshError):
    """No usable weights exist. `nodes` are the indices at fault, or else the weakest; `cause` is a phrase."""

    def __init__(self, nodes: Iterable[int], cause: str) -> None:
        self.nodes = [int(node) for node in nodes]
        self.cause = cause
        super().__init__(self.nodes, cause)

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.nodes[:_NODES_SHOWN]))
        if len(self.nodes) > _NODES_SHOWN:
            shown += f" and {len(self.nodes) - _NODES_SHOWN} more"
        return (
            f"no weights bring this network to the fit: {self.cause}, at the nodes of index {shown}; "
            "add links there, lengthen the range, or use a smaller basis"
        )


@dataclass(frozen=True)
class SubspaceProblem:
    links: Sparse
    span: Floats
    """The basis, orthonormal."""

    @classmethod
    def checked(cls, adjacency: Any, basis: Any) -> "SubspaceProblem":
        links = link_pattern(adjacency, mutual=True)
        return cls(links, orthonormal(checked_basis(basis, links.shape[0])))

    @property
    def size(self) -> int:
        return len(self.span)

    @property
    def rank(self) -> int:
        return int(self.span.shape[1])

    @cached_property
    def pairs(self) -> Ints:
        """Each link once, as a row of two nodes."""
        upper = sparse.triu(self.links, format="coo")
        return np.column_stack([upper.row, upper.col]).astype(np.intp)

    @cached_property
    def has_constant(self) -> bool:
        return bool(np.abs(outside(np.ones(self.size), self.span)).max() < 1e-12)

    @property
    def independent(self) -> Bools:
        """The nodes to which the basis gives a shape of their own. They need no links."""
        return np.asarray((self.span**2).sum(axis=1) > 1 - NEGLIGIBLE)

    @property
    def is_trivial(self) -> bool:
        """Whether the projector itself fits on the links, so that one round is enough."""
        return self.rank == self.size or self.links.nnz == self.size * (self.size - 1)

    @property
    def slowest_rate(self) -> float:
        """The rate beyond which the network counts as infeasible.

        Even on a sound network 1 - rate falls as 1 / N^2 for a plane, so large networks are allowed that.
        """
        return 1 - _LEAST_MARGIN * min(1.0, (_LEAST_MARGIN_NODES / self.size) ** 2)

    def with_pairs(self, pairs: Ints) -> "SubspaceProblem":
        """The same basis on these links alone."""
        entries = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=self.links.shape)
        return SubspaceProblem(link_pattern(entries), self.span)

    def without(self, node: int) -> "SubspaceProblem":
        """The other nodes, on which the basis may have a lower rank."""
        others = np.delete(np.arange(self.size), node)
        shapes, strengths, _ = np.linalg.svd(self.span[others], full_matrices=False)
        return SubspaceProblem(
            sparse.csr_array(self.links[others][:, others]), shapes[:, strengths > NEGLIGIBLE]
        )

    def neighbourhoods(self) -> Iterator[tuple[Ints, Ints]]:
        """For each degree, the nodes that have it and a row of neighbours for each of them."""
        degrees = np.diff(self.links.indptr)
        for degree in np.unique(degrees):
            nodes = np.flatnonzero(degrees == degree)
            yield nodes, self.links.indices[self.links.indptr[nodes, None] + np.arange(degree)]

    def dense_rate(self, weights: Floats) -> float:
        return float(np.abs(np.linalg.eigvalsh(weights - self.span @ self.span.T)).max())

    def evident_fault(self) -> Infeasible | None:
        """What rules out any weights at all, if the graph or one node's neighbourhood shows it."""
        parts = components(self.links)
        # Each part could hold a fit of its own, unless the basis lets the parts differ anyway.
        if len(parts) > 1 and sum(self._rank_at(part) for part in parts) > self.rank:
            return Infeasible(np.sort(np.concatenate(parts[1:])), SPLIT)
        starved = self._starved()
        return Infeasible(starved, FEW_NEIGHBOURS) if len(starved) else None

    def _rank_at(self, nodes: Ints) -> int:
        return int(np.linalg.matrix_rank(self.span[nodes], tol=NEGLIGIBLE))

    def _starved(self) -> Ints:
        """Nodes whose row of the basis is no mix of their neighbours' rows, so that they can never move."""
        starved = np.zeros(self.size, dtype=bool)
        for nodes, neighbours in self.neighbourhoods():
            _, strengths, axes = np.linalg.svd(self.span[neighbours], full_matrices=False)
            mix = np.einsum("nkr,nr->nk", axes, self.span[nodes]) * (strengths > 1e-3 * NEGLIGIBLE)
            missed = self.span[nodes] - np.einsum("nkr,nk->nr", axes, mix)
            starved[nodes] = np.abs(missed).max(axis=1) > NEGLIGIBLE
        return np.flatnonzero(starved & ~self.independent)


def weakest(shares: Floats) -> Ints:
    """The nodes that hold most of the slowest modes, given each node's share of them; worst first."""
    order = np.argsort(-shares, kind="stable")[:_NODES_SHOWN]
    return np.asarray(order[shares[order] >= 0.25 * shares.max()])
