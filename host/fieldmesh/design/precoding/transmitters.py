"""One transmitter's part in the distributed methods: Algorithms 1 and 2 of Servetnyk and Fung, corrected.

A transmitter keeps a price for each leakage limit and a share of each. In a step it improves its own
covariances at those prices, raises the prices of the limits whose share it overran, and tells its
neighbours its prices and its slack. It learns nothing else of them: no channels and no precoders.

For speed one object holds any number of transmitters, along the first axis of every array. No operation
here crosses that axis, so a row is computed from its own channels and its own inbox alone.
"""

from dataclasses import dataclass

import numpy as np

from fieldmesh.arrays import Floats

from .local_steps import PRICE_STEP, LinearStep, ProximalStep
from .problem import PrecodingProblem, combine, leakage_of, signal_of

# With equal shares, each price keeps pulling away from its neighbours' by one price step, which must
# therefore fade. It has halved after this many steps.
_EQUAL_SHARES_HALVING = 80

# The fronthaul price follows the excess load by proportional and integral control.
_PROPORTIONAL, _INTEGRAL = 0.16, 0.008
_REWARD_SMOOTHING = 0.05  # faster rewards make the network oscillate
_FULL_RANK_STEPS = 300  # under limited fronthaul, links then keep only the rank that they may end with

_USUAL_PRICE = 20.0  # steps grow in proportion once a price passes this
_RESCALING = 0.05  # the part of that growth made in one step


@dataclass(frozen=True)
class StepRule:
    streams: int = 1
    adaptive_shares: bool = True
    proximal: bool = True
    priced_interference: bool = True


class Transmitters:
    """A message has 2 I + 1 rows of I numbers: prices, slack, and rewards for interference."""

    def __init__(self, own: PrecodingProblem, network_size: int, rule: StepRule) -> None:
        self._own, self._network_size, self._rule = own, network_size, rule
        self._others = 1.0 - np.eye(own.users)
        self._steps = 0
        self.local = ProximalStep(own) if rule.proximal else LinearStep(own)
        self.prices: Floats = np.tile(self._others, (own.transmitters, 1, 1))
        self.shares = self.prices / network_size
        self._leakage: Floats = np.zeros_like(self.prices)

        self._integral = np.zeros(own.transmitters)
        self._signal_prices = np.zeros((own.transmitters, own.users))
        self._offered_rewards = np.zeros_like(self._signal_prices)
        self._mean_rewards: Floats = np.zeros_like(self._signal_prices)

    def step(self) -> Floats:
        """Improve the covariances and the prices. Returns the message for the neighbours."""
        own, rule = self._own, self._rule
        self._steps += 1
        weights = self.prices - self._network_size * self._mean_rewards[:, None, :] * self._others
        net_gains = own.gains * (1.0 - self._signal_prices)[..., None, None] - combine(own.gains, weights)
        cut_rank = own.capacity_nats is not None and self._steps > _FULL_RANK_STEPS
        received = own.received(self.local.take(net_gains, rule.streams if cut_rank else None))
        if own.capacity_nats is not None:
            self._price_fronthaul(own.capacity_nats, signal_of(received))

        self._leakage = leakage_of(received)
        slack = self.shares - self._leakage
        unused = slack if rule.adaptive_shares else self._others / self._network_size - self._leakage
        prices = np.maximum(self.prices - self._price_step() * unused, 0.0)
        return np.concatenate([prices, slack, self._mean_rewards[:, None]], axis=1)

    def hear(self, averaged: Floats) -> None:
        """Take in the weighted average of the own message and the neighbours'."""
        users = self._own.users
        self.prices = averaged[:, :users]
        self.shares = self._leakage + averaged[:, users:-1]
        self._mean_rewards = averaged[:, -1]
        if isinstance(self.local, ProximalStep) and self._own.capacity_nats is None:
            # Deep nulls are dear, and steps of a fixed size would take too long to reach their prices.
            wanted = np.maximum(self.prices.max(axis=(1, 2)) / _USUAL_PRICE, 1.0)
            self.local.rescale(self.local.price_scale ** (1.0 - _RESCALING) * wanted**_RESCALING)

    def _price_step(self) -> Floats | float:
        if isinstance(self.local, LinearStep):
            return self.local.price_step
        step = PRICE_STEP * self.local.price_scale[:, None, None]
        if self._rule.adaptive_shares:
            return step
        return step / (1.0 + self._steps / _EQUAL_SHARES_HALVING)

    def _price_fronthaul(self, capacity_nats: Floats, signal: Floats) -> None:
        """Charge each signal for the load that it adds, by the tangent of the rate at this point."""
        assert isinstance(self.local, ProximalStep)
        # The averaged slack tracks the network's mean slack, so it tells the interference for free.
        leakage = self._others - self._network_size * (self.shares - self._leakage)
        disturbance = self._own.noise + np.clip(leakage.sum(axis=1), 0.0, self._own.users - 1)

        # An overshoot is charged along the tangent at the limit; the logarithm would make light of it.
        signal = np.maximum(signal, 0.0)
        allowed = np.minimum(signal, disturbance * np.expm1(capacity_nats)[:, None])
        total = disturbance + allowed
        excess = (np.log(total / disturbance) + (signal - allowed) / total).sum(axis=1) - capacity_nats
        signal_per_nat = np.average(total, axis=1, weights=allowed + 1e-12)
        # The change of price that would remove the excess in one step.
        remedy = excess * signal_per_nat / np.maximum(self.local.signal_response, 1e-30)
        self._integral = np.maximum(self._integral + _INTEGRAL * remedy, 0.0)
        price = np.maximum(self._integral + _PROPORTIONAL * remedy, 0.0)
        self._signal_prices = (price * signal_per_nat)[:, None] / total

        if self._rule.priced_interference:
            # Interference at a user lowers its rate and so frees fronthaul, which is worth paying for.
            worth = self._signal_prices * allowed / disturbance
            change = _REWARD_SMOOTHING * (worth - self._offered_rewards)
            self._offered_rewards = self._offered_rewards + change
            self._mean_rewards = self._mean_rewards + change
