"""What the report keeps of a run's epochs. A long or wide run is thinned, so that the page stays small."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints
from fieldmesh.contract.parts import label
from fieldmesh.report.page import base64_text
from fieldmesh.runs import Run
from fieldmesh.runs.score import REASONS, Score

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
    settled_miss: float  # the largest distance of a settled result from the central answer; NaN for none
    unsettled_miss: float

    @property
    def trouble(self) -> tuple[int, int]:
        return int(self.alarm.sum()), int((self.status != 0).sum())


class Timeline:
    """Of each stretch of epochs that the page has room for only one of, keeps the most troubled."""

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
        self.misses: list[tuple[float, float]] = []  # per moment: the largest in its stretch, settled and not
        for index, score in enumerate(run.scores()):
            self._add(self._moment(score), opens=index % self.stride == 0)

    def _moment(self, score: Score) -> Moment:
        epoch, settled = score.epoch, score.epoch.settled
        self._width = max(self._width, epoch.readings.shape[1])
        at, spread = self._alarm_at, self._deviation_at
        alarm = np.zeros_like(settled) if at is None else settled & (epoch.values[:, at] > 0)
        return Moment(
            number=epoch.number,
            time=epoch.time,
            reading=epoch.readings[:, 0].copy(),  # a view would keep a wide reading alive
            estimate=epoch.values[:, 0].copy(),
            deviation=np.full(len(settled), np.nan) if spread is None else epoch.values[:, spread].copy(),
            central=score.central[:, 0].copy(),
            status=epoch.status,
            alarm=alarm,
            settled_miss=np.fmax.reduce(score.deviation[settled], initial=np.nan),
            unsettled_miss=np.fmax.reduce(score.deviation[~settled], initial=np.nan),
        )

    def _add(self, moment: Moment, opens: bool) -> None:
        self._alarms += moment.alarm
        self._doubts += moment.status != 0
        misses = moment.settled_miss, moment.unsettled_miss
        if opens:
            self.moments.append(moment)
            self.misses.append(misses)
            return
        self.misses[-1] = tuple(np.fmax(self.misses[-1], misses))
        if moment.trouble > self.moments[-1].trouble:
            self.moments[-1] = moment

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
        # The page opens on what the findings point to, or else on a node that has an estimate.
        blank = np.isnan(moments[0].estimate[shown])
        node = int(np.lexsort((blank, -self._doubts[shown], -self._alarms[shown]))[0])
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
