"""The network as it is now: each node's latest result, and whether that is overdue."""

import time
from dataclasses import dataclass

from fieldmesh.contract import Design
from fieldmesh.live.results import Result

_GRACE_S = 10.0  # for a result's way to the cable
_MOST_STRETCH = 4  # epochs lengthen under loss


@dataclass(frozen=True)
class NodeState:
    result: Result | None = None
    current: bool = False  # whether the result is of the present, and the next is not overdue


class Present:
    def __init__(self, design: Design, epoch_s: float) -> None:
        """`epoch_s` is how long an epoch should take on this computer's clock."""
        self._planned_s = self._epoch_s = epoch_s
        self._latest: list[Result | None] = [None] * len(design.network)
        self._came = [0.0] * len(design.network)  # on the monotonic clock, as all times here
        self._newest, self._newest_came = -2, 0.0
        self._started = time.monotonic()

    @property
    def patience_s(self) -> float:
        return 1.5 * self._epoch_s + _GRACE_S

    @property
    def has_waited(self) -> bool:
        """Whether every node has had the time to be heard."""
        return time.monotonic() - self._started > self.patience_s

    def take(self, result: Result, age_s: float = 0.0) -> None:
        came, before = time.monotonic() - age_s, self._latest[result.node]
        if result.epoch > self._newest:
            if result.epoch == self._newest + 1:
                self._epoch_s = min(
                    max(came - self._newest_came, self._planned_s), _MOST_STRETCH * self._planned_s
                )
            self._newest, self._newest_came = result.epoch, came
        if before is None or result.epoch >= before.epoch:
            self._latest[result.node] = result
            self._came[result.node] = came

    def states(self) -> list[NodeState]:
        oldest = time.monotonic() - self.patience_s
        # A result that has only just come is still old, if the network is many epochs further.
        first = self._newest - self.patience_s / self._planned_s
        return [
            NodeState(result, result is not None and came >= oldest and result.epoch >= first)
            for result, came in zip(self._latest, self._came, strict=True)
        ]
