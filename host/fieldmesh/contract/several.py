"""Several quantities at once: the host's half of `fieldmesh_node.tasks.several`.

Each quantity is a *part*, which the task designs, scores and names as if it were the only one.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import astuple, replace
from functools import lru_cache
from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract.app import AppValue
from fieldmesh.contract.blueprint import Blueprint
from fieldmesh.contract.design import Design
from fieldmesh.contract.epoch import Epoch, Inputs
from fieldmesh.contract.model import Model, Trial
from fieldmesh.contract.task import HostTask
from fieldmesh.contract.work import Work
from fieldmesh.errors import FieldmeshError
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh_node import frame, record
from fieldmesh_node.tasks.several import PART_HEADER

_WORK_PER_PART = Work(begin_us=250, send_us=60, hear_us=60, step_us=80, neighbour_us=5, result_us=150)
BYTES_PER_PART = 2000  # its copy of the config, and a share of the code that holds the parts


def payload_room(project: Project) -> int:
    """The bytes of a frame that a task may fill for the project's quantity."""
    count = len(project.siblings)
    return frame.MAX_PAYLOAD if count == 1 else frame.MAX_PAYLOAD // count - PART_HEADER


class Several(HostTask):
    """Runs `single` for each quantity. The report asks that itself, through `Run.parts`."""

    def __init__(self, single: HostTask) -> None:
        self.single = single
        for name in HostTask.__annotations__:  # what a task says of itself
            setattr(self, name, getattr(single, name))

    def plan(self, project: Project, network: Network, progress: Progress) -> Blueprint:
        def planned(quantity: str, **keys: Any) -> Blueprint:
            own = project.of(quantity)
            own.settings = own.settings.model_copy(update={"task": own.settings.task | keys})
            try:
                return self.single.plan(own, network, progress)
            except FieldmeshError as error:
                raise FieldmeshError(f"{error} (This is about {quantity}.)") from error

        parts = {quantity: planned(quantity) for quantity in project.settings.sensor.quantities}
        # Parts that share an epoch flood all or none, so where one has had to, the others follow.
        if flooding := next((part for part in parts.values() if part.floods), None):
            method = flooding.scalars["method"]
            parts |= {name: planned(name, method=method) for name, part in parts.items() if not part.floods}
        return _combined(parts)

    def node_params(self, design: Design, node: int) -> Mapping[str, Any]:
        blueprints = design.blueprint.parts.values()
        params = {"parts": [[each.firmware, each.window, each.self_certain] for each in blueprints]}
        for index, part in enumerate(design.parts.values()):
            params |= {
                f"{index}.{name}": value for name, value in self.single.node_params(part, node).items()
            }
        return params

    def how_to_shrink(self, design: Design, excess_bytes: int) -> str:
        return "List fewer quantities or make the task smaller"

    def inputs(self, project: Project, design: Design) -> Inputs | None:
        found = [self.single.inputs(project.of(quantity), part) for quantity, part in design.parts.items()]
        given = [each for each in found if each is not None]
        return Inputs(np.concatenate([each.values for each in given], 2), given[0].times) if given else None

    def model(self, design: Design) -> Model:
        return _SharedRounds([(part, self.single.model(part)) for part in design.parts.values()])

    def quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        for quantity, own in split_epoch(design, epoch).items():
            for name, value in self.single.quantities(design.parts[quantity], own, node):
                yield f"{name}:{quantity}", value

    def extra_quantities(self, design: Design, epoch: Epoch, node: int) -> Iterator[tuple[str, float]]:
        for quantity, own in split_epoch(design, epoch).items():
            for name, value in self.single.extra_quantities(design.parts[quantity], own, node):
                yield f"{name}:{quantity}", value

    def app_values(self, design: Design, node: int) -> Iterator[AppValue]:
        for index, (quantity, part) in enumerate(design.parts.items()):
            columns = columns_of(design, quantity)
            for value in self.single.app_values(part, node):
                yield value._replace(
                    name=f"{value.name}:{quantity}",
                    place=-1 if value.place < 0 else columns.start + value.place,
                    unsettled=value.unsettled and f"{value.unsettled}:{quantity}",
                    reads=-1 if value.reads < 0 else index,
                    status=columns.stop,
                )

    def export_overrides(self, project: Project, design: Design) -> dict[str, Any]:
        each = (self.single.export_overrides(project.of(name), part) for name, part in design.parts.items())
        return {key: value for overrides in each for key, value in overrides.items()}

    def provisions(self, design: Design) -> dict[str, Any]:
        return {
            re.sub(r"\W", "_", f"{name}_{quantity}", flags=re.ASCII): values
            for quantity, part in design.parts.items()
            for name, values in self.single.provisions(part).items()
        }


def fitted(task: HostTask, design: Design) -> HostTask:
    """The task as that design needs it: a project may list other quantities than it did."""
    single = task.single if isinstance(task, Several) else task
    return Several(single) if design.parts else single


def _combined(parts: dict[str, Blueprint]) -> Blueprint:
    each = list(parts.values())
    rounds = max(part.rounds for part in each)
    # Without a node, an epoch must be long enough for the part that then needs most.
    stretched = [np.multiply(part.stretch, part.rounds / rounds) for part in each if part.stretch]
    work = np.sum([np.add(astuple(part.work), astuple(_WORK_PER_PART)) for part in each], axis=0)
    return Blueprint(
        firmware="several" if all(part.firmware for part in each) else "",
        rounds=rounds,
        payload_bytes=sum(PART_HEADER + part.payload_bytes for part in each),
        names=[f"{name}:{quantity}" for quantity, part in parts.items() for name in (*part.names, "status")],
        tolerance=1.0,  # the distances of the whole are counted in each quantity's own tolerance
        self_certain=all(part.self_certain for part in each),
        adapts=any(part.adapts for part in each),
        state_bytes=sum(BYTES_PER_PART + part.state_bytes for part in each),
        spare=sorted(set.intersection(*(set(part.spare) for part in each))),
        stretch=np.max(stretched, axis=0).clip(min=1).tolist() if stretched else [],
        facts={"Quantities": ", ".join(parts), **_facts(parts)},
        warnings=_warnings(parts),
        work=Work(*map(int, work)),
        parts=parts,
        usual_rounds=max(part.usual_rounds for part in each) * all(part.usual_rounds for part in each),
        floods=all(part.floods for part in each),
    )


def _facts(parts: dict[str, Blueprint]) -> dict[str, str]:
    """What holds for all quantities is stated once."""
    facts = {}
    for title in dict.fromkeys(title for part in parts.values() for title in part.facts):
        texts = {quantity: part.facts[title] for quantity, part in parts.items() if title in part.facts}
        if len(texts) == len(parts) and len(set(texts.values())) == 1:
            facts[title] = texts.popitem()[1]
        else:
            facts |= {f"{title} ({quantity})": text for quantity, text in texts.items()}
    return facts


def _warnings(parts: dict[str, Blueprint]) -> list[str]:
    common = set.intersection(*(set(part.warnings) for part in parts.values()))
    found = (
        text if text in common else about(quantity, text)
        for quantity, part in parts.items()
        for text in part.warnings
    )
    return list(dict.fromkeys(found))


def about(quantity: str, sentence: str) -> str:
    """The sentence, marked as one about that quantity. "" stands for the only one."""
    return f"{quantity}: {sentence}" if quantity else sentence


def columns_of(design: Design, quantity: str) -> slice:
    """Where a quantity's values are in a result. Its status follows them."""
    status = design.blueprint.names.index(f"status:{quantity}")
    return slice(status - len(design.blueprint.parts[quantity].names), status)


@lru_cache(maxsize=1)  # an export asks again for each node
def split_epoch(design: Design, epoch: Epoch) -> dict[str, Epoch]:
    """The epoch as each quantity saw it."""
    whole = epoch.readings, epoch.values, epoch.settled_round
    return {quantity: replace(epoch, **share_of(design, quantity, *whole)) for quantity in design.parts}


def share_of(
    design: Design, quantity: str, readings: Floats, values: Floats, settled_round: Ints
) -> dict[str, Any]:
    """The arrays in which a quantity differs from the whole, by name, for one epoch or a row for each."""
    if readings.shape[-1] != len(design.parts):  # no node had a reading
        readings = np.full((*readings.shape[:-1], len(design.parts)), np.nan)
    index, columns = list(design.parts).index(quantity), columns_of(design, quantity)
    status = np.nan_to_num(values[..., columns.stop], nan=-1).clip(-1, 0xFF).astype(int)
    # A part that settled while another did not is known only to have done so in time.
    rounds = np.where(settled_round > 0, settled_round, design.timing.rounds)
    return {
        "readings": readings[..., index : index + 1],
        "values": values[..., columns],
        "status": status,
        "settled_round": rounds * (status == record.SETTLED),
    }


class _SharedRounds(Model):
    """A trial for each quantity, all of which lose the same frames."""

    def __init__(self, parts: list[tuple[Design, Model]]) -> None:
        self._trials = []
        for part, model in parts:
            self._trials.append(Trial(part.network, model, part.timing.window, part.timing.reach))
            self._trials[-1].ends_early = bool(part.timing.tail_rounds)

    def begin(self, epoch: int, readings: Floats) -> None:
        for index, trial in enumerate(self._trials):
            trial.begin(epoch, readings[:, index : index + 1])

    def step(self, heard: Bools) -> Bools:
        resting: Bools = np.all([trial.take(heard) for trial in self._trials], axis=0)
        return resting

    def result(self) -> Floats:
        return np.column_stack([each for t in self._trials for each in (t.model.result(), t.status())])

    def doubt(self) -> Ints:
        doubts = np.array([np.broadcast_to(t.model.doubt(), len(t.network)) for t in self._trials])
        return np.where((doubts == record.RUNAWAY).any(axis=0), record.RUNAWAY, doubts.max(axis=0))
