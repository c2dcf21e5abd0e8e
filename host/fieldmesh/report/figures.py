"""A run's figures, as `report --json` writes them."""

from typing import Any

import numpy as np

from fieldmesh.report.power import power_figures
from fieldmesh.runs import Run
from fieldmesh.runs.score import REASONS

VERSION = 1


def run_figures(run: Run) -> dict[str, Any]:
    design, summary, health = run.design, run.summary, run.health
    ids, advice = design.network.ids, health.advice()
    reported = max(1, int(health.epochs.sum()))
    measured = health.delivery[np.isfinite(health.delivery)]
    parts = {quantity: _accuracy(part) | part.task.figures(part) for quantity, part in run.parts.items()}
    return {
        "version": VERSION,
        "task": design.kind,
        "design": design.id,
        "source": run.about.get("source"),
        **{key: run.about[key] for key in ("readings", "collect_at") if key in run.about},
        "nodes": len(ids),
        "epochs": summary.epochs,
        **_accuracy(run),
        "left_out": {ids[node]: count for node, count in summary.left_out.items()},
        "divided_epochs": summary.divided_epochs,
        "silent": [ids[node] for node in run.silent_at_end()],
        "rounds": design.timing.rounds,
        "settle_rounds": summary.settle_rounds,
        "answer_s": run.answer_s,
        "delivery": float(measured.mean()) if len(measured) else None,
        "airtime_s": int(health.counters["airtime_ms"].sum()) / 1000 / reported,  # per node and epoch
        "frames": {
            name: int(counts.sum()) for name, counts in health.counters.items() if name != "airtime_ms"
        },
        "advice": None if advice is None else {"loss": advice[0], "burst": advice[1]},
        **power_figures(run),
        **run.task.figures(run),
        **({"quantities": parts} if parts else {}),
    }


def _accuracy(run: Run) -> dict[str, Any]:
    summary = run.summary
    return {
        "settled_epochs": summary.settled_epochs,
        "error": summary.error,
        "error_all": summary.error_all,
        "deviation": summary.deviation,
        "tolerance": run.design.blueprint.tolerance,
        "settled": summary.settled,
        "unsettled": summary.unsettled,
        "missing": summary.missing,
        "wrong": summary.wrong,
        "reasons": {REASONS.get(status, str(status)): count for status, count in summary.reasons.items()},
    }
