"""What each family of methods supplies to the task."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint, Epoch
from fieldmesh.contract.model import Model, rounds_to_settle
from fieldmesh.design.schedule import slots
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.provision.timing import lay_out
from fieldmesh.tasks.separation.recordings import Recording
from fieldmesh.tasks.separation.settings import Settings
from fieldmesh_node import plan

# Of a board's heap, what the samples may take: a float each as read, and the copies that the task keeps.
SAMPLE_BYTES = 17_600


@dataclass(frozen=True, eq=False)
class Job:
    """What a method is designed from."""

    project: Project
    network: Network
    settings: Settings
    recording: Recording
    samples: Floats  # (nodes, time): the recording without its gaps
    sources: int


@dataclass(frozen=True, eq=False)
class Demixer:
    weights: Floats  # (outputs, nodes), on the centred mixtures
    node: int | None = None  # the node that found it alone, or None if the network holds it between them


class SeparationMethod:
    """`Blueprint.arrays["clips"]` holds each node's reading, and a result starts with its weights."""

    def make_blueprint(self, job: Job) -> Blueprint:
        raise NotImplementedError

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> Mapping[str, Any]:
        raise NotImplementedError

    def model(self, network: Network, blueprint: Blueprint) -> Model:
        raise NotImplementedError

    def central(self, network: Network, blueprint: Blueprint, epoch: Epoch) -> Floats:
        raise NotImplementedError

    def lossless(self, network: Network, blueprint: Blueprint) -> tuple[Floats, Bools]:
        """The nodes' weights when nothing goes wrong, and which of them the mixtures determine."""
        raise NotImplementedError

    def demixers(self, network: Network, blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
        """From the results of the nodes in `use`; the most trusted first."""
        raise NotImplementedError

    def is_steady(self, blueprint: Blueprint) -> bool:
        """Whether rounding leaves the weights as they are."""
        return True

    def set_rounds(self, job: Job, blueprint: Blueprint, trials: int) -> int:
        """Returns the rounds that are needed, whatever the project asks for."""
        network, asked = job.network, job.settings.rounds
        readings = [blueprint.arrays["clips"].astype(float)] * trials
        model = self.model(network, blueprint)
        needed = rounds_to_settle(network, lambda: model, readings, 1, True, plan.MAX_ROUNDS)
        blueprint.rounds = asked or needed or plan.MAX_ROUNDS
        if needed is None or blueprint.rounds < needed / 1.3:
            blueprint.warnings.append(
                f"{blueprint.rounds} rounds are too few at this loss, so results may be marked unsettled."
                + f" The default is {needed}." * bool(needed)
            )
        return needed or plan.MAX_ROUNDS


def signals_in_reach(job: Job, blueprint: Blueprint) -> Ints:
    """For each node, how many signals its weights apply to."""
    live, groups = ranges(job.samples) > 0, blueprint.arrays.get("groups")
    return np.full(len(live), live.sum()) if groups is None else (live[groups] & (groups >= 0)).sum(axis=1)


def sensor_warnings(job: Job, signals: Ints) -> list[str]:
    """What too few sensors will do to the results. `signals`: how many each node has to go on."""
    network, sources, live = job.network, job.sources, int((ranges(job.samples) > 0).sum())
    warnings = []
    if live == sources + 1:
        warnings.append(
            f"Too few sensors: with {live} for {sources} sources, separating them can amplify noise a lot, "
            f"and a further source can go unnoticed. Use at least {sources + 2}."
        )
    if (signals < sources).any():
        warnings.append(
            f"Too few sensors are within reach of {network.names(np.flatnonzero(signals < sources))} to "
            f"separate {sources} sources there. Bring more nodes within range."
        )
    if (bare := signals == sources).any():
        if live == sources:
            remedy = f"List {sources + 1} sensors, or better {sources + 2}, in nodes under [network]."
        elif job.settings.group == sources and (network.degrees[bare] >= sources).all():
            remedy = f"Raise group under [task] to {sources + 1} or more."
        else:
            remedy = "Bring another sensor within range, and add it to nodes or links under [network]."
        warnings.append(
            f"Too few sensors: results will always be marked at {network.names(np.flatnonzero(bare))}. With "
            f"only {sources} signals for {sources} sources, a further source or a noisy sensor would go "
            f"unnoticed. {remedy}"
        )
    return warnings


def as_replayed(clips: Floats) -> Floats:
    """In single precision, less each row's first value, so that a large offset costs no digits."""
    return np.asarray((clips - clips[:, :1]).astype(np.float32))


def as_read(epoch: Epoch, samples: int) -> Floats:
    """The epoch's clips. A run holds them only as replayed, so each node's word on a flat one is taken."""
    if epoch.readings.shape[1] != samples:
        return np.full((len(epoch.readings), samples), np.nan)
    return np.where(epoch.values[:, -1:] == 0, np.nan, epoch.readings)


def ranges(readings: Floats) -> Floats:
    return np.asarray(np.nan_to_num(np.ptp(readings, axis=1)))


def link_powers(network: Network) -> Floats:
    """Transmit power per message, [to, from]: (6.56) in free space, in units of its constant. Else 1 each."""
    linked, places = network.adjacency.toarray(), network.positions
    return np.asarray(linked * (1.0 if places is None else ((places[:, None] - places) ** 2).sum(axis=2)))


def round_seconds(job: Job, blueprint: Blueprint) -> float:
    """The length of a round, which follows from the frames, the slots and the chip's speed."""
    count = int(slots(job.network.delivery).max()) + 1
    return lay_out(job.project, job.network, blueprint, count).round_us / 1e6


def closed_neighbourhoods(network: Network) -> Ints:
    """For each node, itself and its neighbours in the order of their indices, padded with -1."""
    groups = np.full((len(network), int(network.degrees.max()) + 1), -1)
    for node, row in enumerate(groups):
        members = np.sort([node, *network.neighbours(node)])
        row[: len(members)] = members
    return groups


def packed(matrix: Floats, groups: Ints) -> Floats:
    """Of each row of an (N, N) matrix, the entries of that node's group."""
    return np.where(groups >= 0, np.take_along_axis(matrix, groups, axis=1), 0.0)


def from_rows(blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
    """Scheme 1: each node's output is its own, so any of them will do."""
    groups = blueprint.arrays["groups"]
    weights = np.zeros((len(groups), len(groups)))
    nodes, places = np.nonzero(groups >= 0)
    weights[nodes, groups[nodes, places]] = values[nodes, places]
    return [Demixer((weights * blueprint.arrays["gain"])[use])] if use.any() else []


def from_columns(blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
    """Scheme 2: every output needs the column of every node that has a signal."""
    gain = blueprint.arrays["gain"]
    columns = np.where(use[:, None], values[:, : blueprint.scalars["outputs"]], 0)
    return [Demixer(columns.T * gain)] if use[gain > 0].all() else []
