"""Which sensors look wrong in a run of the field task."""

from dataclasses import dataclass

import numpy as np

from fieldmesh.runs import Run
from fieldmesh.tasks.field.params import scalars_of

_NAMED = 5


@dataclass
class Suspect:
    node: int
    epochs: int = 0  # in which it raised its alarm
    since: str = ""  # the first of them
    residual: float = 0.0  # the largest in size: reading less estimate


def _survey(run: Run) -> list[Suspect]:
    """Every node, the worst first. Only settled estimates count."""
    nodes = [Suspect(node) for node in range(len(run.design.network))]
    largest = np.zeros(len(nodes))
    for epoch in run.epochs():
        residual = np.nan_to_num(np.where(epoch.settled, epoch.readings[:, 0] - epoch.values[:, 0], 0.0))
        largest = np.where(np.abs(residual) > np.abs(largest), residual, largest)
        for node in np.flatnonzero(epoch.settled & (epoch.values[:, 2] > 0)):
            nodes[node].epochs += 1
            nodes[node].since = nodes[node].since or f"epoch {epoch.number}" + (
                f" ({epoch.time})" if epoch.time else ""
            )
    for each, value in zip(nodes, largest.tolist(), strict=True):
        each.residual = value
    return sorted(nodes, key=lambda each: (-each.epochs, -abs(each.residual)))


def alarms(run: Run) -> list[Suspect]:
    return [each for each in _survey(run) if each.epochs]


def findings(run: Run) -> list[tuple[str, bool]]:
    network, nodes = run.design.network, _survey(run)
    raised = [each for each in nodes if each.epochs]
    found = [
        (
            f"Sensor {network.ids[each.node]} looks wrong: its alarm was raised in {each.epochs} of "
            f"{len(run.numbers)} epochs, first in {each.since}, and it read up to {abs(each.residual):.3g} "
            f"{'above' if each.residual > 0 else 'below'} the field.",
            False,
        )
        for each in raised[:_NAMED]
    ]
    if len(raised) > _NAMED:
        found.append(
            (f"Alarms also came from {network.names(each.node for each in raised[_NAMED:])}.", False)
        )
    if raised or not nodes[0].residual:
        return found
    lead = "No alarm was raised." if scalars_of(run.design.blueprint)["alarm"] else "No alarm is set."
    name, residual = network.ids[nodes[0].node], abs(nodes[0].residual)
    return [(f"{lead} Furthest from the field was sensor {name}, by {residual:.3g}.", True)]
