"""Tries an alarm out on the history, so that `design` can say how often it would have been raised."""

import math

import numpy as np

from fieldmesh.contract import Blueprint
from fieldmesh.project.network import Network
from fieldmesh.tasks.field.history import History
from fieldmesh.tasks.field.params import scalars_of
from fieldmesh.tasks.field.verdicts import Verdicts
from fieldmesh.wording import counted
from fieldmesh_node.tasks.field.verdict import RUNNING

_TOO_OFTEN = 0.005  # of the readings that seem sound
_ROOM = 1.2  # between the residuals of the past and a threshold that is suggested


def rehearse(network: Network, blueprint: Blueprint, history: History) -> None:
    """Adds to the blueprint's facts and warnings."""
    threshold, sensing = scalars_of(blueprint)["alarm"], blueprint.arrays["sensing"]
    rule = f"beyond {threshold:g}"
    if not threshold:
        rule = f"auto: {RUNNING} readings running far from what the other nodes predict"
    present = np.isfinite(history.readings) & sensing
    if not present.any():
        blueprint.facts["Alarm"] = f"{rule}; there are no past readings to try it on"
        return
    verdicts, everyone = Verdicts(network, blueprint), np.ones(len(network), bool)
    raised, residuals = np.zeros(present.shape, bool), np.zeros(present.shape)
    for row, readings in enumerate(history.readings):
        y = verdicts.take(readings)
        fixed = ~verdicts.from_readings(everyone, everyone)
        if not blueprint.floods:
            verdicts.from_estimates(verdicts.x, fixed)
        raised[row], residuals[row] = verdicts.result()[:, 2] > 0, np.abs(y - verdicts.x)

    nodes = np.argsort(-raised.sum(axis=0), kind="stable")[: raised.any(axis=0).sum()]
    where = f", at {network.names(nodes, most=5)}" if len(nodes) else ""
    tried = counted(int(present.sum()), "past reading")
    blueprint.facts["Alarm"] = f"{rule}; it would fire on {raised.sum():,} of the {tried} tried{where}"
    sound = present & ~history.broken
    if (raised & sound).sum() <= _TOO_OFTEN * sound.sum():
        return
    complaint = (
        f"This alarm would fire on {(raised & sound).sum():,} of the {sound.sum():,} past readings that seem "
        f"sound, at {network.names(np.flatnonzero((raised & sound).any(axis=0)), most=5)}."
    )
    if threshold:
        wider = _ROOM * float(np.quantile(residuals[sound], 1 - _TOO_OFTEN / 5, method="higher"))
        step = 10.0 ** (math.floor(math.log10(wider)) - 1)
        remedy = (
            f"If those sensors were healthy, set alarm = {math.ceil(wider / step) * step:.6g}, or "
            'alarm = "auto" with basis = "auto", which learn what is usual at each node.'
        )
    elif not blueprint.floods and scalars_of(blueprint)["cost"] == "squared":
        remedy = 'Under the squared cost one wrong sensor pulls on every estimate: set cost = "huber".'
    else:
        remedy = "Check those sensors, or learn from rows in which they were healthy (learn_rows)."
    blueprint.warnings.append(f"{complaint} {remedy}")
