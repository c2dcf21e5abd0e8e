"""What a user wants to know of a run, in sentences: did it converge, and what looks wrong."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import starmap

import numpy as np

from fieldmesh.contract.several import about
from fieldmesh.design.schedule import components
from fieldmesh.report.app_findings import app_findings
from fieldmesh.report.board_findings import board_findings
from fieldmesh.report.power import power_finding
from fieldmesh.runs import Run
from fieldmesh.runs.score import REASONS
from fieldmesh.wording import counted

_MOST_LISTED = 8


@dataclass(frozen=True)
class Finding:
    text: str
    good: bool


def findings(run: Run) -> list[Finding]:
    """On boards, what needs attention in the network comes first, since it explains the results."""
    results, network = result_findings(run), network_findings(run)
    if run.about.get("source") != "boards":
        return _origin(run) + results + network
    return [*(each for each in network if not each.good), *results, *(each for each in network if each.good)]


def result_findings(run: Run) -> list[Finding]:
    if not run.summary.epochs:
        return [Finding("The run holds no finished epoch.", False)]
    return [
        Finding(about(quantity, finding.text), finding.good)
        for quantity, part in run.by_quantity.items()
        for finding in (*_convergence(part), *starmap(Finding, part.task.findings(part)))
    ]


def network_findings(run: Run) -> list[Finding]:
    found = [*(Finding(text, False) for text in board_findings(run)), *starmap(Finding, app_findings(run))]
    if not run.summary.epochs:
        return found
    batteries = [Finding(text, True)] if (text := power_finding(run)) else []
    return [*found, *_nodes(run), *_radio(run), *batteries]


def _origin(run: Run) -> list[Finding]:
    found, summary = [], run.summary
    if run.about.get("readings") == "generated":
        text = "The readings are generated, not measured: the project has a driver and no table to replay."
        found.append(Finding(text, True))
    if "collect_at" in run.about:
        node, due = run.about["collect_at"], summary.settled + summary.unsettled + summary.missing
        text = f"{due - summary.missing:,} of {due:,} results reached the cable at node {node}."
        found.append(Finding(text, not summary.missing))
    return found


def _convergence(run: Run) -> list[Finding]:
    summary, tolerance = run.summary, run.design.blueprint.tolerance
    whole = summary.settled_epochs == summary.epochs
    share = f"{summary.settled_epochs:,} of {counted(summary.epochs, 'epoch')}"
    if summary.settled_epochs:
        text = f"Converged in {share}, within {summary.settle_rounds} rounds."
    else:
        text = f"Did not converge in any of {counted(summary.epochs, 'epoch')}."
    if summary.deviation is not None:
        text += (
            f" Settled estimates are within {summary.deviation:.2g} of the central answer"
            f" (relative error {summary.error:.1e})."
        )
    elif summary.error is not None:
        text += f" The unsettled estimates have a relative error of {summary.error:.1e}."
    found = [Finding(text, whole and not summary.wrong)]
    if summary.wrong:
        found.append(
            Finding(
                f"{counted(summary.wrong, 'settled estimate')} missed the tolerance of {tolerance:.2g}.",
                False,
            )
        )
    if summary.unsettled:
        why = "; ".join(f"{REASONS.get(status, status)} ({n})" for status, n in summary.reasons.most_common())
        found.append(
            Finding(f"Marked unsettled: {counted(summary.unsettled, 'estimate')}. Causes: {why}.", False)
        )
    if run.score_stride > 1:
        sample = (
            f"One epoch in {run.score_stride} was compared with the central answer, "
            f"{summary.scored_epochs:,} in all. With --json, `fieldmesh report` compares every one."
        )
        found.append(Finding(sample, True))
    elif summary.scored_epochs < summary.settled_epochs:
        unscored = counted(summary.epochs - summary.scored_epochs, "epoch")
        found.append(
            Finding(f"The central answer is unknown for {unscored}: not every reading is in the run.", True)
        )
    return found


def _nodes(run: Run) -> list[Finding]:
    network, summary = run.design.network, run.summary
    alike = defaultdict(list)
    for node, epochs in summary.left_out.items():
        alike[epochs].append(node)
    found = [
        Finding(
            f"The network did without {network.names(sorted(nodes), 60)} in {counted(epochs, 'epoch')}.",
            False,
        )
        for epochs, nodes in sorted(alike.items(), reverse=True)[:_MOST_LISTED]
    ]
    if summary.divided_epochs:
        text = (
            f"In {counted(summary.divided_epochs, 'epoch')}, results rest on different sets of readings, as "
            "after a split or a node's return. `fieldmesh export --all` says whom each leaves out."
        )
        found.append(Finding(text, False))
    silent = run.silent_at_end()
    if silent:
        text = f"No neighbour heard {network.names(silent)} in the last epoch. {_why_silent(run, silent)}"
        found.append(Finding(f"{text} {_doing_without(run, silent)}", False))
    return found


def _why_silent(run: Run, silent: list[int]) -> str:
    """A node with another design or key is heard all the same, and its neighbours count its frames."""
    near = np.unique(run.design.network.adjacency[silent].indices)
    foreign, rejected = (int(run.health.counters[name][near].sum()) for name in ("foreign", "rejected"))
    if not (foreign or rejected):
        return "Check the power and the radio."
    what = "of another design or program" if foreign >= rejected else "that are damaged or under another key"
    missed = "missed the latest deploy" if foreign >= rejected else "was deployed from another folder"
    return (
        f"But the neighbours heard {counted(max(foreign, rejected), 'frame')} {what}, so a board that "
        f"{missed} is likely: deploy {'it' if len(silent) == 1 else 'those'} from this project. Otherwise "
        "check the power and the radio."
    )


def _doing_without(run: Run, silent: list[int]) -> str:
    """Advises `exclude` only where nothing that the run knows speaks against it."""
    network, spare = run.design.network, run.design.blueprint.spare
    one, names = len(silent) == 1, network.names(silent)
    rest = np.setdiff1d(np.arange(len(network)), silent)
    if not len(rest):
        return "If the boards run, they are out of each other's range."
    parts = [rest[part] for part in components(network.adjacency[rest][:, rest])]
    if len(parts) > 1:
        first, second = sorted(parts[:2], key=min)
        return (
            f"The only path between {network.names(first)} and {network.names(second)} leads through "
            f"{names}, so {'it' if one else 'they'} must be mended or replaced."
        )
    if needed := [node for node in silent if spare and node not in spare]:
        return f"The task as designed cannot do without {network.names(needed)}: mend or replace that."
    ids = ", ".join(f'"{network.ids[node]}"' for node in silent)
    text = f"The others stay connected, so you may add exclude = [{ids}] under [network], or extend that list"
    if one and spare:
        return text + ", and run `fieldmesh update`."
    return text + ". `fieldmesh design` then tells whether they are enough for the task."


def _radio(run: Run) -> list[Finding]:
    health, network, found = run.health, run.design.network, []
    advice = health.advice()
    if advice:
        loss, burst = advice
        keys = f"loss = {loss:g}" + (f" and burst = {burst:g}" if burst else "")
        slowed = " The nodes slowed down to cope." if health.level else ""
        text = f"The radio was worse than the design's loss = {network.loss:g} allows.{slowed} Set {keys}."
        timing = run.design.timing
        # Rounds grow at least as fast as delivery falls, and outages add to them.
        rounds = (timing.rounds + timing.idle_rounds) * (1 - network.loss) / (1 - loss) * (burst or 1)
        if 0 < timing.period_rounds < rounds:
            text += " That takes more rounds, for which `fieldmesh design` may ask for a longer period_s."
        found.append(Finding(text, False))
    if full := np.flatnonzero(health.counters["dropped"]).tolist():
        text = (
            f"On the way to the cable, {network.names(full)} had no room for "
            f"{counted(int(health.counters['dropped'].sum()), 'record')}. Each node's own log keeps its "
            "records: fetch them through its cable with `collect --append`."
        )
        found.append(Finding(text, False))
    rejected = int(health.counters["rejected"].sum())
    if rejected:
        found.append(
            Finding(f"Rejected {counted(rejected, 'frame')} as damaged, forged or under another key.", False)
        )
    return found
