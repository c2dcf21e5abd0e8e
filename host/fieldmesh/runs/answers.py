"""How long a network took over its answers, from the rounds in its records and the costs in its design."""

from collections.abc import Iterable
from functools import cache
from itertools import chain, islice

import numpy as np

from fieldmesh.contract import Design
from fieldmesh_node import config, plan

_BATCH = 100_000


def mean_answer_s(design: Design, results: Iterable[tuple[int, int, int, int]]) -> float | None:
    """From each result's (epoch, node, plan, round in which it settled).

    A node steps by its slot in the round after its last, speaks once more, and then makes its result.
    """
    timing, nodes = design.timing, range(len(design.network))
    limits = config.Config({**vars(timing), "stretch": design.blueprint.stretch_eighths.tolist()})

    @cache
    def ceiling(agreed: int) -> int:
        return plan.rounds(limits, agreed if plan.without(agreed) < len(nodes) else 0)

    costs = map(design.costs, nodes)
    after_us = np.array([each.step_us + each.send_us + each.finish_us for each in costs])
    after_us += timing.gap_us + design.slots * timing.slot_width_us
    latest_us: dict[int, int] = {}
    results = iter(results)
    while len(table := np.fromiter(chain.from_iterable(islice(results, _BATCH)), np.int64).reshape(-1, 4)):
        epoch, node, agreed, settled = table.T
        plans, which = np.unique(agreed, return_inverse=True)
        rounds = np.array([ceiling(each) for each in plans.tolist()])[which]
        if timing.tail_rounds:
            rounds = np.where(settled > 0, settled, rounds)
        numbers, which = np.unique(epoch, return_inverse=True)
        times = np.zeros(len(numbers), np.int64)
        np.maximum.at(times, which, (timing.prepare_rounds + rounds) * timing.round_us + after_us[node])
        for number, time in zip(numbers.tolist(), times.tolist(), strict=True):
            latest_us[number] = max(time, latest_us.get(number, 0))
    return sum(latest_us.values()) / len(latest_us) / 1e6 if latest_us else None
