"""Who hears whom, how well, and which links the algorithms rely on."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fieldmesh.arrays import Floats, Ints, Sparse
from fieldmesh.design.schedule import components
from fieldmesh.project import Project


def outage_rounds(delivery: Floats, burst: Floats | float | None) -> Floats:
    """Mean length of an outage on each link. Independent loss gives the shortest possible, 1 / delivery."""
    return np.maximum(1 / delivery, 1.0 if burst is None else burst)


def chain(delivery: Floats, burst: Floats | float | None) -> tuple[Floats, Floats]:
    """Each link's chance of delivering a frame after one that arrived, and after one that was lost."""
    recover = 1 / outage_rounds(delivery, burst)
    return 1 - (1 - delivery) / delivery * recover, recover


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays "per link" follow the stored entries of `adjacency`: by receiver, then by sender."""

    ids: tuple[str, ...]
    positions: Floats | None  # (N, 2), metres
    delivery: Sparse  # [from, to] on every audible link, with `loss` applied
    adjacency: Sparse  # symmetric and boolean: the links relied on
    loss: float
    burst: float | None

    @classmethod
    def of(cls, project: Project) -> "Network":
        settings = project.settings.network
        table = sparse.csr_array(project.links)
        table = sparse.csr_array(table - sparse.diags_array(table.diagonal()))
        table.eliminate_zeros()
        strong = table.copy()
        strong.data = strong.data >= settings.min_delivery
        adjacency = sparse.csr_array(strong.multiply(strong.T), dtype=bool)
        adjacency.eliminate_zeros()
        adjacency.sort_indices()
        delivery = table * (1 - settings.loss)
        nodes = project.nodes
        return cls(tuple(nodes.ids), nodes.positions, delivery, adjacency, settings.loss, settings.burst)

    def __len__(self) -> int:
        return len(self.ids)

    def neighbours(self, node: int) -> Ints:
        """In the order in which the node's config lists them."""
        return self.senders[self.links_of(node)]

    def links_of(self, node: int) -> slice:
        """The part of a per-link array that `node` receives."""
        return slice(*self.adjacency.indptr[node : node + 2])

    @cached_property
    def degrees(self) -> Ints:
        return np.asarray(np.diff(self.adjacency.indptr))

    @cached_property
    def senders(self) -> Ints:
        return np.asarray(self.adjacency.indices, np.intp)

    @cached_property
    def receivers(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.degrees)

    @cached_property
    def reverse(self) -> Ints:
        """For each link, the index of the same link in the other direction."""
        return np.lexsort((self.receivers, self.senders))

    def per_link(self, matrix: Sparse | Floats) -> Floats:
        """The entries [receiver, sender] of a dense or sparse matrix."""
        if not len(self.senders):
            return np.zeros(0)
        return np.asarray(matrix[self.receivers, self.senders], float).ravel()

    @cached_property
    def link_delivery(self) -> Floats:
        return self.per_link(sparse.csr_array(self.delivery.T))

    @cached_property
    def link_staleness(self) -> Floats:
        """Mean square of the number of rounds since the sender was last heard."""
        outage = outage_rounds(self.link_delivery, self.burst)
        return (1 - self.link_delivery) * outage * (2 * outage - 1)

    def longest_silence(self, chance: float) -> int:
        """Rounds for which some link is silent, at a given moment, with no more than this chance."""
        lost = 1 - self.link_delivery
        staying = 1 - chain(self.link_delivery, self.burst)[1]
        rounds = 2
        while (lost * staying ** (rounds - 1)).sum() > chance:
            rounds += 1 + rounds // 16
        return rounds

    def names(self, nodes: Iterable[int], most: int = 12) -> str:
        """For messages: "node 4", or "nodes 4, 7 and 9", cut short after `most`."""
        ids = [self.ids[node] for node in nodes]
        if len(ids) == 1:
            return f"node {ids[0]}"
        last = ids[-1] if len(ids) <= most else f"{len(ids) - most + 1} more"
        return f"nodes {', '.join(ids[: min(len(ids), most) - 1])} and {last}"

    def require_connected(self, project: Project) -> None:
        """Refuses a split network, naming the nodes that are cut off and what would join them."""
        parts = components(self.adjacency)
        if len(parts) == 1:
            return
        apart = np.sort(np.concatenate(parts[1:]))
        settings = project.settings.network
        if settings.range_m is not None and self.positions is not None:
            key, remedy = "range_m", f"Set range_m to at least {_joining_range(self.positions):g}, move"
        elif weakest := _joining_delivery(sparse.csr_array(project.links)):
            key, remedy = "links", f"Lower min_delivery to {weakest:g}, move"
        else:
            key, remedy = "links", "No link to them was heard in both directions. Move"
        raise project.problem(
            f"network.{key}",
            f"the network is split: {self.names(apart)} cannot reach the other {len(parts[0])}. {remedy} "
            "the boards or add one between them, or list them under exclude.",
        )


def _joining_delivery(links: Sparse) -> float:
    """The highest `min_delivery` that connects the nodes, rounded down to two digits; 0 if none does."""
    both_ways = sparse.csr_array(links.minimum(links.T))
    both_ways.eliminate_zeros()
    both_ways.data = 2 - both_ways.data
    tree = csgraph.minimum_spanning_tree(both_ways)
    if tree.nnz < links.shape[0] - 1:
        return 0.0
    weakest = 2 - float(tree.data.max()) + 1e-12
    unit = 10.0 ** (np.floor(np.log10(weakest)) - 1)
    return float(np.floor(weakest / unit) * unit)


def _joining_range(positions: Floats) -> float:
    """The shortest range that connects the nodes, rounded up to a tenth of a metre (Prim's method)."""
    distance = np.full(len(positions), np.inf)
    outside = np.ones(len(positions), bool)
    latest, longest = 0, 0.0
    for _ in range(len(positions) - 1):
        outside[latest] = False
        distance = np.where(
            outside, np.minimum(distance, np.hypot(*(positions - positions[latest]).T)), np.inf
        )
        latest = int(distance.argmin())
        longest = max(longest, distance[latest])
    return float(np.ceil(longest * 10) / 10)
