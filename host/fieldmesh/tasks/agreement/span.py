"""`fieldmesh_node.tasks.agreement.span` on whole arrays."""

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Blueprint
from fieldmesh.contract.model import per_node
from fieldmesh.design.schedule import diameter
from fieldmesh.project.network import Network
from fieldmesh_node.tasks.agreement.base import ROUNDING
from fieldmesh_node.tasks.agreement.method import UNKNOWN
from fieldmesh_node.tasks.agreement.span import LOOSEST, SLACK, STRAY

_FINEST_UNIT = 2.0**-20  # in spreads
_NOISE = 16  # roundings of a pull that residuals at rest may amount to


def span_settings(spread: float, *, robust: bool, centred: bool = True, shrinks: bool = True) -> Floats:
    """The array "span" of a blueprint. `set_limits` completes it."""
    return np.array([spread * (_FINEST_UNIT if shrinks else 1), centred, robust, UNKNOWN, 0.0, 0])


def start_together(blueprint: Blueprint, network: Network) -> None:
    """Has all nodes start afresh in the round by which, without loss, each knows the whole span.

    Methods that take the whole step need that: a staggered start leaves their multipliers swinging for ever.
    """
    blueprint.arrays["span"][5] = diameter(network.adjacency)


def set_limits(blueprint: Blueprint, slack: bool) -> None:
    """Fills in what single precision allows, once the tolerance and the step are known."""
    noise = slack * _NOISE * ROUNDING * (1 + blueprint.scalars["rho"])
    blueprint.arrays["span"][3:5] = blueprint.tolerance / ROUNDING, noise / blueprint.scalars["rest"]


class Spans:
    """Every node's `offset`, `unit` and `strictness`. With no span in the design, they are the design's."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self._network, self._settings = network, blueprint.arrays.get("span")
        self._typical, self._spread = (
            blueprint.scalars.get("offset", 0.0),
            blueprint.scalars.get("spread", 1.0),
        )
        self.offset, self.unit = np.full(len(network), self._typical), np.full(len(network), self._spread)
        self.strictness: Floats | float = 1.0
        self._agreed = True

    def begin(self, readings: Floats) -> None:
        """`readings` is (N,), with NaN for none."""
        if self._settings is not None:
            self._adopt(np.nan_to_num(readings, nan=UNKNOWN), np.nan_to_num(readings, nan=-UNKNOWN))

    def empty(self) -> Bools | bool:
        return self._settings is not None and self._low > self._high

    def hear(self, heard: Bools, round: int) -> tuple[Bools, Bools | None]:
        """The links whose frames can be used, and the nodes that must start afresh, if any must."""
        together = self._settings is not None and round == self._settings[5]
        if self._agreed and not together:
            return heard, None
        network, low, high = self._network, self._low, self._high
        lows, highs = low[network.senders], high[network.senders]
        same = (lows == low[network.receivers]) & (highs == high[network.receivers])
        self._adopt(
            np.minimum(low, per_node(network, np.minimum, np.where(heard, lows, UNKNOWN), 0)),
            np.maximum(high, per_node(network, np.maximum, np.where(heard, highs, -UNKNOWN), 0)),
        )
        return heard & same, (self._low != low) | (self._high != high) | together

    def _adopt(self, low: Floats, high: Floats) -> None:
        assert self._settings is not None
        least_unit, centred, robust, ceiling, floor, _ = self._settings
        self._low: Floats = low
        self._high: Floats = high
        self._agreed = not (np.ptp(low) or np.ptp(high))
        offset, unit = ((low + high) / 2, (high - low) / 2) if centred else (0 * low, np.maximum(-low, high))
        reach = STRAY * self._spread
        strays = (
            bool(robust) & (unit > reach) & (low - reach < self._typical) & (self._typical < high + reach)
        )
        self.offset = np.where(strays | (low > high), self._typical, offset).astype("f").astype(float)
        self.unit = np.maximum(np.where(low > high, self._spread, np.where(strays, reach, unit)), least_unit)
        wanted = self._spread / self.unit * (np.abs(self.offset) < ceiling)
        self.strictness = np.minimum(LOOSEST, np.maximum(wanted, np.minimum(floor, SLACK * wanted)))
