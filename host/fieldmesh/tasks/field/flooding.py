"""Completes a blueprint for method = "gather": its frames, and the rounds that a flood takes."""

import math
from dataclasses import replace

import numpy as np

from fieldmesh.contract import Blueprint, Work
from fieldmesh.contract.model import cut_rounds, longest_trial, reach
from fieldmesh.contract.several import payload_room
from fieldmesh.project import Project
from fieldmesh.project.network import Network
from fieldmesh.tasks.field import method
from fieldmesh.tasks.field.common import (
    MOST_FOR_TRIALS,
    MOST_ROUNDS,
)
from fieldmesh.tasks.field.models import model_for
from fieldmesh.tasks.field.settings import Settings
from fieldmesh_node.tasks.field.gather_news import entry_bytes

_GATHER_TRIALS = 6
_NEVER = 1e-7  # the chance that loss alone keeps a reading from a node until the last round


def as_gather(project: Project, network: Network, common: Blueprint, settings: Settings) -> Blueprint:
    nodes, rank = common.arrays["basis"].shape
    chunks = method.gather_chunks(project, network)
    chunk = math.ceil(nodes / chunks)
    gather = replace(
        common,
        firmware="gather",
        payload_bytes=2 + 4 * chunk,  # the index of its first node, and its floats
        self_certain=True,
        adapts=False,
        floods=True,
        state_bytes=method.gather_state_bytes(nodes, rank, len(project.siblings)),
        scalars=common.scalars | {"method": "gather", "chunk": chunk},
        facts=dict(common.facts),
        work=Work(
            begin_us=600 + 20 * nodes,
            send_us=200,
            hear_us=150 + 8 * nodes,
            step_us=150 + 70 * chunk,  # with copying each reading that comes in, which happens only once
            neighbour_us=0,
            result_us=method.fit_us(nodes, rank, settings),
        ),
    )
    if chunks > 1 and project.siblings[1:]:
        chunks = _list_news(gather, nodes, payload_room(project))
    usual = None
    if nodes <= MOST_FOR_TRIALS:
        tries = [np.zeros((nodes, 1))] * _GATHER_TRIALS
        usual = longest_trial(network, lambda: model_for(network, gather), tries, 1, True, MOST_ROUNDS)
    gather.usual_rounds = usual or 2 * reach(network) * chunks
    # Deaths can lengthen the longest path, and all ways across may fail for a while.
    spare = gather.usual_rounds + (reach(network) + cut_rounds(network, _NEVER)) * chunks
    gather.rounds = min(gather.usual_rounds + spare, MOST_ROUNDS)
    # With too few rounds, far nodes would be taken for dead.
    forgiving = settings.standby and (settings.rounds or gather.rounds) >= gather.usual_rounds
    gather.scalars["forgiving"] = forgiving
    if forgiving and nodes > 1:
        gather.facts["Survives the death of"] = (
            "any nodes, and a split: each result names the readings it lacks"
        )
    return gather


def _list_news(gather: Blueprint, nodes: int, room_bytes: int) -> int:
    """Turns chunks into lists of news, and returns how many frames hold all readings."""
    entries = (room_bytes - 1) // entry_bytes(nodes)
    gather.firmware, gather.payload_bytes = "gather_news", 1 + entries * entry_bytes(nodes)
    gather.scalars["chunk"] = entries
    gather.work = replace(
        gather.work, send_us=150 + 60 * entries, hear_us=150 + 25 * entries, step_us=150 + 100 * entries
    )
    return math.ceil(nodes / entries)
