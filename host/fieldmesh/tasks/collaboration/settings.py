"""The keys of [task] for kind = "collaboration"."""

from typing import Literal

from pydantic import Field

from fieldmesh.project import Section
from fieldmesh.project.settings import Texts


class Settings(Section):
    fusion: str | int | None = None  # the best connected node
    senders: Texts | None = None  # all nodes
    steps: int = Field(4, ge=1, le=64)
    channel: Literal["packets", "analogue"] = "packets"
    channel_noise: float | None = Field(None, ge=0)  # 1 on the analogue channel, 0 with packets

    # Columns of these names in the node table take precedence, node by node.
    channel_gain: float = 1.0
    energy: float = Field(1.0, ge=0)
    gain: float | None = None
    offset: float | None = None
    sensor_noise: float | None = Field(None, gt=0)

    # Whatever is left out of these, and of the three above, is fitted to the readings.
    mean: float | None = None
    variance: float | None = Field(None, gt=0)
    correlation: float | None = Field(None, ge=-0.9999, le=0.9999)
    learn_rows: int | None = Field(None, ge=10)

    gains: str | None = None  # a table of step, node, and gain or channel_gain
    outages: str | None = None  # a table of step, from, to
    truth: str | None = None  # a table with a column value, one row to each row of readings

    method: Literal["fast", "convex", "ccp", "penalty-ccp", "admm"] = "fast"
    constant: bool = False
    seed: int = Field(0, ge=0, lt=2**30)
    rounds: int | None = Field(None, ge=2, le=0xFFFF)
