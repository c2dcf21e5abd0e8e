"""The keys of [task] for kind = "budget"."""

from typing import Literal

from fieldmesh.tasks.agreement.settings import AgreementSettings


class Settings(AgreementSettings):
    total: float | dict[str, float]  # with `costs`: one number for all goods, or one for each by name
    at_most: bool = False  # whether the shares may add up to less
    min: float | None = None  # for nodes with none in the node table
    max: float | None = None
    costs: str | None = None  # a table that makes this an exchange of several goods
    method: Literal["relaxed", "ddbi-admm"] = "relaxed"
