"""Completes a blueprint for the methods that mix neighbours' values: weights, step sizes and rounds."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.arrays import Floats
from fieldmesh.contract import Blueprint
from fieldmesh.contract.model import reach, rounds_to_settle, usual_rounds
from fieldmesh.progress import Progress
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.field import samples, weights
from fieldmesh.tasks.field.basis import is_automatic
from fieldmesh.tasks.field.common import (
    CARRIED_BYTES,
    MOST_FOR_TRIALS,
    MOST_ROUNDS,
)
from fieldmesh.tasks.field.forecast import Forecast
from fieldmesh.tasks.field.models import model_for
from fieldmesh.tasks.field.params import PaperScalars, model_of, scalars_of
from fieldmesh.tasks.field.settings import Settings

_SCORE_BYTES = 4

# These are this project's own choices, and neither derived nor from a paper. Those that bear on speed are
# safe to be somewhat off, since `tune` counts the rounds by running the design.
_QUANTA_PER_REST = 8  # at least, so that rounding to quanta does not look like motion
_WINDOW_MEMORIES = 1.3  # rest must last a little longer than the running mean takes to catch up
_ABSOLUTE_SLOWNESS = 12  # how much longer that mean is under the absolute cost, which creeps to its answer
_STANDBY_MARGIN = 1.1  # on the rounds without a node, which go as 1 / sqrt(gap)
_MOST_FOR_ABSOLUTE = 20  # nodes, beyond which the absolute cost under sums leaves some readings unsettled
_USUAL_ROWS = 5  # in a row, from which the usual rounds of sums are told
_DISPO_ROUNDS = 3000  # dispo only nears its answer, so no trial can count its rounds


def add_weights(
    project: Project,
    network: Network,
    settings: Settings,
    blueprint: Blueprint,
    expected: Forecast,
    progress: Progress,
    may_fall_back: bool,
) -> None:
    basis, sensing = blueprint.arrays["basis"], blueprint.arrays["sensing"]
    rows = weights.rows_for(project, network, settings, basis, sensing, progress, may_fall_back)
    groups, firm = weights.firm_quorums(expected, sensing)
    membership = np.zeros(len(network), np.int32)
    for bit, members in enumerate(groups):
        membership[members] |= 1 << bit
    blueprint.arrays |= {"links": rows.links, "row_sums": rows.sums, "gaps": rows.gaps, "quorums": membership}
    blueprint.arrays |= {
        "firm_quorums": firm,
        "variance": expected.variance,
        "variance_without": expected.variance_without,
    }
    scalars_of(blueprint)["all_quorums"] = (1 << len(groups)) - 1
    if settings.method == "sums":
        blueprint.payload_bytes += CARRIED_BYTES
        scalars_of(blueprint)["carry"] = True
    if settings.method == "sums" and (is_automatic(settings) or settings.alarm == "auto"):
        blueprint.payload_bytes += _SCORE_BYTES
    else:
        del blueprint.arrays["gauges"]
    blueprint.spare = np.flatnonzero(rows.gaps[1:] > 0).tolist()
    blueprint.stretch = [
        max(1.0, _STANDBY_MARGIN * math.sqrt(rows.gaps[0] / gap)) if gap else 1.0 for gap in rows.gaps[1:]
    ]
    blueprint.facts["Rate"] = f"{1 - float(rows.gaps[0]):.6f}, from {rows.method} weights"


def tune(
    network: Network, settings: Settings, blueprint: Blueprint, rows: Floats, progress: Progress
) -> None:
    """Sets the step sizes, the test for rest, and the rounds."""
    scalars, arrays = scalars_of(blueprint), blueprint.arrays
    trials, firmness = samples.hardest(
        rows, arrays["basis"], scalars["cost"], scalars["width"], arrays["noise"]
    )
    trials = [trial + model_of(blueprint).means[:, None] for trial in trials]
    gap, squares = float(arrays["gaps"][0]), arrays["links"][0].astype(float) ** 2
    # The damping and the step are those that `fieldmesh_node.tasks.field.sums` states. The papers have no
    # such rule, since they assume no loss. A link's staleness counts by the square of its weight.
    staleness = squares @ network.link_staleness / squares.sum() if squares.sum() else 0.0
    damping = 1 / math.sqrt(1 + staleness / 2)
    # With few sensors the readings hold the fit loosely, and each must pull harder.
    boost = 1 / math.sqrt(min(1.0, 2 * firmness))
    step = boost * damping * math.sqrt(2 * gap)
    # The running mean that a node judges rest by spans about the rounds in which the error falls by e:
    # the slower of the mixing between nodes and the readings' pull on the fit.
    memory = max(1.5 * boost / step, (1 + step) / (step * firmness))
    scalars["damping"], scalars["boost"] = damping, boost
    # A power of two, so that scaling by it is exact.
    scalars["quantum"] = 2.0 ** math.floor(math.log2(scalars["rest"] / _QUANTA_PER_REST))
    trial_network = network
    if settings.method != "sums":
        blueprint.scalars |= _paper_steps(settings, blueprint, gap)
        memory = max(1 / gap, 1 / (scalars["step"] * firmness) if settings.method == "edispo" else 0.0, 3.0)
        blueprint.adapts = False
        trial_network = replace(network, delivery=network.adjacency.astype(float), burst=None)
        if (network.link_delivery < 1).any() and settings.method != "dispo":
            blueprint.warnings.append(
                f"{settings.method} goes wrong when a frame is lost. The default does not."
            )
    elif scalars["cost"] == "absolute":
        memory *= _ABSOLUTE_SLOWNESS
    scalars["follow"] = 1 / memory
    blueprint.window = math.ceil(_WINDOW_MEMORIES * memory)

    if settings.method == "dispo":
        blueprint.rounds = settings.rounds or _DISPO_ROUNDS
        return
    if settings.rounds and len(network) > MOST_FOR_TRIALS:
        blueprint.rounds = settings.rounds
        return
    progress("Trying the design out", 0, 1)
    found = rounds_to_settle(
        trial_network,
        lambda: model_for(network, blueprint),
        trials,
        blueprint.window,
        limit=MOST_ROUNDS,
    )
    # Nodes check a kept multiplier, and the news that it was dropped must cross the network. The model
    # spends no rounds on that.
    checking = reach(network) + 1 if scalars.get("carry") else 0
    blueprint.rounds = found + checking if found else MOST_ROUNDS
    if found and len(network) <= MOST_FOR_TRIALS:
        some = (rows + model_of(blueprint).means)[max(0, len(rows) // 2 - 2) :][:_USUAL_ROWS, :, None]
        blueprint.usual_rounds = usual_rounds(trial_network, model_for(network, blueprint), some, blueprint)
    if scalars["cost"] == "absolute" and (found is None or len(network) > _MOST_FOR_ABSOLUTE):
        blueprint.warnings.append(
            f"Under {settings.method}, the absolute cost creeps to its answer: some readings will not settle "
            f'in {blueprint.rounds} rounds, and will be marked. Set method = "auto", or cost = "huber".'
        )
    elif found is None:
        blueprint.warnings.append(
            f"Some readings do not settle within {MOST_ROUNDS} rounds, and will be marked. "
            'Try a larger tolerance, a wider Huber cost, or method = "gather".'
        )


def _paper_steps(settings: Settings, blueprint: Blueprint, gap: float) -> PaperScalars:
    """The default steps are this project's own choices. dispo's is small since its bias grows with it."""
    scalars = scalars_of(blueprint)
    usual = {"projection": 0.0, "edispo": min(0.4, math.sqrt(2 * gap)), "dispo": min(0.01, gap / 2)}
    step = 1.0 if settings.diminishing else usual[settings.method]
    # The least noisy sensor has the steepest cost, and the absolute cost's slope has no unit of its own.
    step *= min(1.0, float(blueprint.arrays["noise"].min())) ** 2
    step *= scalars["spread"] / 10 if scalars["cost"] == "absolute" else 1.0
    return {"step": settings.step or step, "diminishing": settings.diminishing}
