"""The block forms of schemes 1 and 2, which run on the firmware."""

from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Blueprint, Epoch, Work
from fieldmesh.contract.model import Model, per_node
from fieldmesh.design.schedule import removable
from fieldmesh.design.separation import blocks, online
from fieldmesh.design.separation.clip import instants
from fieldmesh.project.network import Network
from fieldmesh.tasks.separation import method
from fieldmesh.tasks.separation.method import Demixer, Job, SeparationMethod
from fieldmesh.tasks.separation.params import (
    BlockParams,
    BlockScalars,
    PaceScalars,
    Scheme1Params,
    Scheme2Params,
    block_scalars,
)
from fieldmesh_node.frame import MAX_PAYLOAD
from fieldmesh_node.tasks.separation.blocks import HEADER_SIZE

_SAMPLES = 2500
_LEAST_TOLERANCE = 0.01
_MOST_TOLERANCE = 0.2


def _history(network: Network, blueprint: Blueprint, readings: Floats, nudge: float = 0.0) -> Floats:
    """Every node's weights after each stage, as (stages + 1, nodes, weights), and then any traffic."""
    scalars, arrays = block_scalars(blueprint), blueprint.arrays
    sent = blocks.as_sent(readings, arrays["gain"] * (1 + nudge), scalars["block"])
    pace = scalars["blocks"], scalars["step"], scalars["halving"]
    if "start" in arrays:
        return blocks.scheme2(sent, arrays["start"].astype(float), *pace).swapaxes(1, 2)
    if "algorithm" in scalars:
        rule = online.Scheme1(network.adjacency.toarray(), blueprint.scalars["algorithm"])
        rows = np.array([method.packed(w, arrays["groups"]) for w in blocks.pairwise(sent, rule, *pace)])
        used = rule.sent / (scalars["blocks"] * scalars["block"])
        traffic = np.column_stack([used.sum(axis=1), (used * method.link_powers(network)).sum(axis=1)])
        return np.concatenate([rows, np.broadcast_to(traffic, (len(rows), *traffic.shape))], axis=2)
    matrices = blocks.scheme1(sent, network.adjacency.toarray(), *pace)
    return np.array([method.packed(matrix, arrays["groups"]) for matrix in matrices])


def _weights(network: Network, blueprint: Blueprint, readings: Floats, nudge: float = 0.0) -> Floats:
    count = sum("weight" in name for name in blueprint.names)
    return _history(network, blueprint, readings, nudge)[-1, :, :count]


def require_full_graph(job: Job, remedy: str) -> None:
    apart = np.flatnonzero(job.network.degrees < len(job.network) - 1)
    if len(apart):
        raise job.project.problem(
            "task.method",
            f"{job.settings.method} needs every node to hear every other, and {job.network.names(apart)} do "
            f"not. {remedy}",
        )


class Blocks(SeparationMethod):
    def _blueprint(
        self,
        job: Job,
        names: list[str],
        block: int,
        message_bytes: int,
        pace: PaceScalars,
        algorithm: int = 0,
        **arrays: Any,
    ) -> Blueprint:
        settings, network = job.settings, job.network
        samples = min(settings.samples or _SAMPLES, job.samples.shape[1]) // block * block
        chosen = instants(job.samples.shape[1], samples) if settings.order == "spread" else slice(samples)
        clips = method.as_replayed(job.samples[:, chosen])
        blueprint = Blueprint(
            firmware="separation_pairwise" if algorithm else f"separation_{settings.method}",
            rounds=0,
            payload_bytes=HEADER_SIZE + message_bytes,
            names=[*names, "range"],
            tolerance=_LEAST_TOLERANCE,
            self_certain=True,
            work=Work(
                begin_us=(80 if settings.method == "scheme2" else 220) * samples,
                step_us=(170 if settings.method == "scheme2" else 70) * block,
                neighbour_us=50 * block,
                result_us=800,
            ),
            state_bytes=6 * samples + 2 * (message_bytes + 40) * (int(network.degrees.max()) + 1) + 3500,
            spare=np.flatnonzero(removable(network.adjacency)).tolist(),
            scalars={
                **BlockScalars(samples=samples, block=block, blocks=settings.blocks, **pace),
                "frame_samples": block,
                **({"algorithm": algorithm} if algorithm else {}),
            },
            arrays={"clips": clips, **arrays},
            facts={"Blocks": f"{settings.blocks} of {block} samples, from a clip of {samples}"},
        )
        # The recursion need not forget its rounding errors, so see how far they carry on these samples.
        ends = [_weights(network, blueprint, clips.astype(float), nudge) for nudge in (0, 1e-5, -1e-5)]
        drift = 10 * float(np.ptp(ends, axis=0).max())
        if not drift < _MOST_TOLERANCE:
            blueprint.warnings.append(
                f"On these mixtures rounding alone moves the weights by {drift / 10:.2g}, "
                "so nodes may miss the central answer."
            )
        if drift > _LEAST_TOLERANCE:
            blueprint.tolerance = float(f"{min(drift, _MOST_TOLERANCE):.1g}")
        needed = self.set_rounds(job, blueprint, trials=2)
        rate = settings.blocks * block / (needed * method.round_seconds(job, blueprint))
        blueprint.facts["Sample rate"] = (
            f"at least {float(f'{rate:.2g}'):g} Hz, at this loss and on these chips"
        )
        return blueprint

    def _params(self, blueprint: Blueprint, node: int) -> BlockParams:
        scalars, arrays = block_scalars(blueprint), blueprint.arrays
        return BlockParams(
            samples=scalars["samples"],
            block=scalars["block"],
            blocks=scalars["blocks"],
            step=scalars["step"],
            halving=scalars["halving"],
            gain=arrays["gain"][node],
            doubt=blueprint.scalars.get("doubt", 0),
            range=float(np.ptp(arrays["clips"][node])),
            spared=arrays.get("spared", np.zeros(0)).astype(np.uint16),
        )

    def model(self, network: Network, blueprint: Blueprint) -> Model:
        return _BlockModel(network, blueprint)

    def central(self, network: Network, blueprint: Blueprint, epoch: Epoch) -> Floats:
        return _weights(network, blueprint, method.as_read(epoch, block_scalars(blueprint)["samples"]))

    def lossless(self, network: Network, blueprint: Blueprint) -> tuple[Floats, Bools]:
        return self.without(network, blueprint, -1)

    def without(self, network: Network, blueprint: Blueprint, node: int) -> tuple[Floats, Bools]:
        """As `lossless`, when the others do without this node."""
        others = np.arange(len(network)) != node
        return _weights(network, blueprint, blueprint.arrays["clips"] * others[:, None].astype(float)), others

    def is_steady(self, blueprint: Blueprint) -> bool:
        return blueprint.tolerance < _MOST_TOLERANCE


class BlockScheme1(Blocks):
    def make_blueprint(self, job: Job) -> Blueprint:
        groups, block = method.closed_neighbourhoods(job.network), 50
        names = [f"weight {k + 1}" for k in range(groups.shape[1])]
        pace = PaceScalars(step=job.settings.step or 0.1, halving=100)
        gain = online.gains(job.samples, job.network.adjacency.toarray())
        message_bytes = 4 * block  # 16-bit samples, and as many outputs
        return self._blueprint(job, names, block, message_bytes, pace, groups=groups, gain=gain)

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> Scheme1Params:
        return Scheme1Params(**self._params(blueprint, node), width=blueprint.arrays["groups"].shape[1])

    def demixers(self, network: Network, blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
        return method.from_rows(blueprint, values, use)


class BlockScheme2(Blocks):
    def make_blueprint(self, job: Job) -> Blueprint:
        outputs = job.sources
        require_full_graph(job, "Use the default method or scheme1, or algorithm14 on the engine model.")
        block = min(100, (MAX_PAYLOAD - HEADER_SIZE - 4 * outputs) // 2)
        live = method.ranges(job.samples) > 0
        gain = live / np.where(live, job.samples.std(axis=1), 1)
        start = online.start_for(np.nan_to_num(job.samples) * gain[:, None], outputs).astype(np.float32)
        names = [f"source {p + 1} weight" for p in range(outputs)]
        pace = PaceScalars(step=job.settings.step or 0.5, halving=30)
        message_bytes = 4 * outputs + 2 * block  # float weights and 16-bit samples
        blueprint = self._blueprint(job, names, block, message_bytes, pace, start=start, gain=gain)
        blueprint.scalars["outputs"] = outputs
        return blueprint

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> Scheme2Params:
        return Scheme2Params(**self._params(blueprint, node), start=blueprint.arrays["start"][:, node])

    def demixers(self, network: Network, blueprint: Blueprint, values: Floats, use: Bools) -> list[Demixer]:
        return method.from_columns(blueprint, values, use)


class _BlockModel(Model):
    """Loss decides only when each node finishes each block, so the weights come from the whole recursion."""

    def __init__(self, network: Network, blueprint: Blueprint) -> None:
        self._network, self._blueprint = network, blueprint

    def begin(self, epoch: int, readings: Floats) -> None:
        self._history = _history(self._network, self._blueprint, readings)
        self._ranges = method.ranges(readings)
        self._stage = self._enclosed = np.zeros(len(readings), int)
        self._held = np.full((2, len(self._network.senders)), -1)

    def step(self, heard: Bools) -> Bools:
        network, stage, last = self._network, self._stage, len(self._history) - 1
        own, enclosed = stage[network.receivers], self._enclosed[network.senders]
        kept = np.flatnonzero(heard & (own <= enclosed) & (enclosed < last))
        self._held[enclosed[kept] & 1, kept] = enclosed[kept]
        whole = per_node(network, np.logical_and, self._held[own & 1, np.arange(len(own))] == own, 1)
        lagging = per_node(network, np.logical_or, heard & (stage[network.senders] < own), 0)
        self._stage = stage + whole
        self._enclosed = self._stage - (lagging & ~whole)
        return np.asarray(self._stage == last)

    def result(self) -> Floats:
        return np.column_stack([self._history[self._stage, np.arange(len(self._stage))], self._ranges])

    def doubt(self) -> int:
        return int(self._blueprint.scalars.get("doubt", 0))
