"""What a run's report holds, and in which order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from fieldmesh.contract.parts import Part
from fieldmesh.provision.facts import duration, facts
from fieldmesh.report import radio
from fieldmesh.report.convergence import convergence
from fieldmesh.report.findings import Finding, findings
from fieldmesh.report.layout import places
from fieldmesh.report.page import Page
from fieldmesh.report.power import power_parts
from fieldmesh.report.timeline import Timeline, with_choice
from fieldmesh.runs import Run

_MOST_EVENTS = 300
SOURCES = {
    "firmware": "Emulated: the real firmware on an emulated radio",
    "model": "Emulated: the array model, with loss but no frames, clocks or faults",
    "boards": "Collected from boards over serial",
}
_UNFINISHED = "The run was interrupted, or is still being written. This report covers what it holds."


def page_for(run: Run, others: Sequence[Run] = (), found: Sequence[Finding] = ()) -> Page:
    """`others` are runs that cannot be joined to it, of which it gives the findings.

    A caller that has the run's own findings already passes them as `found`: a month's take a second.
    """
    design, where = run.design, places(run.design.network)
    timelines = {quantity: Timeline(part) for quantity, part in run.by_quantity.items()}
    explorers = {
        name: each.explorer(where) for name, each in timelines.items() if each.has_one_reading_per_node
    }
    caveats = [run.damage] if run.damage else [] if run.finished else [_UNFINISHED]
    results = [
        replace(shown, title=f"{shown.title}: {quantity}") if quantity else shown
        for quantity, part in run.by_quantity.items()
        if run.numbers
        for shown in (*part.task.view(part), convergence(part, timelines[quantity]))
    ]
    about = [_source(run), run.task.summary and f"It computes {run.task.summary}"]
    return Page(
        title=f"{run.about.get('project') or run.path.stem}: {design.kind}",
        subtitle=" ".join(f"{sentence}." for sentence in about if sentence),
        findings=[*(found or findings(run)), *(Finding(text, False) for text in caveats)],
        tiles=_tiles(run),
        explorer=with_choice(explorers) if explorers else None,
        parts=[
            *results,
            radio.delivery(run, where),
            radio.airtime(run),
            *power_parts(run),
            events_part(run),
            Part("Design", "\n".join(design.warnings), table=[[], *map(list, facts(design).items())]),
            _origin(run),
            *map(_other, others),
        ],
    )


def _files(run: Run) -> str:
    return ", ".join(path.name for path in run.paths)


def _other(run: Run) -> Part:
    text = f"Not part of the above, as they hold another design or other results: {_files(run)}."
    rows = [[finding.text] for finding in findings(run)]
    return Part(f"Other runs, of design {run.design.id}", text, table=[["Findings"], *rows])


def _source(run: Run) -> str:
    return SOURCES.get(run.about.get("source", ""), "Of unknown origin")


def _tiles(run: Run) -> dict[str, str]:
    summary, tiles = run.summary, {"nodes": f"{len(run.design.network):,}"}
    if summary.epochs:
        tiles["epochs converged"] = f"{summary.settled_epochs:,} of {summary.epochs:,}"
    if summary.settle_rounds is not None:
        tiles["rounds needed at most"] = f"{summary.settle_rounds:,}"
    if run.answer_s is not None:
        tiles["to an answer"] = duration(run.answer_s)
    for quantity, part in run.by_quantity.items():
        if part.summary.deviation is not None:
            tiles[f"{quantity} from the central answer at most".strip()] = f"{part.summary.deviation:.2g}"
    if summary.missing:
        tiles["results missing"] = f"{summary.missing:,}"
    return tiles


def events_part(run: Run, newest_first: bool = False) -> Part:
    events = run.events()[:: -1 if newest_first else 1]
    names: dict[int | None, str] = dict(enumerate(run.design.network.ids))
    part = Part("Faults, reboots and gaps", "None was recorded.")
    if not events:
        return part
    counts = Counter(event.kind for event in events)
    part.text = "Entries: " + ", ".join(f"{kind} ({count:,})" for kind, count in counts.items()) + "."
    if len(events) > _MOST_EVENTS:
        part.text += f" The {'latest' if newest_first else 'first'} {_MOST_EVENTS} are listed."
    part.table = [["Epoch", "Kind", "Node", "What happened"]] + [
        [
            f"{event.epoch} ({event.time})" if event.time else str(event.epoch),
            event.kind,
            names.get(event.node, ""),
            event.text,
        ]
        for event in events[:_MOST_EVENTS]
    ]
    return part


def _origin(run: Run) -> Part:
    state = "Damaged, and read in part" if run.damage else "Finished" if run.finished else "Interrupted"
    rows = [["File", _files(run)], ["Source", _source(run)], ["State", state]]
    if run.numbers:
        rows.append(["Epochs", f"{len(run.numbers):,}, numbered {run.numbers[0]} to {run.numbers[-1]}"])
    rows += [
        [key.capitalize().replace("_", " "), str(value)]
        for key, value in run.about.items()
        if key != "source"
    ]
    return Part("How this run was made", table=[[], *rows])
