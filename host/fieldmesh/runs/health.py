"""What the radio met over a run, added up from the nodes' health records."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fieldmesh.arrays import Floats, Ints
from fieldmesh.project.network import Network
from fieldmesh_node import plan, record

_BATCH = 20_000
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


def _alike(rows: Iterable[tuple[int, int, int, int, bytes]]) -> Iterator[tuple[tuple[int, ...], list[bytes]]]:
    """Groups the data of rows that differ in nothing else, a batch at a time, to be summed at once."""
    rows = iter(rows)
    while True:
        groups: dict[tuple[int, ...], list[bytes]] = defaultdict(list)
        for node, first, agreed, length, data in islice(rows, _BATCH):
            groups[node, first, agreed, length, len(data)].append(data)
        if not groups:
            return
        yield from groups.items()


def tally(network: Network, rows: Iterable[tuple[int, int, int, int, bytes]]) -> Health:
    """From (node, first, plan, rounds, data) rows."""
    counts = np.zeros((len(network), record.HEARD), np.int64)
    epochs = np.zeros(len(network), np.int64)
    heard, rounds = np.zeros((2, len(network.senders)))
    level, starts = 0, network.adjacency.indptr
    for (node, first, agreed, length, _), parts in _alike(rows):
        values = np.frombuffer(b"".join(parts), "<u2").reshape(len(parts), -1).sum(axis=0, dtype=np.int64)
        if first == 0:
            counts[node] += values[: record.HEARD]
            epochs[node] += len(parts)
            level = max(level, plan.level(agreed))
            values, first = values[record.HEARD :], record.HEARD
        at = starts[node] + first - record.HEARD
        heard[at : at + len(values)] += values
        rounds[at : at + len(values)] += length * len(parts)
    with np.errstate(invalid="ignore"):
        staleness = counts[:, record.STALENESS] / 16 / epochs
        delivery = heard / rounds
    counters: dict[str, Ints] = {name: counts[:, at] for name, at in COUNTERS.items()}
    return Health(network, counters, epochs, staleness, delivery, level, rounds)
