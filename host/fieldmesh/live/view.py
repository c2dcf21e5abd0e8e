"""What the live page holds: the present from memory, and the past from a small excerpt of the runs."""

import math
import sqlite3
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock
from typing import Any

from fieldmesh.contract import Design, HostTask
from fieldmesh.contract.parts import Part, label
from fieldmesh.errors import FieldmeshError
from fieldmesh.live.present import NodeState
from fieldmesh.live.results import (
    BATTERY,
    UNITS,
    is_alarm,
    is_difference,
    is_unsettled,
    measured,
    quantities_of,
)
from fieldmesh.report.contents import SOURCES, events_part
from fieldmesh.report.findings import Finding, findings
from fieldmesh.report.layout import places
from fieldmesh.report.page import Page
from fieldmesh.report.timeline import Timeline, with_choice
from fieldmesh.runs import Run
from fieldmesh.runs.joined import Joined
from fieldmesh.runs.score import REASONS
from fieldmesh.wording import counted

SPANS = {"recent": 0.0, "week": 7 * 86400.0, "month": 31 * 86400.0, "all": math.inf}  # in seconds
_MOST_EPOCHS = 300  # in any span; "recent" is the last so many
_MOST_CELLS = 30_000  # nodes times epochs
_MOST_COLUMNS = 12
_MOST_LINES = 60
_REST = 5  # after reading the past, it is not read again for this many times as long


@dataclass(frozen=True)
class Snapshot:
    """The gateway at one moment."""

    name: str
    source: str
    design: Design | None = None
    task: HostTask | None = None
    sensed: str | None = None  # the quantity of the readings
    states: Sequence[NodeState] = ()
    overdue: Sequence[int] = ()  # nodes
    troubles: Sequence[str] = ()
    spans: Mapping[Path, range] = field(default_factory=dict)  # the design's runs, and their epochs
    commits: int = 0


@dataclass
class _Past:
    findings: list[Finding] = field(default_factory=list)
    explorer: dict[str, Any] | None = None
    parts: list[Part] = field(default_factory=list)
    version: tuple[str, int] = ("", -1)  # design and commits
    good_until: float = 0.0


class View:
    """Threads may share it."""

    def __init__(self) -> None:
        self._pasts: dict[str, _Past] = {}
        self._lock = Lock()

    def page(self, now: Snapshot, span: str = "recent") -> Page:
        page = Page(now.name, f"{SOURCES[now.source]}.", live={name: name == span for name in SPANS})
        troubles = [Finding(text, False) for text in now.troubles]
        if now.design is None or not now.states:
            page.findings = troubles or [Finding("No result has come yet.", True)]
            return page
        with self._lock:
            recent, past = self._past(now, now.design, "recent"), self._past(now, now.design, span)
        if now.overdue:
            text = f"Results are overdue from {now.design.network.names(now.overdue)}. Check power and radio."
            troubles.append(Finding(text, False))
        page.findings = sorted([*troubles, *recent.findings], key=lambda finding: finding.good)
        page.title, page.tiles = f"{now.name}: {now.design.kind}", _tiles(now.states)
        page.explorer, page.parts = past.explorer, [_nodes(now, now.design), *past.parts]
        return page

    def _past(self, now: Snapshot, design: Design, span: str) -> _Past:
        past, began = self._pasts.get(span, _Past()), time.monotonic()
        if past.version == (design.id, now.commits) or (
            past.version[0] == design.id and began < past.good_until
        ):
            return past
        try:
            past = _read_past(now, design, span)
        except (FieldmeshError, sqlite3.Error, ValueError, TypeError) as error:  # they are read unchecked
            text = (
                f"The runs cannot be read ({error}). `fieldmesh report` reads what is left of a damaged one."
            )
            past = _Past([Finding(text, False)])
        past.version, past.good_until = (design.id, now.commits), began + _REST * (time.monotonic() - began)
        self._pasts[span] = past
        return past


def _read_past(now: Snapshot, design: Design, span: str) -> _Past:
    held = {path: epochs for path, epochs in now.spans.items() if epochs and path.exists()}
    results = [state.result.epoch for state in now.states if state.result and state.current]
    if not held:
        return _Past([Finding("No result has come yet.", True)])
    # An epoch whose results are still coming in would look like a fault.
    stored = max(epochs.stop for epochs in held.values())
    end = min(stored, min(results) + 1) if results else stored
    room = max(2, min(_MOST_EPOCHS, _MOST_CELLS // len(design.network)))
    length = int(min(end, max(room, SPANS[span] / design.timing.epoch_s)))
    start = max(end - length, min(epochs.start for epochs in held.values()))
    stride = max(1, -(-(end - start) // room))
    with ExitStack() as stack:
        excerpt: Joined | None = None
        for path in (path for path, epochs in held.items() if epochs.stop > start):
            with Run(path, now.task, check=False) as run:
                if excerpt:
                    excerpt.add(run)
                else:
                    excerpt = stack.enter_context(Joined(run, now.task, range(end - 1, start - 1, -stride)))
        if excerpt is None or not excerpt.numbers:
            return _Past([Finding("No epoch is complete yet.", True)])
        excerpt.skim()
        where = places(design.network)
        explorers = {name: Timeline(part).explorer(where) for name, part in excerpt.by_quantity.items()}
        for each in explorers.values():
            each["start"]["epoch"], each["byTime"] = len(each["epochs"]) - 1, all(each["times"])
        explorer = with_choice(explorers)
        if stride > 1:
            explorer["note"] += (
                f" One epoch in {stride} is shown; “fieldmesh report” finds the alarms between."
            )
        explorer["note"] += f" The findings above are of the last {room} epochs at most."
        parts = [*_histories(now, excerpt, explorer["byTime"]), events_part(excerpt, newest_first=True)]
        return _Past(findings(excerpt) if span == "recent" else [], explorer, parts)


def _titled(name: str, sensed: str | None) -> str:
    quantity = measured(name, sensed)
    return f"{name} ({UNITS[quantity]})" if quantity else name


def _histories(now: Snapshot, run: Run, by_time: bool) -> list[Part]:
    """A chart for each quantity that the map and its series leave out."""
    design, epochs = run.design, list(run.epochs())
    shown = {"reading", design.blueprint.names[0]}
    shown |= {f"{name}:{quantity}" for quantity in design.parts for name in ("reading", "estimate")}
    names = [
        name
        for name in _names(now.states)
        if not (name in shown or is_difference(name) or is_alarm(name) or is_unsettled(name))
    ]
    if not names:
        return []
    nodes = range(min(len(design.network), _MOST_LINES))
    values = [[quantities_of(design, run.task, epoch, node) for epoch in epochs] for node in nodes]
    across = [epoch.time if by_time else epoch.number for epoch in epochs]
    part = Part("Other quantities", "Double-click a node in a legend to see it alone.")
    if len(nodes) < len(design.network) or len(names) > _MOST_COLUMNS:
        part.text += f" At most {_MOST_COLUMNS} quantities of the first {len(nodes)} nodes are drawn."
    for name in names[:_MOST_COLUMNS]:
        lines = [
            {"x": across, "y": [row.get(name) for row in rows], "name": label(node), "mode": "lines"}
            for node, rows in zip(design.network.ids, values, strict=False)
        ]
        layout = {"title": {"text": label(_titled(name, now.sensed))}, "uirevision": name}
        part.figures.append({"data": lines, "layout": layout})
    return [part]


def _names(states: Sequence[NodeState]) -> list[str]:
    """In the order of the fullest result, so that columns stay put as nodes come and go."""
    fullest = sorted((state.result.values for state in states if state.result), key=len, reverse=True)
    return list(dict.fromkeys(name for values in fullest for name in values))


def _tiles(states: Sequence[NodeState]) -> dict[str, str]:
    current = [state.result for state in states if state.result and state.current]
    tiles = {"nodes reporting": f"{len(current):,} of {len(states):,}"}
    if current:
        tiles["settled"] = f"{sum(result.settled for result in current):,}"
        tiles["alarms now"] = f"{sum(result.alarmed for result in current):,}"
        tiles["epoch"] = str(max(result.epoch for result in current))
    with suppress(ValueError):
        tiles["lowest battery"] = f"{min(r.values[BATTERY] for r in current if BATTERY in r.values):.2f} V"
    return tiles


def _nodes(now: Snapshot, design: Design) -> Part:
    names = [name for name in _names(now.states) if not (is_alarm(name) or is_unsettled(name))]
    part = Part("Latest values")
    if len(names) > _MOST_COLUMNS:
        part.text = (
            f"“fieldmesh export” gives {counted(len(names) - _MOST_COLUMNS, 'more value')} of each node."
        )
        names = sorted(names, key=lambda name: (name != BATTERY, is_difference(name)))[:_MOST_COLUMNS]
    part.table = [["Node", "State", *(_titled(name, now.sensed) for name in names), "Epoch", "Time"]]
    for node, state in zip(design.network.ids, now.states, strict=True):
        result = state.result
        values = result.values if result and state.current else {}
        cells = [f"{values[name]:.5g}" if name in values else "" for name in names]
        when = (
            [str(result.epoch), result.time[:19].replace("T", "\N{NO-BREAK SPACE}")] if result else ["", ""]
        )
        part.table.append([node, _state(state), *cells, *when])
    return part


def _state(state: NodeState) -> str:
    if state.result is None or not state.current:
        return "overdue" if state.result else "no result"
    if not state.result.settled:
        alarm = "ALARM; " if state.result.alarmed else ""  # of another quantity
        return f"{alarm}unsettled: {REASONS.get(state.result.status, 'cause unknown')}"
    return "ALARM" if state.result.alarmed else "settled"
