"""The keys of [task] for kind = "regression"."""

from typing import Literal

from pydantic import Field

from fieldmesh.project.settings import Texts
from fieldmesh.tasks.agreement.settings import AgreementSettings


class Settings(AgreementSettings):
    data: str | None = None  # a table of each node's rows; without it the target is the node's reading
    target: str | None = None
    features: Texts | None = None  # columns of `data`, or else of the node table
    batch: str | None = None  # a column of `data` that says to which epoch a row belongs
    intercept: bool = True
    constraints: str | None = None
    noise: float | None = Field(None, gt=0)  # of a target, to weigh it against constraints with noise
    cost: Literal["squared", "huber", "ridge", "lasso"] = "squared"
    width: float | None = Field(None, gt=0)  # Huber's cost is quadratic up to this residual
    penalty: float | None = Field(None, gt=0)  # the weight of the ridge or the lasso
    method: Literal["relaxed", "amm", "sync-amm-1", "sync-amm-2", "bi-admm"] = "relaxed"
