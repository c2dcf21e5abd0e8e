"""What the radio met over a run, added up from the nodes' health records."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.project.network import Network
from fieldmesh.runs.blocks import Block, mapped
from fieldmesh_node import plan, record

_SURE_FRAMES = 15
COUNTERS = {
    "sent": record.SENT,
    "airtime_ms": record.AIRTIME_MS,
    "rejected": record.REJECTED,
    "foreign": record.FOREIGN,
    "stale": record.STALE,
    "dropped": record.DROPPED,
}


@dataclass(frozen=True, eq=False)
class Health:
    network: Network
    counters: dict[str, Ints]  # per node, by the names in COUNTERS
    epochs: Ints  # per node: how many it reported on
    staleness: Floats  # per node: mean square of the rounds since a neighbour was heard
    delivery: Floats  # per link; NaN where the receiver never reported
    level: int  # the furthest that the network slowed down
    rounds: Floats  # per link: over how many its delivery was counted

    def is_sure_of(self, node: int) -> bool:
        """Whether so many of that node's frames were due that bad luck cannot have lost them all."""
        due = self.rounds * self.network.link_delivery
        return bool(due[self.network.senders == node].sum() >= _SURE_FRAMES)

    def silent_nodes(self) -> list[int]:
        """Nodes that no neighbour ever heard."""
        reported = np.isfinite(self.delivery)
        senders, count = self.network.senders, len(self.network)
        heard = np.bincount(senders[reported], self.delivery[reported], count)
        return np.flatnonzero((np.bincount(senders[reported], minlength=count) > 0) & (heard == 0)).tolist()

    def advice(self) -> tuple[float, float | None] | None:
        """The `loss` and `burst` to set, if the network met clearly more than it was designed for."""
        network = self.network
        live = self.delivery > 0
        if not live.any():
            return None
        # Judged by the middle sender, so that one node's outage is not taken for a bad radio.
        senders = network.senders[live]
        heard, designed = (np.bincount(senders, of[live]) for of in (self.delivery, network.link_delivery))
        shares = heard[designed > 0] / designed[designed > 0]
        staleness = float(np.median(self.staleness[self.epochs > 0]))
        expected = float(network.link_delivery[live].mean())
        met = min(1.0, expected * float(np.median(shares)))
        # Three standard errors, since short epochs count few frames, and an outage takes several at once.
        luck = 1.5 * np.sqrt((network.burst or 1) / self.rounds[live].sum())
        if met > expected - max(0.05, luck) and 2 + staleness < 1.5 * (2 + network.link_staleness.mean()):
            return None
        loss = max(network.loss, 1 - met / expected * (1 - network.loss))
        # staleness = p B (2B - 1) for a share p of frames lost in outages of B rounds.
        burst = (1 + np.sqrt(1 + 8 * staleness / max(1 - met, 1e-3))) / 4
        independent = float(np.sqrt(np.mean(self.delivery[live] ** -2.0)))
        loss = min(0.95, round(loss + 0.005, 2))
        outage = float(np.ceil(burst)) if burst > 1.3 * independent else None
        # Advice that the project follows already is none.
        if loss <= network.loss + 0.011 and (outage or 0) <= (network.burst or 0):
            return None
        return loss, outage


def _sums(block: Block) -> Iterator[tuple[int, int, int, int, Ints]]:
    """For each node and `first`: those two, the number of records, and their sums of rounds and values."""
    for places, data in block.by_size():
        keys = block.node[places] << 16 | block.first[places]
        order = np.argsort(keys)
        alike, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        rounds = np.add.reduceat(block.round[places[order]], starts)
        values = np.add.reduceat(data[order].view("<u2"), starts, dtype=np.int64)
        yield from zip(alike >> 16, alike & 0xFFFF, counts, rounds, values, strict=True)


def tally(network: Network, blocks: Iterable[Block]) -> Health:
    """From health records."""
    counts = np.zeros((len(network), record.HEARD), np.int64)
    epochs = np.zeros(len(network), np.int64)
    heard, rounds = np.zeros((2, len(network.senders)))
    level, starts = 0, network.adjacency.indptr
    for block in blocks:
        level = int(mapped(plan.level, block.plan[block.first == 0]).max(initial=level))
        for node, first, count, length, values in _sums(block):
            if first == 0:
                counts[node] += values[: record.HEARD]
                epochs[node] += count
                values, first = values[record.HEARD :], record.HEARD
            at = starts[node] + first - record.HEARD
            heard[at : at + len(values)] += values
            rounds[at : at + len(values)] += length
    with np.errstate(invalid="ignore"):
        staleness = counts[:, record.STALENESS] / 16 / epochs
        delivery = heard / rounds
    counters: dict[str, Ints] = {name: counts[:, at] for name, at in COUNTERS.items()}
    return Health(network, counters, epochs, staleness, delivery, level, rounds)
