"""The default method: each node gathers the thinned clips of its group, and solves alone."""

import math

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract import Blueprint, Epoch, Work
from fieldmesh.contract.model import Model, per_node
from fieldmesh.design.schedule import removable
from fieldmesh.design.separation import clip
from fieldmesh.project.network import Network
from fieldmesh.tasks.separation.method import (
    SAMPLE_BYTES,
    Demixer,
    Job,
    SeparationMethod,
    as_read,
    as_replayed,
    ranges,
)
from fieldmesh.tasks.separation.params import ClipParams, ClipScalars, clip_scalars
from fieldmesh_node import record
from fieldmesh_node.tasks.separation import clip as wire
from fieldmesh_node.tasks.separation import evidence, live, solver

_MOST_SAMPLES = 2200
_SPARE_SENSORS = 5  # in a group, beyond one for each source; more would only shorten the clip
_SOLVER_BYTES = 12_500  # a block of samples as floats, and more bytecode than other tasks have
_FLOAT_BYTES = 20  # in a list
_TOLERANCE = 1e-3  # on rows of unit length


def _groups(job: Job) -> Ints:
    """Each node with its best-heard neighbours that have a signal, the nearest first; padded with -1."""
    network = job.network
    width = min(job.settings.group or job.sources + _SPARE_SENSORS, int(network.degrees.max()) + 1)
    mute = ranges(job.samples) == 0
    groups = np.full((len(network), width), -1)
    for node, row in enumerate(groups):
        others, places = network.neighbours(node), network.positions
        distance = 0 * others if places is None else np.hypot(*(places[others] - places[node]).T)
        best = others[np.lexsort((distance, -network.link_delivery[network.links_of(node)], mute[others]))]
        members = np.sort([node, *best[: width - 1]])
        row[: len(members)] = members
    return groups


def _members(blueprint: Blueprint) -> list[tuple[int, ...]]:
    return [tuple(row[row >= 0].tolist()) for row in blueprint.arrays["groups"]]


def _padded(weights: Floats, blueprint: Blueprint) -> Floats:
    return np.pad(weights, [(0, 0), (0, clip_scalars(blueprint)["width"] - weights.shape[1])]).ravel()


def solutions(blueprint: Blueprint, readings: Floats) -> list[clip.ClipSolution]:
    scalars, members = clip_scalars(blueprint), _members(blueprint)
    sent = clip.as_sent(readings, scalars["bits"])
    solved = {
        group: clip.solve(sent[list(group)], scalars["sources"], scalars["bits"]) for group in set(members)
    }
    return [solved[group] for group in members]


class Clip(SeparationMethod):
    def make_blueprint(self, job: Job) -> Blueprint:
        settings, groups = job.settings, _groups(job)
        width, size = groups.shape[1], settings.bits // 8
        if width < job.sources:
            in_reach = job.network.degrees.max() + 1 >= job.sources
            raise job.project.problem(
                "task.group" if in_reach else "task.sources",
                f"{job.sources} sources need the signals of as many nodes, and no node would use more than "
                f"{width}. " + ("Raise group." if in_reach else "Bring more nodes within range."),
            )
        per_sample, chunk = 4 + width * size, wire.CHUNK_BYTES // size
        usual = min(_MOST_SAMPLES, max(1, SAMPLE_BYTES // per_sample // chunk) * chunk)
        samples = min(settings.samples or max(usual, 200), job.samples.shape[1])
        if samples > wire.MAX_CHUNKS * chunk:
            raise job.project.problem(
                "task.samples",
                f"a clip has at most {wire.MAX_CHUNKS * chunk} samples of {settings.bits} bits.",
            )
        blueprint = Blueprint(
            firmware="separation",
            rounds=0,
            payload_bytes=wire.HEADER_SIZE + wire.CHUNK_BYTES,
            names=[f"source {p + 1} weight {k + 1}" for p in range(job.sources) for k in range(width)]
            + ["range"],
            tolerance=_TOLERANCE,
            self_certain=True,
            work=Work(begin_us=45 * samples, send_us=400, step_us=11 * settings.work, result_us=500),
            state_bytes=samples * per_sample + _SOLVER_BYTES + _FLOAT_BYTES * width * (width + job.sources),
            spare=np.flatnonzero(removable(job.network.adjacency)).tolist(),
            scalars={
                **ClipScalars(
                    sources=job.sources,
                    samples=samples,
                    width=width,
                    bits=settings.bits,
                    levelled=True,
                    work=settings.work,
                ),
                "frame_samples": chunk,
            },
            arrays={
                "clips": as_replayed(job.samples[:, np.sort(clip.instants(job.samples.shape[1], samples))]),
                "groups": groups,
            },
            facts={"Clip": f"{samples} samples of {settings.bits} bits, from up to {width} nodes"},
        )
        self.set_rounds(job, blueprint, trials=6 if len(job.network) < 100 else 1)
        # With a node gone, the solve can take a different number of passes.
        blueprint.stretch = [1.25] * len(job.network)
        return blueprint

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> ClipParams:
        scalars, group = clip_scalars(blueprint), blueprint.arrays["groups"][node]
        return ClipParams(
            sources=scalars["sources"],
            samples=scalars["samples"],
            width=scalars["width"],
            bits=scalars["bits"],
            levelled=True,
            work=scalars["work"],
            group=group[group >= 0].astype(np.uint16),
        )

    def model(self, network: Network, blueprint: Blueprint) -> Model:
        return _ClipModel(network, blueprint)

    def central(self, network: Network, blueprint: Blueprint, epoch: Epoch) -> Floats:
        sources, width = clip_scalars(blueprint)["sources"], clip_scalars(blueprint)["width"]
        sent = clip.as_sent(
            as_read(epoch, clip_scalars(blueprint)["samples"]), clip_scalars(blueprint)["bits"]
        )
        members, levelled = _members(blueprint), blueprint.scalars.get("levelled")
        scales = {g: clip.levels(sent[list(g)]) if levelled else np.ones(len(g)) for g in set(members)}
        clips = {group: sent[list(group)] * scale[:, None] for group, scale in scales.items()}
        best = {group: clip.most_likely(clips[group], sources) for group in clips}
        central = np.full((len(network), sources * width), np.nan)
        for node, group in enumerate(members):
            weights, scale = best[group], scales[group]
            if weights is not None and epoch.settled[node]:
                # The distance from the node's weights is that on levelled signals, where no unit counts.
                own = epoch.values[node, :-1].reshape(sources, width)[:, : len(group)]
                near = clip.unit_rows(own / np.where(scale > 0, scale, np.inf))
                miss = clip.canonical(weights, clips[group], near) - near
                central[node] = _padded(clip.unit_rows(own) + miss, blueprint)
            elif weights is not None:
                central[node] = _padded(
                    clip.unit_rows(clip.canonical(weights, clips[group]) * scale), blueprint
                )
            elif epoch.settled[node]:
                central[node] = 0  # there is no answer, and no row of unit length is near this one
        return central

    def lossless(self, network: Network, blueprint: Blueprint) -> tuple[Floats, Bools]:
        solved = solutions(blueprint, blueprint.arrays["clips"].astype(float))
        weights = np.array([_padded(each.weights, blueprint) for each in solved])
        return weights, np.array([each.determined for each in solved])

    def demixers(self, network: Network, blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
        sources, width = clip_scalars(blueprint)["sources"], clip_scalars(blueprint)["width"]
        found = []
        for node, group in enumerate(_members(blueprint)):
            if use[node] and values[node, : sources * width].any():
                weights = np.zeros((sources, len(network)))
                weights[:, group] = values[node, : sources * width].reshape(sources, width)[:, : len(group)]
                found.append(Demixer(weights, node))
        return sorted(found, key=lambda each: -np.count_nonzero(each.weights))


class _ClipModel(Model):
    """Chunks travel as they do between nodes. A node's weights appear whole, once its solve would end."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self._network, self._blueprint = network, blueprint
        self._used = (blueprint.arrays["groups"][network.receivers] == network.senders[:, None]).any(axis=1)
        self._chunks = math.ceil(clip_scalars(blueprint)["samples"] / blueprint.scalars["frame_samples"])
        self._readings: Floats | None = None

    def _solve(self, readings: Floats) -> None:
        blueprint, scalars = self._blueprint, clip_scalars(self._blueprint)
        solved, samples, work = solutions(blueprint, readings), scalars["samples"], scalars["work"]
        self._weights = np.array([_padded(each.weights, blueprint) for each in solved])
        self._status = np.array([0 if each.determined else record.UNDETERMINED for each in solved])
        part = samples / evidence.PARTS
        self._rounds = np.array(
            [
                math.ceil(samples / solver.covariance_block_size(work, len(group)))
                + len(group)
                + solver.EIGEN_SWEEPS * (len(group) - 1)
                + evidence.PARTS
                * math.ceil(part / solver.evidence_block_size(work, len(group), scalars["sources"]))
                + each.passes * math.ceil(samples / solver.block_size(work, len(group), scalars["sources"]))
                + 1
                for each, group in zip(solved, _members(blueprint), strict=True)
            ]
        )
        self._readings, self._ranges = readings, ranges(readings)

    def begin(self, epoch: int, readings: Floats) -> None:
        if self._readings is None or not np.array_equal(readings, self._readings, equal_nan=True):
            self._solve(readings)
        everything = (1 << self._chunks) - 1
        self._missing = everything * self._used  # per link, a bit for each chunk
        self._wanted = np.full(len(self._used), everything)
        self._turn = np.full(len(self._network), -1)
        self._left = self._rounds.copy()
        self._sampling = self._blueprint.work.sampling_rounds
        if self._sampling:
            self._sampling += 2 * math.ceil(readings.shape[1] / live.AT_ONCE)

    def step(self, heard: Bools) -> Bools:
        network, senders = self._network, self._network.senders
        if self._sampling:
            self._sampling -= 1
        elif self._missing.any():
            lacking = per_node(network, np.bitwise_or, self._missing, 0)
            wanted = per_node(network, np.bitwise_or, self._wanted, 0)
            ahead = (self._turn[:, None] + 1 + np.arange(self._chunks)) % self._chunks
            turn = ahead[np.arange(len(ahead)), (wanted[:, None] >> ahead & 1).argmax(axis=1)]
            self._turn = np.where(wanted > 0, turn, self._turn)
            brought = np.where(self._ranges > 0, (wanted > 0) << turn, -1)
            self._missing = self._missing & ~(heard * brought[senders])
            self._wanted = np.where(heard, lacking[senders], self._wanted)
            self._left -= per_node(network, np.bitwise_or, self._missing, 0) == 0
        else:
            self._left -= 1
        return self._left <= 0

    def result(self) -> Floats:
        scalars, done = self._blueprint.scalars, self._left <= 0
        used = [scalars["samples"] * done] if "every" in scalars else []
        return np.column_stack([self._weights * done[:, None], *used, self._ranges])

    def doubt(self) -> Ints:
        return np.where(self._left <= 0, self._status, 0)
