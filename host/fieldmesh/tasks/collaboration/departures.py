"""Where a run's readings left the design's model, and what the fusion node did about it."""

import numpy as np

from fieldmesh.runs import Run
from fieldmesh.tasks.collaboration import model
from fieldmesh.tasks.collaboration.accuracy import FusedResults
from fieldmesh.tasks.collaboration.params import scalars_of
from fieldmesh.wording import SHOWN, counted

_BY_CHANCE = 0.01  # of the epochs: a sound sensor is set aside in far fewer
_FAR_DEVIATIONS = 5


def set_aside(run: Run, history: FusedResults) -> dict[int, int]:
    """For each node whose reading was set aside, in how many epochs; the most often first."""
    counts = np.zeros(len(run.design.network), int)
    for result in history.values:
        counts += model.set_aside(run.design.blueprint, result)
    return {node: int(counts[node]) for node in np.argsort(-counts, kind="stable").tolist() if counts[node]}


def findings(run: Run, history: FusedResults) -> list[tuple[str, bool]]:
    ids, scalars, found = run.design.network.ids, scalars_of(run.design.blueprint), []
    often = [item for item in set_aside(run, history).items() if item[1] > _BY_CHANCE * len(history.epochs)]
    if often:
        listed = ", ".join(
            f"node {ids[node]} in {counted(epochs, 'epoch')}" for node, epochs in often[:SHOWN]
        )
        more = f" and {len(often) - SHOWN} more" if len(often) > SHOWN else ""
        text = (
            f"Readings that strayed from the others, stood still or copied another were set aside: {listed}"
            f"{more}. Check those sensors, their placing and their unit."
        )
        found.append((text, False))
    estimates = history.values[:, model.ESTIMATE]
    far = history.settled & (np.abs(estimates - scalars["mean"]) > _FAR_DEVIATIONS * scalars["deviation"])
    if far.any():
        text = (
            f"From epoch {history.epochs[far][0]}, the quantity was far from its designed mean of "
            f"{scalars['mean']:.4g} in {counted(int(far.sum()), 'epoch')}, and the estimate followed the "
            "readings. If their unit is unchanged, a design from recent readings has a smaller error."
        )
        found.append((text, False))
    if not history.settled[-1]:
        found += _out_of_range(run, int(history.epochs[-1]))
    return found


def _out_of_range(run: Run, number: int) -> list[tuple[str, bool]]:
    readings = run.epoch(number).readings
    if (
        np.isnan(readings).all()
        or np.isfinite(model.Estimator(run.design.blueprint).centred(number, readings)).any()
    ):
        return []
    text = (
        "The last readings are too far from the designed mean to be used. Check their unit, or set mean and "
        f"variance under [task] to cover {np.nanmedian(readings):.4g}."
    )
    return [(text, False)]
