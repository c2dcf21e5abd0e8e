"""What a user wants to know of a run, in sentences: did it converge, and what looks wrong."""

from dataclasses import dataclass

from fieldmesh.runs import Run
from fieldmesh.runs.score import REASONS


@dataclass(frozen=True)
class Finding:
    text: str
    good: bool


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")


def findings(run: Run) -> list[Finding]:
    if not run.summary.epochs:
        return [Finding("The run holds no finished epoch.", False)]
    own = [Finding(text, good) for text, good in run.task.findings(run)]
    return [*_convergence(run), *own, *_nodes(run), *_radio(run)]


def _convergence(run: Run) -> list[Finding]:
    summary, tolerance = run.summary, run.design.blueprint.tolerance
    whole = summary.settled_epochs == summary.epochs
    share = f"{summary.settled_epochs} of {_count(summary.epochs, 'epoch')}"
    if summary.settled_epochs:
        text = f"Converged in {share}, within {summary.settle_rounds} rounds."
    else:
        text = f"Did not converge in any of {_count(summary.epochs, 'epoch')}."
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
                f"{_count(summary.wrong, 'settled estimate')} missed the tolerance of {tolerance:.2g}.", False
            )
        )
    if summary.unsettled:
        why = "; ".join(f"{REASONS.get(status, status)} ({n})" for status, n in summary.reasons.most_common())
        found.append(
            Finding(f"Marked unsettled: {_count(summary.unsettled, 'estimate')}. Causes: {why}.", False)
        )
    if summary.scored_epochs < summary.settled_epochs:
        unscored = _count(summary.epochs - summary.scored_epochs, "epoch")
        found.append(
            Finding(f"The central answer is unknown for {unscored}: not every reading is in the run.", True)
        )
    return found


def _nodes(run: Run) -> list[Finding]:
    network, summary = run.design.network, run.summary
    found = [
        Finding(f"The network did without node {network.ids[node]} in {_count(epochs, 'epoch')}.", False)
        for node, epochs in summary.left_out.most_common(5)
    ]
    silent = run.silent_at_end()
    if silent:
        ids = ", ".join(f'"{network.ids[node]}"' for node in silent)
        found.append(
            Finding(
                f"No neighbour heard {network.names(silent)} in the last epoch. Check its power and radio, "
                f"or set exclude = [{ids}] under [network] and deploy again.",
                False,
            )
        )
    return found


def _radio(run: Run) -> list[Finding]:
    health, network, found = run.health, run.design.network, []
    advice = health.advice()
    if advice:
        loss, burst = advice
        keys = f"loss = {loss:g}" + (f" and burst = {burst:g}" if burst else "")
        slowed = " The nodes slowed down to cope." if health.level else ""
        found.append(
            Finding(
                f"The radio was worse than the design's loss = {network.loss:g} allows.{slowed} Set {keys}.",
                False,
            )
        )
    rejected = int(health.counters["rejected"].sum())
    if rejected:
        found.append(
            Finding(f"Rejected {_count(rejected, 'frame')} as damaged, forged or under another key.", False)
        )
    return found
