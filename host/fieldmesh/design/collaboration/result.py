"""What `collaboration_weights` returns, worked out afresh from the weights in the user's units."""

import os
from dataclasses import dataclass, field

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.design.collaboration.problem import CheckedModel, error_covariance
from fieldmesh.design.export import save_arrays
from fieldmesh.errors import FieldmeshError


@dataclass(frozen=True, eq=False)
class CollaborationWeights:
    """Sender m transmits `weights[k, m] @ readings` at time k; the estimate is `estimator @ received`."""

    weights: Floats = field(repr=False)  # (K, M, N)
    distortion: float  # the expected squared error, summed over the K times
    lower_bound: float  # no weights within the limits have a smaller distortion
    method: str
    estimator: Floats = field(repr=False)  # (K, K)
    error_covariance: Floats = field(repr=False)  # (K, K)
    energy_used: Floats = field(repr=False)  # (M,)
    history: Floats = field(repr=False)  # the distortion after each iteration

    @property
    def gap(self) -> float:
        """The distortion exceeds the optimum by at most this share of itself."""
        return 1 - self.lower_bound / self.distortion

    def arrays(self) -> dict[str, Floats]:
        """What `save` writes."""
        names = ("weights", "estimator", "error_covariance", "energy_used", "distortion", "lower_bound")
        return {name: np.asarray(getattr(self, name)) for name in names}

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a .npz, .csv, .mat or C header (.h) file."""
        save_arrays(self.arrays(), path, overwrite)


def checked_result(
    model: CheckedModel, weights: Floats, lower_bound: float, method: str, history: Floats
) -> CollaborationWeights:
    gains = model.observation_gains
    energy_used = np.diag(model.prior) @ np.einsum("kmn,kn->km", weights, gains) ** 2
    energy_used += np.einsum("kmn,kmn,n->m", weights, weights, model.sensor_noise)
    mixture = np.einsum("km,kmn->kn", model.channel_gains, weights)
    signal = (mixture * gains).sum(axis=1)
    noise = mixture**2 @ model.sensor_noise + model.channel_noise
    receiver = signal / np.where(noise > 0, noise, 1)
    covariance = error_covariance(model.prior, receiver * signal)
    distortion = float(covariance.trace())
    checks = {
        "a finite distortion": np.isfinite(distortion) and distortion > 0,
        "the energy budgets": (energy_used <= model.energy).all(),
        "the adjacency": not weights.any(where=~model.adjacency),
        "its own lower bound": lower_bound <= distortion * (1 + 1e-7),
    }
    for limit, met in checks.items():
        if not met:
            raise FieldmeshError(
                f"Method {method!r} gave weights that fail the check on {limit}. Look for gains, noise or "
                "energy of extreme size, and for a prior that is nearly singular."
            )
    return CollaborationWeights(
        weights,
        distortion,
        min(lower_bound, distortion),
        method,
        covariance * receiver,
        covariance,
        energy_used,
        history,
    )
