"""How a transmitter improves its own covariances, given the gain of each link net of all prices.

Both rules treat each transmitter (the first axis) on its own. They keep `covariances`, the answer so far,
and `subgradients`, the multipliers of the alpha term, and return the point at which prices are updated.
"""

import numpy as np

from fieldmesh.arrays import Complexes, Floats

from .problem import PrecodingProblem, adjoint, combine, outer

# Step sizes are in leakage limits and power budgets, where prices come out at about 1.
PRICE_STEP = 2.0
_LINEAR_PRICE_STEP = 3.0
_LINEAR_SUBGRADIENT_STEP = 3.0
_SUBGRADIENT_STEP = 0.3
_POWER_WEIGHT, _SIGNAL_WEIGHT = 0.3, 0.5
_LEAST_STIFFNESS = 0.3


class ProximalStep:
    """A projected gradient step, with prices taken at the extrapolated point 2 X(new) - X(old).

    Each link steps in coordinates X = T Y T^H that whiten what limits it: the leakage it can cause, its
    power and, under limited fronthaul, its signal. There a step of fixed size is safe and useful however
    strong or uneven the channels are.
    """

    def __init__(self, own: PrecodingProblem) -> None:
        self._alpha = own.alpha[:, None, None, None]
        # Each weight is such that one step moves its quantity by about the size of its limit.
        strongest = np.maximum(np.linalg.eigvalsh(own.gains)[..., -1].max(axis=1), 1e-30)
        power_weight = _POWER_WEIGHT * np.sqrt(strongest)[:, None, None]
        weights = np.tile(1.0 - np.eye(own.users), (own.transmitters, 1, 1))
        if own.capacity_nats is not None:
            allowed_signal = np.expm1(own.capacity_nats)[:, None, None] * own.noise
            weights += _SIGNAL_WEIGHT * np.eye(own.users) / np.sqrt(allowed_signal)
        exposure, directions = np.linalg.eigh(combine(own.gains, weights))
        exposure = np.maximum(exposure, 0.0) + power_weight
        self._whiten = directions / np.sqrt(exposure)[..., None, :]
        self._axis_power = 1.0 / exposure

        # The step is the inverse of how fast the prices answer it: the largest eigenvalue of the Gram
        # matrix of the whitened gains.
        stiffness = np.empty(own.gains.shape[:2])
        signal_stiffness = np.empty_like(stiffness)
        for user in range(own.users):
            whiten = self._whiten[:, user, None]
            flat = (adjoint(whiten) @ own.gains @ whiten).reshape(*stiffness.shape, -1)
            signal_stiffness[:, user] = np.linalg.norm(flat[:, user], axis=1) ** 2
            flat[:, user] = 0.0
            stiffness[:, user] = np.linalg.norm(flat, ord=2, axis=(1, 2)) ** 2
        step = 1.0 / (PRICE_STEP * np.maximum(stiffness, _LEAST_STIFFNESS))
        self._step = step[..., None, None]
        self._subgradient_step = _SUBGRADIENT_STEP * exposure[..., :1, None] ** 2 / self._step
        self.signal_response: Floats = (step * signal_stiffness).max(axis=1)  # per unit of its price

        self.price_scale: Floats = np.ones(own.transmitters)
        self._whitened = np.zeros_like(own.gains)
        self._power_price: Floats = np.zeros(own.transmitters)
        self.covariances = np.zeros_like(own.gains)
        self.subgradients = np.zeros_like(own.gains)

    def rescale(self, price_scale: Floats) -> None:
        """Suit prices of this size, (Q,): they take longer steps, and the covariances shorter ones."""
        change = (price_scale / self.price_scale)[:, None, None, None]
        self._step, self._subgradient_step = self._step / change, self._subgradient_step * change
        self.price_scale = price_scale

    def take(self, net_gains: Complexes, rank: int | None = None) -> Complexes:
        power_charge = self._power_price[:, None, None, None] * np.eye(net_gains.shape[-1])
        slope = adjoint(self._whiten) @ (net_gains - self.subgradients - power_charge) @ self._whiten
        values, vectors = np.linalg.eigh(self._whitened + self._step * slope)
        if rank:
            values, vectors = values[..., -rank:], vectors[..., -rank:]
        roots = vectors * np.sqrt(self._fit_power(values, vectors))[..., None, :]
        self._whitened = outer(roots)
        before, self.covariances = self.covariances, outer(self._whiten @ roots)
        ahead = 2.0 * self.covariances - before
        if self._alpha.any():
            self.subgradients = _clip(self.subgradients + self._subgradient_step * ahead, self._alpha)
        return ahead

    def _fit_power(self, values: Floats, vectors: Complexes) -> Floats:
        """Water-filling: change the price of power until these eigenvalues, cut at zero, fit the budget.

        The eigenvectors are those of the old price, which is exact once the price has settled.
        """
        costs = (self._axis_power[..., None] * np.abs(vectors) ** 2).sum(axis=2)
        rates = self._step[..., 0] * costs
        order = np.argsort((-values / rates).reshape(len(values), -1), axis=1)
        spent, saved = (
            np.take_along_axis((costs * each).reshape(order.shape), order, axis=1).cumsum(axis=1)
            for each in (values, rates)
        )
        change = np.maximum(((spent - 1.0) / saved).max(axis=1), -self._power_price)
        self._power_price = self._power_price + change
        return np.asarray(np.maximum(values - change[:, None, None] * rates, 0.0))


class LinearStep:
    """The paper's step (9): all power on the best eigenvector of the best link, or none at all.

    These iterates jump for ever. The answer is their average, with step n weighted by n.
    """

    def __init__(self, own: PrecodingProblem) -> None:
        self._alpha = own.alpha[:, None, None, None]
        self._steps = 0
        self.covariances = np.zeros_like(own.gains)
        self.subgradients = np.zeros_like(own.gains)

    @property
    def price_step(self) -> float:
        return float(_LINEAR_PRICE_STEP / np.sqrt(self._steps))

    def take(self, net_gains: Complexes, rank: int | None = None) -> Complexes:
        self._steps += 1
        slope = net_gains - self.subgradients
        tops = np.linalg.eigvalsh(slope)[..., -1]
        chosen = np.arange(len(tops)), tops.argmax(axis=1)
        iterate = np.zeros_like(slope)
        iterate[chosen] = outer(
            np.linalg.eigh(slope[chosen])[1][..., -1:] * (tops[chosen] > 0)[:, None, None]
        )
        self.covariances = self.covariances + 2.0 / (self._steps + 1) * (iterate - self.covariances)
        if self._alpha.any():
            moved = self.subgradients + _LINEAR_SUBGRADIENT_STEP * self.price_step * self._alpha * iterate
            self.subgradients = _clip(moved, self._alpha)
        return iterate


def _clip(matrices: Complexes, modulus: Floats) -> Complexes:
    return matrices * (modulus / np.maximum(np.abs(matrices), modulus))
