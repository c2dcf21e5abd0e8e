"""Algorithms 10 to 12 on the firmware: scheme 1's exchange of blocks, with the thesis's own updates."""

import numpy as np

from fieldmesh.contract import Blueprint
from fieldmesh.design.separation import online
from fieldmesh.project.network import Network
from fieldmesh.tasks.separation import method
from fieldmesh.tasks.separation.method import Job
from fieldmesh.tasks.separation.params import PaceScalars, PairwiseParams
from fieldmesh.tasks.separation.schemes import BlockScheme1, require_full_graph
from fieldmesh_node.frame import MAX_PAYLOAD
from fieldmesh_node.tasks.separation.blocks import HEADER_SIZE

_BATCH = 50


class Pairwise(BlockScheme1):
    def make_blueprint(self, job: Job) -> Blueprint:
        settings, groups = job.settings, method.closed_neighbourhoods(job.network)
        algorithm = int(settings.method.removeprefix("algorithm"))
        row_bytes = 0
        if algorithm == 10:
            require_full_graph(job, "Use algorithm11.")
            row_bytes = 4 * groups.shape[1]
        most = max(1, (MAX_PAYLOAD - HEADER_SIZE - row_bytes) // 4)
        batch = settings.batch or min(_BATCH, most)
        if batch > most:
            raise job.project.problem("task.batch", f"a frame carries at most {most} samples. Lower batch.")
        step, halving = online.usual_pace(algorithm, batch)
        # The firmware's step is for a block's mean, and the thesis's for its sum.
        pace = PaceScalars(
            step=(settings.step or step) * batch, halving=10**9 if settings.step else round(halving / batch)
        )
        names = [*(f"weight {k + 1}" for k in range(groups.shape[1])), "messages", "power"]
        arrays = {
            "groups": groups,
            "gain": online.gains(job.samples, job.network.adjacency.toarray(), algorithm),
        }
        return self._blueprint(job, names, batch, 4 * batch + row_bytes, pace, algorithm, **arrays)

    def node_params(self, network: Network, blueprint: Blueprint, node: int) -> PairwiseParams:
        powers = method.link_powers(network)[node, network.neighbours(node)].astype(np.float32)
        params = super().node_params(network, blueprint, node)
        return PairwiseParams(**params, algorithm=blueprint.scalars["algorithm"], powers=powers)
