"""The collaboration problem, checked and rescaled so that no method depends on the user's units.

N sensors read x_k = h_k theta_k + noise at K times. M senders transmit z_k = W_k x_k and the fusion node
receives y_k = g_k . z_k + noise. After rescaling, both noises have variance one, every budget is one and
the prior's diagonal averages one. Weights are held one to a link and time, links sorted by sender.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design import checks
from fieldmesh.errors import ArgumentError


@dataclass(frozen=True)
class CheckedModel:
    """The arguments in the user's units, at their full shapes."""

    adjacency: Bools  # (K, M, N)
    observation_gains: Floats  # (K, N)
    channel_gains: Floats  # (K, M)
    prior: Floats  # (K, K)
    sensor_noise: Floats  # (N,)
    channel_noise: Floats  # (K,)
    energy: Floats  # (M,)


def checked_model(
    adjacency: ArrayLike,
    observation_gains: ArrayLike,
    channel_gains: ArrayLike,
    prior: ArrayLike,
    sensor_noise: ArrayLike,
    channel_noise: ArrayLike,
    energy: ArrayLike,
) -> CheckedModel:
    observation = checks.real_array("observation_gains", observation_gains, ("K", "N"))
    times, sensors = observation.shape
    try:
        changing = np.ndim(adjacency) == 3
    except ValueError:  # ragged rows, which the check below reports
        changing = False
    heard = checks.real_array("adjacency", adjacency, ("K", "M", "N") if changing else ("M", "N"))
    if heard.shape[-1] != sensors or (changing and len(heard) != times):
        raise ArgumentError(
            f"adjacency has shape {heard.shape}, but observation_gains has K = {times} times and "
            f"N = {sensors} sensors. adjacency must have shape (M, N) or (K, M, N)."
        )
    if ((heard != 0) & (heard != 1)).any():
        raise ArgumentError("adjacency must hold only 0 and 1, with 1 at [m, n] if sender m hears sensor n.")
    senders = heard.shape[-2]
    channel = checks.real_array("channel_gains", channel_gains, ("K", "M"))
    if channel.shape != (times, senders):
        raise ArgumentError(
            f"channel_gains has shape {channel.shape}, but observation_gains has K = {times} times and "
            f"adjacency has M = {senders} senders. channel_gains must have shape (K, M)."
        )
    model = CheckedModel(
        np.broadcast_to(heard != 0, (times, senders, sensors)),
        observation,
        channel,
        checks.positive_definite("prior", prior, times),
        checks.positive("sensor_noise", sensor_noise, (sensors,)),
        checks.non_negative("channel_noise", channel_noise, (times,)),
        checks.non_negative("energy", energy, (senders,)),
    )
    if model.channel_noise.any() and not model.channel_noise.all():
        raise ArgumentError("channel_noise must be above zero at every time, or zero at every time.")
    if heard.any() and not heard.diagonal(axis1=-2, axis2=-1).any():
        warnings.warn(
            "adjacency has an empty diagonal, so no sender uses its own reading. Add the identity.",
            stacklevel=3,
        )
    return model


class Performance(NamedTuple):
    distortion: float
    information: Floats  # J_k
    price: Floats  # c_k, the fall in distortion per unit of J_k
    receiver: Floats  # t_k, by which the fusion node multiplies y_k
    unused: Floats  # (K, N), h_k - t_k a_k: the part of the gains that the mixture leaves untapped


class CollaborationProblem:
    """The rescaled problem. `constant` asks for one weight per link, used whenever the link is up."""

    def __init__(self, model: CheckedModel, constant: bool = False) -> None:
        self.model, self.constant = model, constant
        self.times, _, self.sensors = model.adjacency.shape
        self.variance_unit = float(np.trace(model.prior)) / self.times
        self.prior = model.prior / self.variance_unit
        self.channel_noise = float(model.channel_noise.any())
        noise = model.channel_noise if self.channel_noise else np.ones(self.times)
        channel = model.channel_gains * np.sqrt(model.energy / noise[:, None])

        # A sender without budget, or which never reaches the fusion node, stays silent.
        row, self.sensor = np.nonzero(model.adjacency.any(axis=0) & (abs(channel).sum(axis=0) > 0)[:, None])
        self.rows, self.first_link, self.sender = np.unique(row, return_index=True, return_inverse=True)
        self.links, self.senders = len(row), len(self.rows)
        self.up: Bools = model.adjacency[:, row, self.sensor]
        if not constant:
            self.up &= channel[:, row] != 0
        self.link_channel: Floats = channel[:, row] * self.up
        self._cell: Ints = (np.arange(self.times)[:, None] * self.sensors + self.sensor).ravel()
        observation = model.observation_gains * np.sqrt(self.variance_unit / model.sensor_noise)
        self.observation: Floats = observation * (self.per_sensor(self.up.astype(float)) > 0)
        self.link_observation: Floats = self.observation[:, self.sensor] * self.up
        self.variances: Floats = np.diag(self.prior)[:, None]

    def per_sender(self, on_links: Floats) -> Floats:
        """Sums over each sender's links, along the last axis."""
        return np.add.reduceat(on_links, self.first_link, axis=-1)

    def per_sensor(self, on_links: Floats) -> Floats:
        """Sums over each sensor's links: (K, L) to (K, N)."""
        sums = np.bincount(self._cell, on_links.ravel(), self.times * self.sensors)
        return np.asarray(sums, dtype=float).reshape(self.times, self.sensors)

    def energy(self, weights: Floats) -> Floats:
        """The share of its budget that each sender spends at each time."""
        signal = self.per_sender(weights * self.link_observation)
        return self.per_sender(weights**2) + self.variances * signal**2

    def within_budgets(self, weights: Floats) -> Floats:
        weights = weights * self.up
        excess: Floats = np.maximum(self.energy(weights).sum(axis=0), 1)
        return weights / np.sqrt(excess)[self.sender]

    def score(self, weights: Floats) -> Performance:
        mixture = self.per_sensor(weights * self.link_channel)
        signal = np.einsum("kn,kn->k", mixture, self.observation)
        noise = np.einsum("kn,kn->k", mixture, mixture) + self.channel_noise
        receiver = signal / np.maximum(noise, np.finfo(float).tiny)
        information = receiver * signal
        covariance = error_covariance(self.prior, information)
        price = np.einsum("kl,kl->k", covariance, covariance)
        unused = self.observation - receiver[:, None] * mixture
        return Performance(float(covariance.trace()), information, price, receiver, unused)

    def gradient(self, score: Performance) -> Floats:
        slope = (-2 * score.price * score.receiver)[:, None] * score.unused
        return slope[:, self.sensor] * self.link_channel

    def random_start(self, seed: int) -> Floats:
        """The paper's uniform draw, signed so that every sensor adds to the signal. One row if constant."""
        matched = self.link_channel * self.link_observation
        if self.constant:
            matched = matched.sum(axis=0, keepdims=True)
        return np.copysign(np.random.default_rng(seed).uniform(size=matched.shape), matched)

    def in_user_units(self, weights: Floats) -> Floats:
        """The (K, M, N) array that a user applies to readings."""
        row = self.rows[self.sender]
        full = np.zeros(self.model.adjacency.shape)
        full[:, row, self.sensor] = weights * np.sqrt(
            self.model.energy[row] / self.model.sensor_noise[self.sensor]
        )
        return full

    @cached_property
    def energy_blocks(self) -> list[Floats]:
        """For constant weights: each sender's energy is w' Q w over its own links, with this Q."""
        signals = np.split(np.sqrt(self.variances) * self.link_observation, self.first_link[1:], axis=1)
        times_up = np.split(self.up.sum(axis=0), self.first_link[1:])
        return [np.diag(up) + signal.T @ signal for up, signal in zip(times_up, signals, strict=True)]


def error_covariance(prior: Floats, information: Floats) -> Floats:
    """(prior^-1 + diag information)^-1, without inverting a prior that may be nearly singular."""
    return np.linalg.solve(np.eye(len(prior)) + prior * information, prior)
