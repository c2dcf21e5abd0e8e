"""The keys of [task] that average, regression and budget share."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fieldmesh.contract import Blueprint
from fieldmesh.project import Project, Section
from fieldmesh.project.network import Network
from fieldmesh.tables.ids import IdLookup

_Share = Annotated[float, Field(ge=0.01, le=1)]


class AgreementSettings(Section):
    """The keys that these tasks share."""

    rounds: int | None = Field(None, ge=1, le=0xFFFF)
    tolerance: float | None = Field(None, gt=0)
    active: _Share | dict[str, _Share] = 1.0  # the share of rounds in which a node works: for all, or by id

    @property
    def least_active(self) -> float:
        return min(self.active.values(), default=1.0) if isinstance(self.active, dict) else self.active


def set_activity(
    project: Project, network: Network, blueprint: Blueprint, settings: AgreementSettings, synchronous: bool
) -> None:
    given = settings.active
    active = np.full(len(network), 1.0 if isinstance(given, dict) else given)
    lookup = IdLookup([*network.ids, *map(str, project.settings.network.exclude)])
    for name, share in given.items() if isinstance(given, dict) else ():
        node = lookup.find(name)
        if node is None:
            raise project.problem("task.active", f'there is no node "{name}". Use the ids of the node table.')
        active[node : node + 1] = share
    if (active == 1).all():
        return
    if synchronous:
        raise project.problem(
            "task.active", 'a synchronous method needs every node in every round. Set method = "amm".'
        )
    blueprint.arrays["active"] = active
    shares = " to ".join(f"{share:.0%}" for share in sorted({active.min(), active.max()}))
    blueprint.facts["Active"] = f"each node in {shares} of the rounds, at random"


def check_cost(project: Project, cost: str, width: float | None, method: str) -> None:
    if width and cost != "huber":
        raise project.problem("task.width", 'is for cost = "huber". Set that, or remove width.')
    if cost not in ("squared", "ridge") and method not in ("relaxed", "amm"):
        raise project.problem("task.method", f'the {cost} cost needs "relaxed" or "amm". Set one of them.')
