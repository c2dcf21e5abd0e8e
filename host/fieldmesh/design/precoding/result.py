"""What `precoders` returns."""

import os
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import ArrayLike

from fieldmesh.arrays import Bools, Complexes, Floats, Ints
from fieldmesh.design.export import save_arrays

from .problem import leakage_of, signal_of

# A link whose signal is below this part of its own worst leakage is there to interfere, not to serve.
# Limited fronthaul calls for such links.
_SERVING = 0.1


def received_powers(channels: Complexes, precoders: Complexes) -> Floats:
    """(Q, I, I): [q, i, j] is the power at user j of what transmitter q sends to user i."""
    return np.asarray((np.abs(channels[:, None] @ precoders[:, :, None]) ** 2).sum(axis=(3, 4)))


@dataclass(frozen=True)
class History:
    """The solver's way, before rank recovery, in the units of the objective."""

    step: Ints
    objective: Floats  # of the iterate as it stood, which may break limits
    feasible: Floats  # after scaling it back within the limits
    upper_bound: Floats
    violation: Floats  # the iterate's largest excess over a limit, as a fraction of that limit


@dataclass(frozen=True)
class Precoding:
    """Precoders that meet every limit, and what follows from them. Powers are in the caller's unit."""

    precoders: Complexes  # (Q, I, nT, B), for symbols of unit power on each stream
    objective: float  # of these very precoders
    upper_bound: float  # no precoders within the limits do better
    converged: bool  # the solver met its tolerance within its steps
    method: str
    history: History
    received: Floats  # (Q, I, I), as from `received_powers`
    power_limit: Floats  # (Q,)
    leakage_limit: float
    fronthaul_limit: Floats | None  # (Q,) in bit/s/Hz
    noise: Floats  # (I,)

    @property
    def gap(self) -> float:
        """At most this fraction of the optimum is missing."""
        return max(1.0 - self.objective / self.upper_bound, 0.0) if self.upper_bound > 0 else 0.0

    @property
    def signal(self) -> Floats:
        """(Q, I): the useful power that each transmitter delivers to each user."""
        return signal_of(self.received).copy()

    @property
    def leakage(self) -> Floats:
        """(I, I): [i, j] is the power of user i's streams at user j, from all transmitters."""
        return np.asarray(leakage_of(self.received).sum(axis=0))

    @property
    def power(self) -> Floats:
        """(Q,): the power that each transmitter spends."""
        return np.asarray((np.abs(self.precoders) ** 2).sum(axis=(1, 2, 3)))

    @property
    def serving(self) -> Bools:
        """(Q, I): who serves whom."""
        return np.asarray(self.signal > _SERVING * leakage_of(self.received).max(axis=2))

    @property
    def unserved(self) -> Ints:
        """The users whom no transmitter serves. The objective promises nobody a signal."""
        return np.flatnonzero(~self.serving.any(axis=0))

    @property
    def sinr(self) -> Floats:
        """(I,), as a ratio. The transmitters are not in phase, so their powers add."""
        return np.asarray(self._link_sinr().sum(axis=0))

    @property
    def rate(self) -> Floats:
        """(I,): log2(1 + SINR) in bit/s/Hz."""
        return np.log1p(self.sinr) / float(np.log(2))

    @property
    def fronthaul(self) -> Floats:
        """(Q,): the load on each transmitter's fronthaul in bit/s/Hz."""
        return np.asarray(np.log1p(self._link_sinr()).sum(axis=1) / np.log(2))

    def _link_sinr(self) -> Floats:
        signal = self.signal
        with np.errstate(divide="ignore"):  # without noise or interference it is infinite
            disturbance = self.noise + self.leakage.sum(axis=0)
            return np.asarray(np.divide(signal, disturbance, out=np.zeros_like(signal), where=signal > 0))

    def arrays(self) -> dict[str, ArrayLike]:
        """Everything that `save` writes, by name."""
        names = (
            "precoders objective upper_bound serving signal leakage leakage_limit power power_limit "
            "sinr rate fronthaul fronthaul_limit noise"
        )
        named = {name: getattr(self, name) for name in names.split()}
        named |= {f"history_{name}": column for name, column in asdict(self.history).items()}
        return {name: value for name, value in named.items() if value is not None}

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a .npz, .csv, .mat or .h file."""
        save_arrays(self.arrays(), path, overwrite)
