"""How far a run's estimates are from the central answer, and whether any was wrong but not marked."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from fieldmesh.arrays import Bools, Floats
from fieldmesh.contract import Epoch
from fieldmesh.contract.epoch import LeftOut
from fieldmesh.runs.stretch import Stretch
from fieldmesh_node import record

REASONS = {
    record.MOVING: "the network had not come to rest",
    record.SILENCE: "a neighbour was silent",
    record.RUNAWAY: "the recursion ran away",
    record.LEFT_OUT: "the others went on without this node",
    record.MISSED: "the node missed too much of the epoch",
    record.UNDETERMINED: "too few readings to fix the answer",
    record.INEXACT: "the method cannot reach the central answer here",
    record.MISFIT: "the readings contradict the model",
}


@dataclass(frozen=True, eq=False)
class Score:
    """One epoch's. Errors are None where there is nothing to compare."""

    epoch: Epoch
    central: Floats  # (N, k): what each node should have; NaN where that is unknown
    deviation: Floats  # (N,): each node's largest distance from that
    wrong: Bools  # settled, yet beyond the tolerance
    error: float | None  # of the settled estimates: |estimates - central| / |central|
    error_all: float | None  # likewise, unsettled ones included


def relative_error(values: Floats, central: Floats) -> float | None:
    scored = np.isfinite(central)
    if not scored.any():
        return None
    miss = np.nan_to_num(values[:, : central.shape[1]] - central, nan=1e30, posinf=1e30, neginf=1e30)
    return float(np.linalg.norm(miss[scored]) / (np.linalg.norm(central[scored]) or 1.0))


def score(
    epoch: Epoch,
    centrals: dict[LeftOut, Floats | None],
    tolerance: float,
    judged: Callable[[Floats], Floats] = np.asarray,
) -> Score:
    """`judged` turns values into the terms to which the tolerance applies."""
    width = max([1, *(answer.shape[1] for answer in centrals.values() if answer is not None)])
    central = np.full((len(epoch.status), width), np.nan)
    baseless = np.zeros(len(central), bool)
    groups = epoch.groups()
    for left_out, answer in centrals.items():
        group = groups.get(left_out, False) & (epoch.status != record.LEFT_OUT)
        if answer is None:
            baseless |= group
        else:
            central[group] = answer[group]
    found, wanted = judged(epoch.values[:, :width]), judged(central)
    scored = np.isfinite(wanted)
    miss = np.nan_to_num(np.abs(found - wanted), nan=np.inf)
    deviation = np.where(scored.any(axis=1), np.where(scored, miss, 0).max(axis=1), np.nan)
    settled = epoch.settled
    return Score(
        epoch,
        central,
        deviation,
        wrong=settled & (baseless | (deviation > tolerance)),
        error=relative_error(found[settled], wanted[settled]),
        error_all=relative_error(found, wanted),
    )


def joint_score(epoch: Epoch, parts: Sequence[Score], tolerances: Sequence[float]) -> Score:
    """Of several quantities: the worst of theirs, with each distance in units of its tolerance."""
    return Score(
        epoch,
        parts[0].central,
        reduce(np.fmax, (part.deviation / unit for part, unit in zip(parts, tolerances, strict=True))),
        wrong=np.any([part.wrong for part in parts], axis=0),
        error=reduce(_largest, (part.error for part in parts)) if epoch.settled.any() else None,
        error_all=reduce(_largest, (part.error_all for part in parts)),
    )


Scored = tuple[Stretch, dict[int, Score]]  # by row: the scores of those epochs that were compared


@dataclass
class Summary:
    epochs: int = 0
    scored_epochs: int = 0  # those whose central answer is known
    settled_epochs: int = 0  # those in which every node that took part vouched for its result
    divided_epochs: int = 0  # those whose settled results do not all leave out the same nodes
    settled: int = 0  # results
    unsettled: int = 0
    missing: int = 0
    wrong: int = 0  # results that were settled, yet beyond the tolerance
    error_settled: float | None = None
    error_all: float | None = None
    deviation: float | None = None  # the largest of a settled result, in the task's own unit
    settle_rounds: int | None = None  # the most that a wholly settled epoch needed
    reasons: Counter[int] = field(default_factory=Counter)  # unsettled results by status
    left_out: Counter[int] = field(default_factory=Counter)  # epochs run without each node

    @property
    def error(self) -> float | None:
        """Over the settled estimates. A run that has none is judged by its unsettled ones."""
        return self.error_all if self.error_settled is None else self.error_settled


def _largest(one: float | None, other: float | None) -> float | None:
    return max((value for value in (one, other) if value is not None), default=None)


def summarise(scored: Iterable[Scored]) -> Summary:
    total = Summary()
    for stretch, scores in scored:
        status, settled = stretch.status, stretch.settled
        marked = status[status > 0]
        total.epochs += len(stretch)
        total.settled += int(settled.sum())
        total.unsettled += len(marked)
        total.missing += int((status < 0).sum())
        total.reasons.update(marked.tolist())
        for sets in stretch.settled_sets():
            total.left_out.update(set().union(*sets))
            total.divided_epochs += len(sets) > 1
        whole = settled.any(axis=1) & ((status <= 0) | (status == record.LEFT_OUT)).all(axis=1)
        if whole.any():
            total.settled_epochs += int(whole.sum())
            total.settle_rounds = max(total.settle_rounds or 0, int(stretch.settled_round[whole].max()))
        for row, each in scores.items():
            total.scored_epochs += each.error_all is not None
            total.wrong += int(each.wrong.sum())
            total.error_settled = _largest(total.error_settled, each.error)
            total.error_all = _largest(total.error_all, each.error_all)
            if each.error is not None:
                total.deviation = _largest(total.deviation, float(np.nanmax(each.deviation[settled[row]])))
    return total
