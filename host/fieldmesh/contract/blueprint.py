"""A task's share of a design."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.contract.work import Work


@dataclass(eq=False)
class Blueprint:
    """What a task has worked out for a network. It is stored in designs and runs, so it holds only data."""

    firmware: str  # a built-in algorithm's name, a .py file in the project's folder, or "" for none
    rounds: int  # of work in an epoch, at most; exactly, if the project names `rounds`
    payload_bytes: int  # the most that a node sends in a frame
    names: list[str]  # of the values in a node's result; the first is its estimate
    tolerance: float  # a settled value is right if it is this close to the central one
    window: int = 1  # quiet rounds in a row that count as being at rest
    self_certain: bool = False  # a quiet node is right, whatever the others do: no evidence need spread
    adapts: bool = True  # whether epochs may lengthen when the network meets more loss than expected
    state_bytes: int = 0  # a node's largest working memory, apart from its parameters
    spare: list[int] = field(default_factory=list)  # nodes, any one of which the task can do without
    stretch: list[float] = field(default_factory=list)  # per node, or empty: factor on rounds without it
    scalars: dict[str, Any] = field(default_factory=dict)  # the task's own; must suit JSON
    arrays: dict[str, Any] = field(default_factory=dict)  # the task's own numpy arrays
    facts: dict[str, str] = field(default_factory=dict)  # printed by `design`, shown in the report
    warnings: list[str] = field(default_factory=list)
    unnamed: int = 0  # values that follow the named ones in a result, for `HostTask.refined`
    work: Work = field(default_factory=Work)  # processor time; `design` makes room for it
    parts: dict[str, "Blueprint"] = field(default_factory=dict)  # by quantity, where there are several
    usual_rounds: int = 0  # within which nearly every epoch is done; 0 if that is not known
    floods: bool = False  # whether every node learns every reading, and can do without any of them

    @property
    def stretch_eighths(self) -> NDArray[np.uint8]:
        """`stretch`, as a config holds it."""
        return np.array(np.minimum(255, np.ceil(8 * np.array(self.stretch))), np.uint8)

    @property
    def result_size(self) -> int:
        return len(self.names) + self.unnamed


def stored_form(blueprint: Blueprint, prefix: str = "task.") -> tuple[dict[str, Any], dict[str, Any]]:
    """What suits JSON, and the arrays by name."""
    text = {
        f.name: getattr(blueprint, f.name) for f in fields(blueprint) if f.name not in ("arrays", "parts")
    }
    text["work"] = asdict(blueprint.work)
    arrays = {prefix + name: np.asarray(values) for name, values in blueprint.arrays.items()}
    for index, (quantity, part) in enumerate(blueprint.parts.items()):
        text.setdefault("parts", {})[quantity], own = stored_form(part, f"part{index}.")
        arrays |= own
    return text, arrays


def from_stored_form(text: dict[str, Any], arrays: dict[str, Any], prefix: str = "task.") -> Blueprint:
    own = {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
    parts = {
        quantity: from_stored_form(part, arrays, f"part{index}.")
        for index, (quantity, part) in enumerate(text.get("parts", {}).items())
    }
    plain = {name: value for name, value in text.items() if name not in ("work", "parts")}
    return Blueprint(**plain, arrays=own, work=Work(**text.get("work", {})), parts=parts)
