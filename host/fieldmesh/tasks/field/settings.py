"""The keys of [task] for kind = "field"."""

from typing import Annotated, Literal

from pydantic import Field

from fieldmesh.project import Section


class Settings(Section):
    by_quantity = ("basis", "rank", "learn_from", "cost", "width", "alarm", "sensors", "step", "tolerance")

    basis: str | None = None  # plane where there are positions, otherwise constant
    rank: int | None = Field(None, ge=1)
    learn_rows: int | None = Field(None, ge=0)
    learn_from: str | list[str] | None = None  # collected runs, in place of the replayed readings
    cost: Literal["squared", "absolute", "huber", "sparse"] = "squared"
    width: float | None = Field(None, gt=0)
    alarm: Annotated[float, Field(gt=0)] | Literal["auto"] | None = None
    sensors: int | None = Field(None, ge=1)
    method: Literal["sums", "gather", "projection", "dispo", "edispo", "auto"] = "sums"
    step: float | None = Field(None, gt=0)
    diminishing: bool = False
    weights: Literal["auto", "exact", "cvxpy", "metropolis", "sparse"] = "auto"
    standby: bool = True
    rounds: int | None = Field(None, ge=1, le=0xFFFF)
    tolerance: float | None = Field(None, gt=0)
