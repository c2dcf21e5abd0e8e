"""What the report keeps of a run's epochs. A long or wide run is thinned, so that the page stays small."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract.parts import label
from fieldmesh.report.page import base64_text
from fieldmesh.runs import Run
from fieldmesh.runs.score import REASONS, Score
from fieldmesh.runs.stretch import Stretch

MOST_NODES = 2000
MOST_EPOCHS = 2000
MOST_CELLS = 160_000  # nodes times epochs; each takes 24 bytes of the page
MOST_LINKS = 3000


@dataclass(frozen=True, eq=False)
class Moment:
    """One epoch, by node, with only the first value of each reading and result."""

    number: int
    time: str
    reading: Floats
    estimate: Floats
    deviation: Floats  # of the estimate, as its node states it; NaN where the task has none
    central: Floats
    status: Ints
    alarm: Bools


class Timeline:
    """Of each series of epochs that the page has room for only one of, keeps the most troubled."""

    def __init__(self, run: Run) -> None:
        self._run = run
        nodes, names = len(run.design.network), run.design.blueprint.names
        self._alarm_at = names.index("alarm") if "alarm" in names else None
        self._deviation_at = names.index("deviation") if "deviation" in names else None
        self._alarms, self._doubts = np.zeros((2, nodes), int)  # epochs, per node
        self._width = 1
        room = min(MOST_EPOCHS, MOST_CELLS // min(nodes, MOST_NODES))
        self.stride = max(run.score_stride, -(-len(run.numbers) // room))
        self.moments: list[Moment] = []
        self.misses: list[tuple[float, float]] = []  # per moment: the largest in its series, settled and not
        self._count, self._worst = 0, (0, 0)  # epochs so far; the alarms and doubts of the last moment
        for stretch, scores in run.scored():
            self._add(stretch, scores)

    def _add(self, stretch: Stretch, scores: dict[int, Score]) -> None:
        at, doubts = self._alarm_at, stretch.status != 0
        alarms = np.zeros_like(doubts) if at is None else stretch.settled & (stretch.values[:, :, at] > 0)
        self._alarms += alarms.sum(axis=0)
        self._doubts += doubts.sum(axis=0)
        self._width = max(self._width, int(stretch.widths.max()))
        troubles = zip(alarms.sum(axis=1).tolist(), doubts.sum(axis=1).tolist(), strict=True)
        for row, trouble in enumerate(troubles):
            opens, score = (self._count + row) % self.stride == 0, scores.get(row)
            if opens:
                self.misses.append((np.nan, np.nan))
            if opens or trouble > self._worst:
                self.moments[len(self.misses) - 1 :] = [self._moment(stretch, row, alarms[row], score)]
                self._worst = trouble
            if score:
                sides = score.deviation[stretch.settled[row]], score.deviation[doubts[row]]
                misses = [np.fmax.reduce(side, initial=np.nan) for side in sides]
                self.misses[-1] = tuple(np.fmax(self.misses[-1], misses))
        self._count += len(stretch)

    def _moment(self, stretch: Stretch, row: int, alarm: Bools, score: Score | None) -> Moment:
        values, spread, unknown = stretch.values[row], self._deviation_at, np.full(len(alarm), np.nan)
        return Moment(
            number=stretch.numbers[row],
            time=stretch.times[row],
            reading=stretch.readings[row, :, 0].copy(),  # a view would keep the whole stretch alive
            estimate=values[:, 0].copy(),
            deviation=unknown if spread is None else values[:, spread].copy(),
            central=score.central[:, 0].copy() if score else unknown,
            status=stretch.status[row].copy(),
            alarm=alarm.copy(),
        )

    @property
    def has_one_reading_per_node(self) -> bool:
        return self._width == 1 and any(np.isfinite(moment.reading).any() for moment in self.moments)

    def _shown_nodes(self) -> Ints:
        """All, or those most in trouble and a fair sample of the rest."""
        order = np.random.default_rng(0).permutation(len(self._alarms))
        worst = order[np.lexsort((-self._doubts[order], -self._alarms[order]))][: MOST_NODES // 2]
        rest = order[~np.isin(order, worst)]
        return np.sort(np.concatenate([worst, rest])[:MOST_NODES])

    def explorer(self, places: Floats) -> dict[str, Any]:
        """The data of assets/explorer.js. Grids are base64, by epoch and then node."""
        network, moments, shown = self._run.design.network, self.moments, self._shown_nodes()

        def grid(name: str, kind: str) -> str:
            with np.errstate(over="ignore"):
                values = np.array([getattr(moment, name)[shown] for moment in moments]).astype(kind)
            return base64_text(values.tobytes())

        once = network.senders < network.receivers
        links = np.column_stack([network.senders[once], network.receivers[once]])
        notes = []
        if len(shown) < len(network):
            notes.append(
                f"{len(shown):,} of {len(network):,} nodes are shown: those with the most alarms or "
                "unsettled results, and a random sample of the rest."
            )
        if len(shown) < len(network) or len(links) > MOST_LINKS:
            notes.append(f"The {len(links):,} links are not drawn.")
            links = links[:0]
        if self.stride > 1:
            notes.append(
                f"{len(moments):,} of {len(self._run.numbers):,} epochs are shown: of every {self.stride}, "
                "the one with the most alarms or unsettled results."
            )
        if len(shown) < len(network) or self.stride > 1:
            notes.append("The findings cover the whole run, and so does the table from “fieldmesh export”.")
        if network.positions is None:
            notes.append("The nodes have no positions, so they are placed by their links.")
        names = [network.ids[node] for node in shown]
        # The page opens on what the findings point to, or else on a node that has an estimate; but never on
        # one with nothing to draw.
        blank = np.isnan(moments[0].estimate[shown])
        empty = np.isnan([np.fmax(moment.reading, moment.estimate)[shown] for moment in moments]).all(axis=0)
        node = int(np.lexsort((blank, -self._doubts[shown], -self._alarms[shown], empty))[0])
        raised = [index for index, moment in enumerate(moments) if moment.alarm[shown[node]]]
        return {
            "names": names,
            "labels": [label(name) for name in names],
            "x": places[shown, 0].round(3).tolist(),
            "y": places[shown, 1].round(3).tolist(),
            "placed": network.positions is not None,
            "links": links.tolist(),
            "epochs": [moment.number for moment in moments],
            "times": [moment.time for moment in moments],
            "quantity": self._run.design.blueprint.names[0],
            "quantityLabel": label(self._run.design.blueprint.names[0]),
            **{name: grid(name, "<f4") for name in ("reading", "estimate", "central")},
            **{name: grid(name, "i1") for name in ("status", "alarm")},
            "deviation": "" if self._deviation_at is None else grid("deviation", "<f4"),
            "shaded": network.positions is not None and self._run.design.kind == "field",
            "hasAlarms": self._alarm_at is not None,
            "alarmCounts": self._alarms[shown].tolist(),
            "reasons": {str(status): reason for status, reason in REASONS.items()},
            "start": {"node": node, "epoch": raised[len(raised) // 2] if raised else 0},
            "note": " ".join(notes),
        }


def with_choice(explorers: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The data of one explorer, in which the reader chooses among those of these quantities."""
    first, *others = explorers.values()
    return first | {
        "measures": list(explorers) if any(explorers) else [],
        "others": others,
        "hasAlarms": any(each["hasAlarms"] for each in explorers.values()),
    }
