"""The keys of [task] for kind = "precoding"."""

from typing import Literal

from pydantic import Field, field_validator

from fieldmesh.project import Section


class Settings(Section):
    channels: str | None = None  # an NPZ or MAT file; without it, the hexagonal layout
    variable: str | None = None
    axes: str = "QIRT"
    users_per_site: int = Field(3, ge=1, le=16)
    transmit_antennas: int = Field(4, ge=1, le=64)
    receive_antennas: int = Field(2, ge=1, le=64)
    seed: int = Field(0, ge=0)

    # Each may come from the channels' file instead. The library checks their values.
    power: float | list[float] | None = None
    leakage_limit: float | None = None
    noise: float | list[float] | None = None
    alpha: float | None = None
    fronthaul: float | list[float] | None = None

    streams: int = Field(1, ge=1)
    method: Literal["central", "distributed", "cvxpy"] = "central"
    recovery: Literal["eigenvector", "randomisation"] = "eigenvector"
    samples: int = Field(200, ge=1, le=100_000)
    shares: Literal["adaptive", "equal"] = "adaptive"
    exchanges: int = Field(1, ge=1, le=1000)
    step: Literal["proximal", "linear"] = "proximal"
    interference: Literal["priced", "frozen"] = "priced"
    tolerance: float | None = Field(None, ge=0, lt=1)
    max_steps: int | None = Field(None, ge=1)

    symbols: str | None = None  # an NPZ or MAT file; without it, generated QPSK
    block: int = Field(32, ge=1, le=4096)
    front_end: str | None = Field(None, pattern=r"\.py$")

    @field_validator("axes")
    @classmethod
    def _known_axes(cls, axes: str) -> str:
        letters = axes.strip().upper()
        if len(set(letters)) < len(letters) or not set("QI") <= set(letters) <= set("QIRT"):
            raise ValueError(
                'must give the order of the axes in letters, like "QIRT": Q transmitters, I users, R receive '
                "antennas, T transmit antennas. R or T may be left out for a single antenna"
            )
        return letters
