"""How long a network took over its answers, from the rounds in its records and the costs in its design."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from fieldmesh.contract import Design
from fieldmesh.runs.blocks import Block, mapped
from fieldmesh_node import config, plan


def mean_answer_s(design: Design, results: Iterable[Block]) -> float | None:
    """A node steps by its slot in the round after its last, speaks once more, and then makes its result."""
    timing, nodes = design.timing, range(len(design.network))
    limits = config.Config({**vars(timing), "stretch": design.blueprint.stretch_eighths.tolist()})

    @cache
    def ceiling(agreed: int) -> int:
        return plan.rounds(limits, agreed if plan.without(agreed) < len(nodes) else 0)

    costs = map(design.costs, nodes)
    after_us = np.array([each.step_us + each.send_us + each.finish_us for each in costs])
    after_us += timing.gap_us + design.slots * timing.slot_width_us
    latest_us: list[int] = []  # by epoch
    for block in results:
        heads = block.first == 0
        rounds, settled = mapped(ceiling, block.plan[heads]), block.round[heads]
        if timing.tail_rounds:
            rounds = np.where(settled > 0, settled, rounds)
        times = (timing.prepare_rounds + rounds) * timing.round_us + after_us[block.node[heads]]
        openings = np.flatnonzero(np.diff(block.epoch[heads], prepend=-1))
        latest_us += np.maximum.reduceat(times, openings).tolist()
    return sum(latest_us) / len(latest_us) / 1e6 if latest_us else None
