"""What the report says of batteries: awake time and charge by node, and who runs out first."""

from dataclasses import replace

import numpy as np

from fieldmesh.contract.parts import Part, label
from fieldmesh.provision.forecast import (
    NOT_MEASURED,
    Life,
    assumptions,
    days_text,
    first_empty,
    forecast,
    life_table,
    spenders,
)
from fieldmesh.runs import Run

_MOST_SHOWN = 120
_TOO_SHORT = (
    "The run has no figure for the batteries. A node counts from its second sleep, and tells a cable in "
    "every eighth epoch; the engine model has no clocks."
)


def lives(run: Run) -> list[Life]:
    """Nodes that never sleep keep no account: they listen all the time, and their health tells the rest."""
    design, health = run.design, run.health
    if design.power is None or design.power.sleeps:
        return run.lives
    sending_s = health.counters["airtime_ms"] / 1000 / np.maximum(health.epochs, 1)
    return [
        Life.of(design, life.node, replace(life.use, sending_s=float(sending_s[life.node])), 0.0)
        for life in forecast(design)
    ]


def power_figures(run: Run) -> dict[str, float | None]:
    if run.design.power is None:
        return {"awake_s": run.design.timing.epoch_s, "battery_days": None}
    found = lives(run)
    return {
        "awake_s": float(np.mean([life.use.awake_s for life in found])) if found else None,
        "battery_days": first_empty(found).days if found else None,
    }


def power_finding(run: Run) -> str | None:
    power, found = run.design.power, lives(run)
    if power is None or len(power.mains) == len(run.design.network):
        return None
    if not found:
        return _TOO_SHORT
    worst, awake_s = first_empty(found), np.mean([life.use.awake_s for life in found])
    end = "" if worst.days is None else f", and would run out after {days_text(worst.days)}"
    return (
        f"Nodes on batteries were awake for {awake_s:.3g} s a reading. "
        f"Node {run.design.network.ids[worst.node]} draws most ({spenders(worst)}){end}. {NOT_MEASURED}"
    )


def power_parts(run: Run) -> list[Part]:
    design, found = run.design, lives(run)
    if design.power is None or not found:
        return []
    text = (
        "Each node times its own states, and the profile's currents turn those times into charge. What it "
        f"spends on first finding the others is taken off the battery once. {assumptions(design.power)}"
    )
    if absent := len(design.network) - len(design.power.mains) - len(found):
        text += f" Nodes with no figure, since they were on a cable or have not reported: {absent:,}."
    shown = sorted(found, key=lambda life: -life.charge_mc)[:_MOST_SHOWN]
    if len(shown) < len(found):
        text += f" The {len(shown)} nodes that draw most are shown."
    table = life_table(design, shown)
    volts = run.latest_volts()
    if volts:
        by_name = {design.network.ids[node]: f"{value:.2f}" for node, value in volts.items()}
        table = [[*table[0], "Volts"], *([*row, by_name.get(row[0], "")] for row in table[1:])]
    return [Part("Awake time and charge", text, [_chart(run, shown)], table)]


def _chart(run: Run, shown: list[Life]) -> object:
    import plotly.graph_objects as go

    names = [label(run.design.network.ids[life.node]) for life in shown]
    bars = [
        go.Bar(x=names, y=[round(life.charges_mc[spender], 2) for life in shown], name=spender)
        for spender in shown[0].charges_mc
        if any(life.charges_mc[spender] for life in shown)
    ]
    axes = {"xaxis": {"title": "node", "type": "category"}, "yaxis": {"title": "millicoulombs a reading"}}
    return go.Figure(bars, {"barmode": "stack", **axes})
