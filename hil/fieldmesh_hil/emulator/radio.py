"""An emulated ESP-NOW broadcast medium: loss per directed link, outages, airtime and collisions.

There is no carrier sense: two frames that overlap at a receiver destroy each other, and a node that
is sending hears nothing. That is harsher than the real radio, and shows a schedule's faults.
"""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.project.network import Network, chain
from fieldmesh_node.frame import MAX_SIZE, airtime_us

RING_OVERHEAD = 14  # bytes that ESP-NOW's receive buffer holds beside each frame

# Given each link's sender and receiver: which links are affected, their extra loss, and its outages' length.
Impairment = Callable[[Ints, Ints], tuple[Bools, float, float | None]]


@dataclass(slots=True)
class _Link:
    """One direction between two nodes, as a Markov chain of two states (Gilbert's model of loss).

    Whether a frame arrives depends on whether the one before it did, so losses come in runs.
    """

    receiver: int
    chance: float  # that the next frame arrives; at first, the link's mean delivery
    after_arrival: float  # what that chance becomes once a frame has arrived
    after_loss: float  # and once one was lost


class Radio:
    def __init__(self, network: Network, random: Random) -> None:
        self._network, self._random = network, random
        self._links = network.delivery.tocoo()
        self._busy_until = [0] * len(network)  # per receiver
        self._spoilt_until = [0] * len(network)  # frames that began before this have collided
        self.collisions = 0
        self.impair([])

    def impair(self, impairments: list[Impairment]) -> None:
        """Sets the loss on top of the network's own."""
        senders, receivers = self._links.coords
        delivery: Floats = self._links.data.astype(float)
        burst = np.full(len(delivery), self._network.burst or 1.0)
        for impairment in impairments:
            affected, loss, length = impairment(senders, receivers)
            delivery[affected] *= 1 - loss
            burst[affected] = np.maximum(burst[affected], length or 1.0)
        alive = delivery > 0
        after_arrival, after_loss = chain(delivery[alive], burst[alive])
        # Per sender: whose radio its frames occupy, its own among them.
        self._hearers: list[list[int]] = [[node] for node in range(len(self._network))]
        self._links_from: list[list[_Link]] = [[] for _ in range(len(self._network))]
        columns = (senders[alive], receivers[alive], delivery[alive], after_arrival, after_loss)
        for sender, receiver, *chances in zip(*(column.tolist() for column in columns), strict=True):
            self._hearers[sender].append(receiver)
            self._links_from[sender].append(_Link(receiver, *chances))

    def send(self, sender: int, size: int, now: int) -> int:
        """Puts a frame on the air, and returns when it ends."""
        if not 0 < size <= MAX_SIZE:
            raise ValueError(f"ESP-NOW carries 1 to {MAX_SIZE} bytes, not {size}")
        end = now + airtime_us(size)
        busy = self._busy_until
        for hearer in self._hearers[sender]:
            if busy[hearer] > now:
                self._spoilt_until[hearer] = busy[hearer] = max(busy[hearer], end)
            else:
                busy[hearer] = end
        return end

    def receivers(self, sender: int, began: int) -> list[int]:
        """Who got the frame that `sender` began to send at `began`, and that has just ended."""
        draw, spoilt, reached = self._random.random, self._spoilt_until, []
        for link in self._links_from[sender]:
            if draw() < link.chance:
                link.chance = link.after_arrival
                receiver = link.receiver
                if spoilt[receiver] <= began:
                    reached.append(receiver)
                else:
                    self.collisions += 1
            else:
                link.chance = link.after_loss
        return reached
