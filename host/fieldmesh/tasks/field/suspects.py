"""Which sensors look wrong in a run of the field task, and in what way."""

from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.design.screening import median
from fieldmesh.runs import Run
from fieldmesh.runs.stretch import Stretch
from fieldmesh.tasks.field.forecast import ALARM_ERRORS
from fieldmesh.tasks.field.params import has_alarm, scalars_of
from fieldmesh.wording import counted
from fieldmesh_node.tasks.field.verdict import RUNNING

_NAMED = 5
_LASTING = 6  # odd readings in a row; fewer will do if the run shows no end to them
_OFTEN = 0.2  # of a node's readings: so many odd ones are a lasting fault too, even if it comes and goes
_LEAST_TREND = 0.85  # the correlation of a drift's residuals with time


@dataclass(frozen=True)
class Oddity:
    """A reading that raised an alarm, or that would have if it had lasted."""

    turn: int  # its place among the node's readings that have a settled estimate
    when: str
    reading: float
    estimate: float
    alarm: bool

    @property
    def residual(self) -> float:
        return self.reading - self.estimate


@dataclass
class Suspect:
    node: int
    readings: int = 0  # that have a settled estimate
    residual: float = 0.0  # the largest in size: reading less estimate
    oddities: list[Oddity] = field(default_factory=list)

    @property
    def epochs(self) -> int:
        """In which it raised its alarm."""
        return sum(each.alarm for each in self.oddities)

    @property
    def spell(self) -> list[Oddity]:
        """The longest stretch of oddities in a row, and of equals the last."""
        stretches = groupby(enumerate(self.oddities), lambda pair: pair[1].turn - pair[0])
        return max(reversed([[each for _, each in pairs] for _, pairs in stretches]), key=len, default=[])

    @property
    def lasting(self) -> bool:
        spell = self.spell
        if not self.epochs:
            return False
        unended = spell[-1].turn == self.readings - 1 and len(spell) >= min(RUNNING, self.readings)
        return unended or len(spell) >= _LASTING or self.epochs >= max(_LASTING, _OFTEN * self.readings)


def _odd(run: Run, stretch: Stretch, residual: Floats) -> Bools:
    odd = stretch.values[:, :, 2] > 0
    if has_alarm(run.design.blueprint) and not scalars_of(run.design.blueprint)["alarm"]:
        deviation = stretch.values[:, :, 3]
        usual = median(np.where(stretch.settled, deviation, np.nan), 1)
        odd |= np.abs(residual) > ALARM_ERRORS * np.fmax(deviation, usual[:, None])
    return np.asarray(odd)


def _oddity(stretch: Stretch, row: int, node: int, turn: int) -> Oddity:
    time, (estimate, _, alarm) = stretch.times[row], stretch.values[row, node, :3].tolist()
    when = f"epoch {stretch.numbers[row]}" + (f" ({time})" if time else "")
    return Oddity(turn, when, float(stretch.readings[row, node, 0]), estimate, alarm > 0)


def _survey(run: Run) -> list[Suspect]:
    """Every node, the worst first. Only settled estimates count."""
    nodes = [Suspect(node) for node in range(len(run.design.network))]
    waits = not scalars_of(run.design.blueprint)["alarm"]
    largest, turns = np.zeros(len(nodes)), np.zeros(len(nodes), int)
    # The readings before an automatic alarm were odd too, which only the alarm may show.
    recent: list[tuple[Stretch, int, Ints]] = []  # epochs, as rows of stretches, with each node's turn
    for stretch in run.stretches():
        readings = stretch.readings[:, :, 0]
        judged = stretch.settled & np.isfinite(readings)
        residual = np.nan_to_num(np.where(judged, readings - stretch.values[:, :, 0], 0.0))
        furthest = residual[np.abs(residual).argmax(axis=0), np.arange(len(nodes))]
        largest = np.where(np.abs(furthest) > np.abs(largest), furthest, largest)
        own_turns = np.where(judged, turns + judged.cumsum(axis=0) - 1, -1)
        earlier = recent[1 - RUNNING :]
        recent = [*earlier, *((stretch, row, turn) for row, turn in enumerate(own_turns))]
        for row, node in np.argwhere(judged & _odd(run, stretch, residual)).tolist():
            found, end = nodes[node].oddities, len(earlier) + row + 1
            count = RUNNING if waits and stretch.values[row, node, 2] > 0 else 1
            for past, past_row, turn in recent[max(0, end - count) : end]:
                if turn[node] > (found[-1].turn if found else -1):
                    found.append(_oddity(past, past_row, node, int(turn[node])))
        turns += judged.sum(axis=0)
    for each, value, count in zip(nodes, largest.tolist(), turns.tolist(), strict=True):
        each.residual, each.readings = value, count
    return sorted(nodes, key=lambda each: (-each.epochs, -abs(each.residual)))


def alarms(run: Run) -> list[Suspect]:
    return [each for each in _survey(run) if each.epochs]


def _off(residual: float) -> str:
    return f"{abs(residual):.3g} {'above' if residual > 0 else 'below'} the field"


def _fault(suspect: Suspect) -> str:
    """What a lasting fault is like."""
    spell = suspect.spell
    if len(spell) < min(RUNNING, suspect.readings):
        return f"it reads up to {_off(suspect.residual)} on and off, first in {suspect.oddities[0].when}"
    same = max((list(group) for _, group in groupby(spell, lambda each: each.reading)), key=len)
    moved = np.ptp([each.estimate for each in same]) > 0.01 * abs(same[0].residual)
    if moved and len(same) >= max(RUNNING, min(len(spell) / 2, 2 * _LASTING)):
        return f"it is stuck at {same[0].reading:.6g} from {same[0].when}"
    residuals = np.array([each.residual for each in spell])
    if len(spell) >= RUNNING and np.ptp(residuals) > 0.15 * np.abs(residuals).max():
        trend = (
            np.corrcoef(np.arange(len(spell)), np.abs(residuals))[0, 1] if np.ptp(np.abs(residuals)) else 0
        )
        if trend > _LEAST_TREND:
            return f"it drifts from {spell[0].when}, to {_off(residuals[np.abs(residuals).argmax()])}"
    if (residuals > 0).any() and (residuals < 0).any():
        return f"it is erratic from {spell[0].when}, and reads up to {_off(suspect.residual)}"
    return f"it has an offset of about {_off(float(np.median(residuals)))} from {spell[0].when}"


def findings(run: Run) -> list[tuple[str, bool]]:
    network, nodes = run.design.network, _survey(run)
    wrong = [each for each in nodes if each.lasting]
    found = []
    for each in wrong[:_NAMED]:
        text = (
            f"Sensor {network.ids[each.node]} looks wrong: {_fault(each)}. Its alarm was raised in "
            f"{each.epochs} of {len(run.numbers)} epochs."
        )
        fixed = scalars_of(run.design.blueprint)["alarm"] and "means" not in run.design.blueprint.arrays
        if fixed and each.epochs == each.readings and "offset" in _fault(each):
            text += ' If its place explains that, basis = "auto" learns it from a history.'
        found.append((text, False))
    if len(wrong) > _NAMED:
        found.append(
            (f"Lasting alarms also came from {network.names(e.node for e in wrong[_NAMED:])}.", False)
        )

    brief = [each for each in nodes if each.oddities and not each.lasting]
    if brief:
        first = brief[0]
        worst = max(first.oddities, key=lambda each: abs(each.residual))
        text = (
            f"Sensor {network.ids[first.node]} had a brief spike in {worst.when}, {_off(worst.residual)}, "
            f"with {counted(len(first.oddities), 'odd reading')} in all."
        )
        if brief[1:]:
            text += f" So had {network.names((each.node for each in brief[1:]), most=_NAMED)}."
        found.append((text, not any(each.epochs for each in brief)))
    if found or not nodes[0].residual:
        return found
    lead = "No alarm was raised." if has_alarm(run.design.blueprint) else "No alarm is set."
    name, residual = network.ids[nodes[0].node], abs(nodes[0].residual)
    return [(f"{lead} Furthest from the field was sensor {name}, by {residual:.3g}.", True)]
